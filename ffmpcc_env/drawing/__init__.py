"""Figures, video frames and videos. This is the only sub-package that imports a plotting library.

`figures` draws with Matplotlib. `rendering` draws 3-D frames with Pillow, which `video` writes to files and `live`
shows during a flight. `scene` has the colours and the geometry that all of them share.
"""
