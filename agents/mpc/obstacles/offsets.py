"""The smoothest offset from the lane that passes given points on given sides.

The offset d(t) is a triple integrator, steered by its jerk. It minimises ∫ |d|² + |d‴|² / ω⁶ dt, on each axis alike.
This is a linear-quadratic problem, so its response to the start and to a force at any one time can be tabulated. A
constraint nᵀ d(t) ≥ b adds one such response, times its Lagrange multiplier. What is left is the dual problem, which
has only one unknown for each constraint.
"""

import functools
from typing import NamedTuple

import numpy as np

from ffmpcc_env.compiler import Array, subroutine
from ffmpcc_env.core.geometry import ZERO, Vector, add_scaled, dot, lerp, put, vector
from ffmpcc_env.core.records import Record, Records, dtype_of, field

TICK = 0.05  # s between the samples of an offset. Times in this package are often given in ticks.
TICKS = 36  # samples after the first
BANDWIDTH = 4.0  # ω (rad/s): a swerve of 1 m needs an acceleration of about ω² / 2
SOFTNESS = 0.02  # m by which a constraint gives way, for each unit of its multiplier
MAX_CONSTRAINTS = 16

OFFSET, VELOCITY, ACCELERATION = range(3)  # the order of the derivative, which is the first axis of many arrays here


class Responses(NamedTuple):
    """The optimal offset, its velocity and its acceleration at every sample, as linear responses on one axis."""

    free: Array  # (3, 3, samples): the response to a unit offset, velocity or acceleration at the start
    forced: Array  # (3, samples, samples): the response to a multiplier of 1 at each sample
    softness: float  # see `SOFTNESS`


class Constraint(Record):
    """The soft constraint normalᵀ d(at) ≥ bound, which makes the offset pass one obstacle on one side."""

    at: float = field("ticks")
    normal: Array = field("1", 3)
    bound: float = field("m")
    obstacle: int = field("slot")
    multiplier: float = field("m s")


CONSTRAINT = dtype_of(Constraint)


@functools.cache
def responses(bandwidth: float = BANDWIDTH) -> Responses:
    """Compute the response tables for a bandwidth ω (rad/s)."""
    transition = np.array([[1, TICK, TICK**2 / 2], [0, 1, TICK], [0, 0, 1]])
    motion = np.zeros((TICKS + 1, 3, 3 + TICKS))  # as a linear function of the start and the jerks
    motion[0, :, :3] = np.eye(3)
    for tick in range(TICKS):
        motion[tick + 1] = transition @ motion[tick]
        motion[tick + 1, :, 3 + tick] = TICK**3 / 6, TICK**2 / 2, TICK
    start, jerks = motion[..., :3], motion[..., 3:]
    hessian = TICK * (jerks[:, 0].T @ jerks[:, 0] + np.eye(TICKS) / bandwidth**6)
    forced = jerks @ np.linalg.solve(hessian, jerks[:, 0].T)
    free = start - TICK * forced @ start[:, 0]
    return Responses(free.transpose(1, 2, 0).copy(), forced.transpose(1, 2, 0).copy(), SOFTNESS)


@functools.cache
def stacked_responses(bandwidths: tuple[float, ...]) -> tuple[Array, Array, Array]:
    """Return `Responses.free`, `Responses.forced` and the bandwidth, each stacked over the given bandwidths."""
    each = [responses(bandwidth) for bandwidth in bandwidths]
    return np.array([one.free for one in each]), np.array([one.forced for one in each]), np.array(bandwidths)


@subroutine
def split_time(at: float) -> tuple[int, float]:
    """Return the index of the sample before the time `at` (ticks), and the fraction of the way to the next one."""
    tick = min(int(at), TICKS - 1)
    return tick, min(at - tick, 1.0)


@subroutine
def sample_at(points: Array, at: float) -> Vector:
    """Interpolate (samples, 3) points linearly at a time in ticks. After the last sample, the last point is held."""
    tick, fraction = split_time(at)
    return lerp(vector(points[tick]), vector(points[tick + 1]), fraction)


@subroutine
def _coupling(table: Array, first: Constraint, second: Constraint) -> float:
    """Return how far a multiplier of 1 on one constraint moves the offset along the other's normal, at its time."""
    (i, u), (j, v) = split_time(first.at), split_time(second.at)
    early, late = (1 - v) * table[i, j] + v * table[i, j + 1], (1 - v) * table[i + 1, j] + v * table[i + 1, j + 1]
    return float(((1 - u) * early + u * late) * dot(vector(first.normal), vector(second.normal)))


