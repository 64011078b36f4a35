"""Vectors and quaternions as tuples, which compiled code keeps in registers. Quaternions are wxyz, body to world."""

import math
from typing import Any

from ..compiler import subroutine

Vector = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]
Vector4 = tuple[float, float, float, float]  # rotor thrusts, or a control
ZERO = (0.0, 0.0, 0.0)
UP = (0.0, 0.0, 1.0)


@subroutine
def vector2(values: Any) -> tuple[float, float]:
    return values[0], values[1]


@subroutine
def vector(values: Any, first: int = 0) -> Vector:
    """Three consecutive entries of an array."""
    return values[first], values[first + 1], values[first + 2]


@subroutine
def put(values: Any, first: int, entries: Any) -> None:
    """Write a tuple into consecutive entries of an array."""
    for i in range(len(entries)):
        values[first + i] = entries[i]


@subroutine
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@subroutine
def add(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@subroutine
def subtract(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@subroutine
def scale(a: Vector, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@subroutine
def add_scaled(a: Vector, b: Vector, factor: float) -> Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@subroutine
def hadamard(a: Vector, b: Vector) -> Vector:
    """The product entry by entry, as with a diagonal matrix."""
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@subroutine
def reciprocal(a: Vector) -> Vector:
    return 1 / a[0], 1 / a[1], 1 / a[2]


@subroutine
def lerp(a: Vector, b: Vector, fraction: float) -> Vector:
    return add_scaled(a, subtract(b, a), fraction)


@subroutine
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@subroutine
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@subroutine
def norm(a: Vector) -> float:
    return math.sqrt(dot(a, a))


@subroutine
def unit(a: Vector, fallback: Vector) -> Vector:
    """`a` at length 1, or `fallback` if it has no direction."""
    length = norm(a)
    return scale(a, 1 / length) if length > 1e-9 else fallback


@subroutine
def nearest_on_segment(start: Vector, end: Vector, point: Vector) -> float:
    """The fraction of the way from `start` to `end` that is nearest to `point`."""
    along = subtract(end, start)
    return clip(dot(subtract(point, start), along) / (dot(along, along) + 1e-18), 0.0, 1.0)


@subroutine
def rotate_z(a: Vector, cosine: float, sine: float) -> Vector:
    """Rotate about the vertical."""
    return cosine * a[0] - sine * a[1], sine * a[0] + cosine * a[1], a[2]


@subroutine
def quaternion_product(q: Quaternion, r: Quaternion) -> Quaternion:
    return (
        q[0] * r[0] - q[1] * r[1] - q[2] * r[2] - q[3] * r[3],
        q[0] * r[1] + q[1] * r[0] + q[2] * r[3] - q[3] * r[2],
        q[0] * r[2] - q[1] * r[3] + q[2] * r[0] + q[3] * r[1],
        q[0] * r[3] + q[1] * r[2] - q[2] * r[1] + q[3] * r[0],
    )


@subroutine
def unit_quaternion(q: Quaternion) -> Quaternion:
    factor = 1 / math.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3])
    return q[0] * factor, q[1] * factor, q[2] * factor, q[3] * factor


@subroutine
def from_rotation_vector(a: Vector) -> Quaternion:
    angle = norm(a)
    factor = math.sin(angle / 2) / angle if angle > 1e-12 else 0.5
    return math.cos(angle / 2), factor * a[0], factor * a[1], factor * a[2]


@subroutine
def to_world(q: Quaternion, a: Vector) -> Vector:
    """R(q) a."""
    axis = (q[1], q[2], q[3])
    twice = scale(cross(axis, a), 2.0)
    return add(add_scaled(a, twice, q[0]), cross(axis, twice))


@subroutine
def rotation_columns(q: Quaternion) -> tuple[Vector, Vector, Vector]:
    """The body's axes in the world frame: the columns of R(q)."""
    w, x, y, z = q
    a, b, c = x + x, y + y, z + z
    return (
        (1 - b * y - c * z, a * y + c * w, a * z - b * w),
        (a * y - c * w, 1 - a * x - c * z, b * z + a * w),
        (a * z + b * w, b * z - a * w, 1 - b * y - a * x),
    )


@subroutine
def to_body(q: Quaternion, a: Vector) -> Vector:
    """R(q)ᵀ a."""
    return to_world((-q[0], q[1], q[2], q[3]), a)


@subroutine
def vector4(values: Any, first: int = 0) -> Vector4:
    """Four consecutive entries of an array."""
    return values[first], values[first + 1], values[first + 2], values[first + 3]


@subroutine
def add_scaled4(a: Vector4, b: Vector4, factor: float) -> Vector4:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2], a[3] + factor * b[3]


@subroutine
def lerp4(a: Vector4, b: Vector4, fraction: float) -> Vector4:
    return add_scaled4(a, add_scaled4(b, a, -1.0), fraction)


@subroutine
def hadamard4(a: Vector4, b: Vector4) -> Vector4:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2], a[3] * b[3]


@subroutine
def clip4(a: Vector4, low: Vector4, high: Vector4) -> Vector4:
    return (
        clip(a[0], low[0], high[0]),
        clip(a[1], low[1], high[1]),
        clip(a[2], low[2], high[2]),
        clip(a[3], low[3], high[3]),
    )
