"""The PX4 autopilot in the loop: one process of the user's own SITL build for each drone, in lockstep with our physics.

    simulator    the `Simulator`: it starts, arms and steps the team
    autopilot    the MAVLink conversation with one PX4
    process      finding the build, and starting and stopping one process
    parameters   PX4's parameters, derived from a `Vehicle`
    sensors      the IMU, magnetometer, barometer, GNSS receiver and motion capture
    physics      the built-in dynamics, at the rate of PX4's control loop
    frames       conversions between our frames and PX4's

`docs/px4.md` is the user's guide.
"""

from .simulator import PX4

__all__ = ["PX4"]