@subroutine
def _solve_active(constraints: Records[Constraint], count: int, system: Array, work: Array) -> None:
    """Solve for the multipliers of the active constraints by Gaussian elimination. The other multipliers become 0.

    A constraint is active if its multiplier is positive on entry. `system` has the right-hand side in column `count`.
    """
    for i in range(count):
        for j in range(count + 1):
            work[i, j] = system[i, j] if constraints[i].multiplier > 0 else 1.0 * (i == j)
    for i in range(count):
        for below in range(i + 1, count):
            factor = work[below, i] / work[i, i]
            for j in range(i, count + 1):
                work[below, j] -= factor * work[i, j]
    for i in range(count - 1, -1, -1):
        rest = work[i, count]
        for j in range(i + 1, count):
            rest -= work[i, j] * constraints[j].multiplier
        constraints[i].multiplier = rest / work[i, i]


@subroutine
def solve_multipliers(
    constraints: Records[Constraint], count: int, free: Array, tables: Responses, workspace: Array
) -> float:
    """Set the multipliers of the first `count` constraints by an active-set method.

    Return how much they add to the objective. `free` is the (samples, 3) offset without constraints. `workspace` is (2,
    `MAX_CONSTRAINTS`, `MAX_CONSTRAINTS` + 1).
    """
    system, forced = workspace[0], tables.forced[OFFSET]
    for i in range(count):
        constraint = constraints[i]
        for j in range(i + 1):
            system[i, j] = system[j, i] = _coupling(forced, constraint, constraints[j]) + tables.softness * (i == j)
        system[i, count] = constraint.bound - dot(vector(constraint.normal), sample_at(free, constraint.at))
        constraint.multiplier = 1.0
    for _ in range(2 * count):
        _solve_active(constraints, count, system, workspace[1])
        most_negative, lowest, most_violated, violation = -1, 0.0, -1, 1e-6
        for i in range(count):
            shortfall = system[i, count]
            for j in range(count):
                shortfall -= system[i, j] * constraints[j].multiplier
            if constraints[i].multiplier < lowest:
                most_negative, lowest = i, constraints[i].multiplier
            if shortfall > violation:
                most_violated, violation = i, shortfall
        if most_negative < 0 and most_violated < 0:
            break
        constraints[most_negative if most_negative >= 0 else most_violated].multiplier = (
            0.0 if most_negative >= 0 else 1e-9
        )
    cost = 0.0
    for i in range(count):
        constraints[i].multiplier = max(constraints[i].multiplier, 0.0)
        cost += constraints[i].multiplier * system[i, count] / 2
    return cost


@subroutine
def add_forced_response(points: Array, constraints: Records[Constraint], count: int, table: Array) -> None:
    """Add the offset, velocity or acceleration that the first `count` constraints cause to (samples, 3) `points`.

    `table` is the matching one of the three in `Responses.forced`.
    """
    for index in range(count):
        constraint = constraints[index]
        if constraint.multiplier > 0:
            (before, fraction), normal = split_time(constraint.at), vector(constraint.normal)
            for tick in range(TICKS + 1):
                response = constraint.multiplier * (
                    (1 - fraction) * table[before, tick] + fraction * table[before + 1, tick]
                )
                put(points[tick], 0, add_scaled(vector(points[tick]), normal, response))


@subroutine
def set_free_response(offsets: Array, start: Array, tables: Responses) -> None:
    """Write the (3, samples, 3) offsets, velocities and accelerations that follow from `start` without constraints."""
    for order in range(3):
        for tick in range(TICKS + 1):
            free = ZERO
            for given in range(3):
                free = add_scaled(free, vector(start[given]), tables.free[order, given, tick])
            put(offsets[order, tick], 0, free)


@subroutine
def carry_on(offsets: Array, later: Array, start: Array, elapsed: float) -> None:
    """Read the last detour's `offsets` as they are `elapsed` seconds later.

    `later` gets the (samples, 3) shifted offsets. `start` gets the (3, 3) offset, velocity and acceleration at that
    time.
    """
    tick, fraction = split_time(min(elapsed / TICK, TICKS))
    time = fraction * TICK
    offset = offsets[OFFSET, tick]
    velocity = offsets[VELOCITY, tick]
    acceleration = offsets[ACCELERATION, tick]
    for axis in range(3):
        change = fraction * (offsets[ACCELERATION, tick + 1, axis] - acceleration[axis])
        start[OFFSET, axis] = offset[axis] + time * (velocity[axis] + time * (acceleration[axis] / 2 + change / 6))
        start[VELOCITY, axis] = velocity[axis] + time * (acceleration[axis] + change / 2)
        start[ACCELERATION, axis] = acceleration[axis] + change
    for sample in range(TICKS + 1):
        put(later[sample], 0, sample_at(offsets[OFFSET], sample + tick + fraction))
