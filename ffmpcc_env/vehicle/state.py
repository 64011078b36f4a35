"""A state by its named parts, for compiled code, which reads tuples and not slices."""

from typing import Any

from ..numerics.compiling import subroutine
from ..numerics.geometry import Quaternion, Vector, four, put, vector
from ..numerics.layout import ATTITUDE, POSITION, RATES, VELOCITY

State = tuple[Vector, Quaternion, Vector, Vector]  # position, attitude, velocity, rates
POSITION_AT, ATTITUDE_AT, VELOCITY_AT, RATES_AT = (part.start for part in (POSITION, ATTITUDE, VELOCITY, RATES))


@subroutine
def position_of(values: Any) -> Vector:
    return vector(values, POSITION_AT)


@subroutine
def attitude_of(values: Any) -> Quaternion:
    return four(values, ATTITUDE_AT)


@subroutine
def velocity_of(values: Any) -> Vector:
    return vector(values, VELOCITY_AT)


@subroutine
def rates_of(values: Any) -> Vector:
    return vector(values, RATES_AT)


@subroutine
def read_state(values: Any) -> State:
    return position_of(values), attitude_of(values), velocity_of(values), rates_of(values)


@subroutine
def write_state(values: Any, state: State) -> None:
    position, attitude, velocity, rates = state
    put(values, POSITION_AT, position)
    put(values, ATTITUDE_AT, attitude)
    put(values, VELOCITY_AT, velocity)
    put(values, RATES_AT, rates)
