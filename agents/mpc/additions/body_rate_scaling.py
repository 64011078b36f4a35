"""The option `scale_body_rate`: a higher `body_rate` gain for a vehicle with little angular acceleration.

The gains set how quickly a position error is corrected, and so how much torque that takes. A vehicle that lacks the
torque saturates its rotors, falls behind in phase, and swings about its lane. A higher weight on the body rates
slows the correction down to what the vehicle can do.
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
    """Return the factor on the gain: (`ENOUGH_ACCELERATION` / `tilt_acceleration`)³, from 1 to `HIGHEST_FACTOR`."""
    shortfall = max(1.0, ENOUGH_ACCELERATION / tilt_acceleration(vehicle))
    return min(shortfall * shortfall * shortfall, HIGHEST_FACTOR)
