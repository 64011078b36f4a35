"""Conversions between our frames and PX4's. Each function is its own inverse, and works on the last axis of an array.

Our world frame is east, north, up (ENU), and our body frame is forward, left, up (FLU). PX4's are north, east, down
(NED) and forward, right, down (FRD). Both write a quaternion as (w, x, y, z), from the body to the world.
"""

import math

import numpy as np

from ...compiler import Array
from ...core.schema import ATTITUDE, POSITION, RATES, VELOCITY

_WORLD = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])
_BODY = np.array([1.0, -1, -1])
# The quaternion product (0, √½, √½, 0) q (0, 1, 0, 0), as a matrix: the half turns that `_WORLD` and `_BODY` are.
_ATTITUDE = math.sqrt(0.5) * np.array([[1.0, 0, 0, 1], [0, 1, 1, 0], [0, 1, -1, 0], [1, 0, 0, -1]])


def swap_world(vectors: Array) -> Array:
    """Convert (..., 3) vectors between ENU and NED."""
    return np.asarray(vectors @ _WORLD)


def swap_body(vectors: Array) -> Array:
    """Convert (..., 3) vectors between FLU and FRD."""
    return np.asarray(vectors * _BODY)


def swap_state(states: Array) -> Array:
    """Convert (..., 13) states between our frames and PX4's."""
    position, velocity = swap_world(states[..., POSITION]), swap_world(states[..., VELOCITY])
    return np.concatenate([position, states[..., ATTITUDE] @ _ATTITUDE, velocity, swap_body(states[..., RATES])], -1)
