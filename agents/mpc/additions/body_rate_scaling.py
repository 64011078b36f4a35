"""The factor on the `body_rate` gain for a vehicle whose rotors give little angular acceleration.

The gains set how quickly a position error is corrected, and so how much torque that takes. A vehicle that lacks the
torque saturates its rotors, falls behind in phase, and swings about its lane. A higher cost of body rates slows the
correction down to what it can do.
"""

import math

from ffmpcc_env.compiler import subroutine
from ffmpcc_env.vehicle.parameters import VehicleRecord

from ..estimation.actuation import HOVER_THRUST

ENOUGH_ACCELERATION = 100.0  # rad/s²: from here on, the gain is used as it is
HIGHEST_FACTOR = 200.0


@subroutine
def tilt_acceleration(vehicle: VehicleRecord) -> float:
    """Return the greatest angular acceleration in roll or pitch at hover thrust, whichever is less (rad/s²).

    The vehicle is scaled to the benchmark's mass.
    """
    hover = HOVER_THRUST / 4
    spare = min(hover - vehicle.min_rotor_thrust, vehicle.max_rotor_thrust - hover)
    return float(4 * spare * vehicle.arm_length * math.sqrt(0.5) / max(vehicle.inertia[0], vehicle.inertia[1]))


@subroutine
def body_rate_factor(vehicle: VehicleRecord) -> float:
    """Return the factor, which is 1 for an agile vehicle and grows with the cube of what a slower one lacks."""
    shortfall = max(1.0, ENOUGH_ACCELERATION / tilt_acceleration(vehicle))
    return min(shortfall * shortfall * shortfall, HIGHEST_FACTOR)
