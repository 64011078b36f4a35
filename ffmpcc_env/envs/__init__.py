"""The PettingZoo and Gymnasium environments. Each wraps one `World`.

The environments are in `parallel`, `vector` and `single`. A `View` from `views` decides what their observations and
actions are, using `observations` and `flat`.
"""
