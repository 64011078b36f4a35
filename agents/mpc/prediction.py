"""Flying the controller's model over controls that were given already."""

from ffmpcc_env.internal import (
    FALLING,
    ZERO,
    Array,
    Drone,
    Vector,
    VehicleRecord,
    add,
    add_scaled,
    four,
    integrate,
    limit_thrusts,
    mix,
    motor_decay,
    put,
    read_state,
    scale,
    subroutine,
    substeps_of,
    subtract,
    vector,
    write_state,
)

from .controls import given_at
from .kalman import rotor_drag
from .rotation import RATE_LOOP, Gains, from_outside, loop_command


@subroutine
def predict(
    drone: Drone,
    body: VehicleRecord,
    nominal: VehicleRecord,
    mode: int,
    history: Array,
    period: float,
    ago: float,
    duration: float,
    response: Array,
    gains: Gains,
    rotor_drag_factor: float,
    disturbance: Vector,
) -> None:
    """Move a drone on by `duration` seconds, under the controls that were given from `ago` seconds ago."""
    state, thrusts, turning = read_state(drone.state), four(drone.thrusts), vector(drone.angular_acceleration)
    step, pull = duration / substeps_of(duration), add(FALLING, disturbance)
    decay = motor_decay(body, step / 2)
    for substep in range(substeps_of(duration)):
        control, (_, attitude, velocity, rates) = given_at(history, ago - substep * step, step, period), state
        if mode == RATE_LOOP:
            control = loop_command(nominal, gains, control, rates, turning, drone.thrust_limit)
        command = limit_thrusts(nominal, control, drone.thrust_limit)
        drag = rotor_drag(nominal, attitude, velocity, mix(body, thrusts)[0])
        state, thrusts = integrate(
            body, state, thrusts, command, ZERO, add_scaled(pull, drag, rotor_drag_factor), step, decay
        )
        state = state[0], state[1], state[2], add_scaled(state[3], from_outside(response, rates), step)
        turning = scale(subtract(state[3], rates), 1 / step)
    write_state(drone.state, state)
    put(drone.thrusts, 0, thrusts)
    put(drone.angular_acceleration, 0, turning)
