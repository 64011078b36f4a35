"""External simulators, which replace the built-in physics while the radio, sensors and evaluation stay the same.

`interface` defines what a simulator must provide, and `bridge` connects one to a world. `rotorpy`, `crazyflow` and
`px4` are the three that ship.
"""
