"""The PettingZoo and Gymnasium environments. Each wraps one `World`, which is a batch of one or more worlds.

The environments are in `parallel`, `vector` and `single`. A `View` from `views` decides what their observations and
actions are, using `observations` and `flat`.
"""
