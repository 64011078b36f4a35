"""Vector and quaternion algebra for kernels. The values are tuples, which compiled code keeps in registers.

A quaternion is (w, x, y, z), and rotates from the body frame to the world frame. The z axis points up.
"""

import math
from typing import Any

from ..compiler.simd.functions import arithmetic_subroutine, load_subroutine, store_subroutine

Vector = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]
Vector4 = tuple[float, float, float, float]  # rotor thrusts, or a control. Functions that end in 4 work on these.
ZERO = (0.0, 0.0, 0.0)
UP = (0.0, 0.0, 1.0)


@load_subroutine(2)
def vector2(values: Any) -> tuple[float, float]:
    """Return the first two entries of an array as a tuple."""
    return values[0], values[1]


@load_subroutine(3)
def vector(values: Any, first: int = 0) -> Vector:
    """Return three consecutive entries of an array as a tuple, starting at index `first`."""
    return values[first], values[first + 1], values[first + 2]


@store_subroutine
def put(values: Any, first: int, entries: Any) -> None:
    """Write a tuple into consecutive entries of an array, starting at index `first`."""
    for i in range(len(entries)):
        values[first + i] = entries[i]


@arithmetic_subroutine
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@arithmetic_subroutine
def add(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@arithmetic_subroutine
def subtract(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@arithmetic_subroutine
def scale(a: Vector, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@arithmetic_subroutine
def add_scaled(a: Vector, b: Vector, factor: float) -> Vector:
    """Return a + factor b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@arithmetic_subroutine
def hadamard(a: Vector, b: Vector) -> Vector:
    """Return the entry-by-entry product, which is also diag(a) b."""
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@arithmetic_subroutine
def reciprocal(a: Vector) -> Vector:
    """Return 1 over each entry."""
    return 1 / a[0], 1 / a[1], 1 / a[2]


@arithmetic_subroutine
def lerp(a: Vector, b: Vector, fraction: float) -> Vector:
    """Interpolate linearly from `a`, at a fraction of 0, to `b`, at a fraction of 1."""
    return add_scaled(a, subtract(b, a), fraction)


@arithmetic_subroutine
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@arithmetic_subroutine
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@arithmetic_subroutine
def norm(a: Vector) -> float:
    return math.sqrt(dot(a, a))


@arithmetic_subroutine
def unit(a: Vector, fallback: Vector) -> Vector:
    """Return `a` scaled to length 1, or `fallback` if `a` is too short to have a direction."""
    length = norm(a)
    return scale(a, 1 / length) if length > 1e-9 else fallback


@arithmetic_subroutine
def nearest_on_segment(start: Vector, end: Vector, point: Vector) -> float:
    """Return where the segment is nearest to `point`, as a fraction from 0 at `start` to 1 at `end`."""
    along = subtract(end, start)
    return clip(dot(subtract(point, start), along) / (dot(along, along) + 1e-18), 0.0, 1.0)


@arithmetic_subroutine
def rotate_z(a: Vector, cosine: float, sine: float) -> Vector:
    """Rotate `a` about the z axis, by the angle that has this cosine and sine."""
    return cosine * a[0] - sine * a[1], sine * a[0] + cosine * a[1], a[2]


@arithmetic_subroutine
def quaternion_product(q: Quaternion, r: Quaternion) -> Quaternion:
    """Return the Hamilton product q r, which is the rotation `r` followed by the rotation `q`."""
    return (
        q[0] * r[0] - q[1] * r[1] - q[2] * r[2] - q[3] * r[3],
        q[0] * r[1] + q[1] * r[0] + q[2] * r[3] - q[3] * r[2],
        q[0] * r[2] - q[1] * r[3] + q[2] * r[0] + q[3] * r[1],
        q[0] * r[3] + q[1] * r[2] - q[2] * r[1] + q[3] * r[0],
    )


@arithmetic_subroutine
def unit_quaternion(q: Quaternion) -> Quaternion:
    """Return `q` scaled to length 1."""
    factor = 1 / math.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3])
    return q[0] * factor, q[1] * factor, q[2] * factor, q[3] * factor


@arithmetic_subroutine
def from_rotation_vector(a: Vector) -> Quaternion:
    """Return the quaternion of a rotation about the axis `a` by the angle ‖a‖, in radians."""
    angle = norm(a)
    factor = math.sin(angle / 2) / angle if angle > 1e-12 else 0.5
    return math.cos(angle / 2), factor * a[0], factor * a[1], factor * a[2]


@arithmetic_subroutine
def to_world(q: Quaternion, a: Vector) -> Vector:
    """Rotate a vector from the body frame to the world frame: R(q) a."""
    axis = (q[1], q[2], q[3])
    twice = scale(cross(axis, a), 2.0)
    return add(add_scaled(a, twice, q[0]), cross(axis, twice))


@arithmetic_subroutine
def rotation_columns(q: Quaternion) -> tuple[Vector, Vector, Vector]:
    """Return the columns of R(q), which are the body's x, y and z axes in the world frame."""
    w, x, y, z = q
    a, b, c = x + x, y + y, z + z
    return (
        (1 - b * y - c * z, a * y + c * w, a * z - b * w),
        (a * y - c * w, 1 - a * x - c * z, b * z + a * w),
        (a * z + b * w, b * z - a * w, 1 - b * y - a * x),
    )


@arithmetic_subroutine
def to_body(q: Quaternion, a: Vector) -> Vector:
    """Rotate a vector from the world frame to the body frame: R(q)ᵀ a."""
    return to_world((-q[0], q[1], q[2], q[3]), a)


@load_subroutine(4)
def vector4(values: Any, first: int = 0) -> Vector4:
    """Return four consecutive entries of an array as a tuple, starting at index `first`."""
    return values[first], values[first + 1], values[first + 2], values[first + 3]


@arithmetic_subroutine
def add_scaled4(a: Vector4, b: Vector4, factor: float) -> Vector4:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2], a[3] + factor * b[3]


@arithmetic_subroutine
def lerp4(a: Vector4, b: Vector4, fraction: float) -> Vector4:
    return add_scaled4(a, add_scaled4(b, a, -1.0), fraction)


@arithmetic_subroutine
def hadamard4(a: Vector4, b: Vector4) -> Vector4:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2], a[3] * b[3]


@arithmetic_subroutine
def clip4(a: Vector4, low: Vector4, high: Vector4) -> Vector4:
    return (
        clip(a[0], low[0], high[0]),
        clip(a[1], low[1], high[1]),
        clip(a[2], low[2], high[2]),
        clip(a[3], low[3], high[3]),
    )
