"""A small software renderer for video frames. It uses only Pillow and NumPy, so it needs no display or GPU.

`renderer` composes a frame from the `ground`, the `team` and the `obstacles`, as seen by the `camera`.
"""
