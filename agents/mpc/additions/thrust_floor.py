"""The option `least_thrust`: a lower limit on the collective thrust of a plan.

With idle rotors the attitude has no effect in the linearised model, so a drone that is banked the wrong way stays so.
The plain floor, which is a fraction of the weight, prevents that.

A quadrotor also has more drag along its thrust axis than across it. So the force that turns with the attitude is the
thrust less that extra drag. Where this force is zero, tilting has no effect in the linearised model, and beyond that
it has the wrong one. A fast drone that has to brake then pitches forward and not back, and stays in that local
minimum. For a vehicle with much drag, the floor therefore rises with the extra drag.
"""

from ffmpcc_env.compiler import Array, subroutine
from ffmpcc_env.core.geometry import to_body, vector4
from ffmpcc_env.core.schema import GRAVITY
from ffmpcc_env.vehicle.dynamics import attitude_of, velocity_of
from ffmpcc_env.vehicle.parameters import VehicleRecord

from ..controller import Ego
from ..model import FIRST_THRUST

BODY_DRAG = 0.18  # kg/m³: a typical body's extra drag along the thrust axis, over (arm length × airspeed)²
HARMLESS_DRAG = 0.5  # of the weight: up to this extra drag at top speed, the plain floor is enough
NET_SHARE = 0.5  # of the plain floor, which the thrust keeps beyond the extra drag
HIGHEST_FLOOR = 0.5  # of the upper limit on the collective thrust


@subroutine
def set_thrust_floor(ego: Ego, least_thrust: float) -> None:
    """Set the lower limit on the collective thrust at each stage. `least_thrust` is a fraction of the weight.

    The floor rises from the present thrust no faster than the rotors can follow, so the problem stays feasible.
    """
    constants, guess, estimates = ego.constants, ego.guess, ego.estimates
    plain_floor = least_thrust * min(constants.mass * GRAVITY, estimates.drones[ego.row].thrust_limit)
    has_much_drag = drag_can_cancel_thrust(estimates.nominals[ego.row], estimates.scales[ego.row])
    extra_drag, net_thrust = _extra_drag(constants.drag), NET_SHARE * least_thrust * constants.mass * GRAVITY
    thrusts = vector4(guess[0], FIRST_THRUST)
    thrust = thrusts[0] + thrusts[1] + thrusts[2] + thrusts[3]
    for k in range(len(ego.stages)):
        stage, floor = ego.stages[k], plain_floor
        if has_much_drag:
            axial_speed = to_body(attitude_of(guess[k]), velocity_of(guess[k]))[2]
            floor = max(floor, min(extra_drag * axial_speed + net_thrust, HIGHEST_FLOOR * stage.max_collective_thrust))
        stage.min_collective_thrust = min(floor, thrust + constants.max_thrust_rate * ego.options.stage_time * k)


@subroutine
def drag_can_cancel_thrust(nominal: VehicleRecord, scale: float) -> bool:
    """Return whether a vehicle has so much drag that its lower limit on thrust must rise with the airspeed.

    The mass and the forces in `nominal` are `scale` times the real ones.
    """
    speed, sweep = nominal.max_speed, nominal.arm_length * nominal.max_speed
    force = _extra_drag(nominal.drag) * speed + scale * BODY_DRAG * sweep * sweep
    return force > HARMLESS_DRAG * nominal.mass * GRAVITY


@subroutine
def _extra_drag(drag: Array) -> float:
    """Return how much greater the linear drag is along the thrust axis than across it (N s/m)."""
    return float(drag[2] - min(drag[0], drag[1]))
