"""A higher floor on the collective thrust where drag along the thrust axis would cancel it.

A quadrotor has more drag along its thrust axis than across it. So the force that turns with the attitude is the thrust
less that extra drag. Where it is zero, tilting has no effect in the linearised model, and beyond that the wrong one: a
fast drone that has to brake then pitches forward and not back, and stays in that local minimum.
"""

from ffmpcc_env.compiler import Array, subroutine
from ffmpcc_env.core.geometry import to_body, vector4
from ffmpcc_env.core.records import Records
from ffmpcc_env.core.schema import GRAVITY
from ffmpcc_env.vehicle.dynamics import attitude_of, velocity_of
from ffmpcc_env.vehicle.parameters import VehicleRecord

from ..model import FIRST_THRUST, Model, StageLimits

BODY_DRAG = 0.18  # kg/m³: a typical body's extra drag along the thrust axis, over (arm length × airspeed)²
HARMLESS_DRAG = 0.5  # of the weight: extra drag at the speed cap that the plain floor is enough for
NET_SHARE = 0.5  # of the plain floor, which the thrust keeps beyond the extra drag
HIGHEST_FLOOR = 0.5  # of the limit on the collective thrust


@subroutine
def _extra_drag(drag: Array) -> float:
    """Return how much greater the linear drag is along the thrust axis than across it (N s/m)."""
    return float(drag[2] - min(drag[0], drag[1]))


@subroutine
def drag_can_cancel_thrust(nominal: VehicleRecord, scale: float) -> bool:
    """Return whether a vehicle needs the higher floor. Its forces are `scale` times the real ones."""
    speed, sweep = nominal.max_speed, nominal.arm_length * nominal.max_speed
    force = _extra_drag(nominal.drag) * speed + scale * BODY_DRAG * sweep * sweep
    return force > HARMLESS_DRAG * nominal.mass * GRAVITY


@subroutine
def raise_thrust_floor(
    stages: Records[StageLimits], model: Model, guess: Array, least_thrust: float, step: float
) -> None:
    """Keep each stage's collective thrust above the model's extra drag at the guess.

    `least_thrust` is the plain floor, as a fraction of the weight. The floor rises from the present thrust no faster
    than the rotors can follow, so the problem stays feasible.
    """
    extra, net = _extra_drag(model.drag), NET_SHARE * least_thrust * model.mass * GRAVITY
    thrusts = vector4(guess[0], FIRST_THRUST)
    thrust = thrusts[0] + thrusts[1] + thrusts[2] + thrusts[3]
    for k in range(len(stages)):
        stage, inflow = stages[k], to_body(attitude_of(guess[k]), velocity_of(guess[k]))[2]
        reachable = min(HIGHEST_FLOOR * stage.max_collective_thrust, thrust + model.max_thrust_rate * step * k)
        stage.min_collective_thrust = max(stage.min_collective_thrust, min(extra * inflow + net, reachable))
