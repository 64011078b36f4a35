"""Filling in the vehicle's parameters and limits, which every MPC problem here has."""

import math

from ffmpcc_env.compiler import subroutine
from ffmpcc_env.core.geometry import hadamard, put, reciprocal, scale, vector, vector4
from ffmpcc_env.core.records import Records
from ffmpcc_env.vehicle.dynamics import Drone, mix, rates_of
from ffmpcc_env.vehicle.parameters import VehicleRecord

from ..estimation.actuation import HOVER_THRUST, angular_acceleration
from ..estimation.estimator import EstimatorState
from ..model import STEP, StageLimits, VehicleConstants

# The limit on the thrust rate, as the fraction of a rotor's thrust beyond hovering that it may gain in one motor time
# constant, or in 0.05 s if that is longer. It gives 180 N/s for the paper's vehicle.
THRUST_RATE = 0.641
RECOVERY_THRUST = 1.0  # N on each rotor, which can always be spared to bring a body rate back within its limit


@subroutine
def set_vehicle(
    constants: VehicleConstants, stages: Records[StageLimits], estimates: EstimatorState, row: int, step: float
) -> None:
    """Fill in the vehicle of the drone `row`, and its limits at each stage. The stages are `step` seconds apart.

    A body rate may be measured beyond its limit or be bound to pass it, and the thrust limit may just have dropped.
    The limit is then widened, by no more than a gentle recovery needs, so that the problem stays feasible.
    """
    vehicle, drone = estimates.bodies[row], estimates.drones[row]
    constants.mass, constants.arm_length = vehicle.mass, vehicle.arm_length
    constants.torque_coefficient = vehicle.torque_coefficient
    put(constants.inertia, 0, vector(vehicle.inertia))
    put(constants.drag, 0, vector(vehicle.drag))
    constants.min_rotor_thrust, constants.max_rotor_thrust = vehicle.min_rotor_thrust, vehicle.max_rotor_thrust
    headroom = vehicle.max_rotor_thrust - HOVER_THRUST / 4
    constants.max_thrust_rate = thrust_rate = THRUST_RATE * headroom / max(vehicle.motor_time_constant, STEP)

    thrust = mix(vehicle, vector4(drone.thrusts))[0]
    for k in range(len(stages)):
        stages[k].min_collective_thrust = 0.0
        stages[k].max_collective_thrust = max(drone.thrust_limit, thrust - thrust_rate * step * k)
    _limit_body_rates(stages, vehicle, drone, thrust_rate, step)


@subroutine
def _limit_body_rates(
    stages: Records[StageLimits], vehicle: VehicleRecord, drone: Drone, thrust_rate: float, step: float
) -> None:
    """Set the limit (9d) at each stage to the vehicle's, or to a higher rate if the drone cannot avoid that."""
    lever, acceleration = vehicle.arm_length / math.sqrt(2.0), angular_acceleration(vehicle, vector4(drone.thrusts))
    # The angular acceleration about each axis for one newton on every rotor.
    per_newton = hadamard((lever, lever, vehicle.torque_coefficient), scale(reciprocal(vector(vehicle.inertia)), 4.0))
    spare_thrust = min(RECOVERY_THRUST, thrust_rate * STEP / 2)
    for axis in (0, 1, 2):
        # The time in which the rotors can remove their present torque, at half of the greatest thrust rate.
        delay = max(max(step, STEP), 2 * abs(acceleration[axis]) / (per_newton[axis] * thrust_rate))
        rate, limit, recovery = rates_of(drone.state)[axis], vehicle.max_rates[axis], per_newton[axis] * spare_thrust
        peak = rate + acceleration[axis] * delay / 2
        for k in range(len(stages)):
            needed = abs(peak) - recovery * (step * k - delay / 2)
            if step * k < delay - 1e-9:
                needed = max(needed, abs(rate))
            stages[k].max_rates[axis] = max(limit, needed)
