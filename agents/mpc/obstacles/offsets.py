"""The smoothest offset from the lane that passes some given points on given sides.

The offset d(t) is steered by its jerk, at a cost of ∫ |d|² + |d‴|² / ω⁶ dt, on each axis alike. That is linear and
quadratic, so its answer to a push at any one time is a fixed table. A constraint nᵀ d(t) ≥ b adds one such answer,
times its multiplier, and what is left to solve is as small as the number of constraints.
"""

import functools
from typing import NamedTuple

import numpy as np

from ffmpcc_env.compiler import Array, subroutine
from ffmpcc_env.core.geometry import ZERO, Vector, add_scaled, dot, lerp, put, vector
from ffmpcc_env.core.records import Record, Records, dtype_of, field

TICK, TICKS = 0.05, 36  # seconds between the samples of an offset, and how many follow the first
BANDWIDTH = 4.0  # ω, in rad/s: a swerve of 1 m takes an acceleration of about ω² / 2
SOFTNESS = 0.02  # metres by which a constraint gives way, for each unit of its multiplier
MOST_CONSTRAINTS = 16


class Responses(NamedTuple):
    """Each is of the offset, its velocity and its acceleration, at every sample."""

    free: Array  # (3, 3, samples): to each of those three at the start
    pushed: Array  # (3, samples, samples): to a multiplier of 1 at each sample
    softness: float


class Constraint(Record):
    """normalᵀ d(at) ≥ least."""

    at: float = field("ticks")
    normal: Array = field("1", 3)
    least: float = field("m")
    obstacle: int = field("slot")
    multiplier: float = field("m s")


CONSTRAINT = dtype_of(Constraint)


@functools.cache
def responses(bandwidth: float = BANDWIDTH) -> Responses:
    onward = np.array([[1, TICK, TICK**2 / 2], [0, 1, TICK], [0, 0, 1]])
    motion = np.zeros((TICKS + 1, 3, 3 + TICKS))  # as a linear function of the start and the jerks
    motion[0, :, :3] = np.eye(3)
    for tick in range(TICKS):
        motion[tick + 1] = onward @ motion[tick]
        motion[tick + 1, :, 3 + tick] = TICK**3 / 6, TICK**2 / 2, TICK
    start, jerks = motion[..., :3], motion[..., 3:]
    hessian = TICK * (jerks[:, 0].T @ jerks[:, 0] + np.eye(TICKS) / bandwidth**6)
    pushed = jerks @ np.linalg.solve(hessian, jerks[:, 0].T)
    free = start - TICK * pushed @ start[:, 0]
    return Responses(free.transpose(1, 2, 0).copy(), pushed.transpose(1, 2, 0).copy(), SOFTNESS)


@functools.cache
def stacked_responses(bandwidths: tuple[float, ...]) -> tuple[Array, Array, Array]:
    """`free`, `pushed` and the bandwidth itself, with an entry for each bandwidth."""
    each = [responses(bandwidth) for bandwidth in bandwidths]
    return np.array([one.free for one in each]), np.array([one.pushed for one in each]), np.array(bandwidths)


@subroutine
def split_time(at: float) -> tuple[int, float]:
    """The sample before a time in ticks, and the part of the way to the next."""
    tick = min(int(at), TICKS - 1)
    return tick, min(at - tick, 1.0)


@subroutine
def sample_at(points: Array, at: float) -> Vector:
    tick, part = split_time(at)
    return lerp(vector(points[tick]), vector(points[tick + 1]), part)


@subroutine
def _coupling(table: Array, first: Constraint, second: Constraint) -> float:
    """How far a multiplier of 1 on one constraint moves the offset along the other's normal."""
    (i, u), (j, v) = split_time(first.at), split_time(second.at)
    early, late = (1 - v) * table[i, j] + v * table[i, j + 1], (1 - v) * table[i + 1, j] + v * table[i + 1, j + 1]
    return float(((1 - u) * early + u * late) * dot(vector(first.normal), vector(second.normal)))


@subroutine
def _solve_active(constraints: Records[Constraint], count: int, system: Array, work: Array) -> None:
    """Gauss's elimination, for the multipliers of the constraints whose own is positive. The others' stay 0."""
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
def solve(constraints: Records[Constraint], count: int, free: Array, tables: Responses, scratch: Array) -> float:
    """Set the multipliers of the first constraints by an active-set method, and return what keeping them costs.

    `free` is the offset with no constraint, and `scratch` is (2, `MOST_CONSTRAINTS`, `MOST_CONSTRAINTS` + 1).
    """
    system, pushed = scratch[0], tables.pushed[0]
    for i in range(count):
        each = constraints[i]
        for j in range(i + 1):
            system[i, j] = system[j, i] = _coupling(pushed, each, constraints[j]) + tables.softness * (i == j)
        system[i, count] = each.least - dot(vector(each.normal), sample_at(free, each.at))
        each.multiplier = 1.0
    for _ in range(2 * count):
        _solve_active(constraints, count, system, scratch[1])
        pulling, least, broken, most = -1, 0.0, -1, 1e-6
        for i in range(count):
            shortfall = system[i, count]
            for j in range(count):
                shortfall -= system[i, j] * constraints[j].multiplier
            if constraints[i].multiplier < least:
                pulling, least = i, constraints[i].multiplier
            if shortfall > most:
                broken, most = i, shortfall
        if pulling < 0 and broken < 0:
            break
        constraints[pulling if pulling >= 0 else broken].multiplier = 0.0 if pulling >= 0 else 1e-9
    cost = 0.0
    for i in range(count):
        constraints[i].multiplier = max(constraints[i].multiplier, 0.0)
        cost += constraints[i].multiplier * system[i, count] / 2
    return cost


@subroutine
def add_pushes(points: Array, constraints: Records[Constraint], count: int, table: Array) -> None:
    """Add to (samples, 3) points what the multipliers make of one of the tables `pushed`."""
    for index in range(count):
        each = constraints[index]
        if each.multiplier > 0:
            (before, part), normal = split_time(each.at), vector(each.normal)
            for tick in range(TICKS + 1):
                push = each.multiplier * ((1 - part) * table[before, tick] + part * table[before + 1, tick])
                put(points[tick], 0, add_scaled(vector(points[tick]), normal, push))


@subroutine
def set_free(offsets: Array, start: Array, tables: Responses) -> None:
    """The (3, samples, 3) offsets, velocities and accelerations with no constraint, from those three at the start."""
    for order in range(3):
        for tick in range(TICKS + 1):
            free = ZERO
            for given in range(3):
                free = add_scaled(free, vector(start[given]), tables.free[order, given, tick])
            put(offsets[order, tick], 0, free)


@subroutine
def carry_on(offsets: Array, later: Array, start: Array, elapsed: float) -> None:
    """Read a detour `elapsed` seconds on: its offsets into `later`, and its motion then into the (3, 3) `start`."""
    tick, part = split_time(min(elapsed / TICK, TICKS))
    time, place, velocity, acceleration = part * TICK, offsets[0, tick], offsets[1, tick], offsets[2, tick]
    for axis in range(3):
        change = part * (offsets[2, tick + 1, axis] - acceleration[axis])
        start[0, axis] = place[axis] + time * (velocity[axis] + time * (acceleration[axis] / 2 + change / 6))
        start[1, axis] = velocity[axis] + time * (acceleration[axis] + change / 2)
        start[2, axis] = acceleration[axis] + change
    for sample in range(TICKS + 1):
        put(later[sample], 0, sample_at(offsets[0], sample + tick + part))
