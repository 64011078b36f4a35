"""Quicker forms of two things that posing a problem needs at every stage."""

import math

import numpy as np

from ffmpcc_env.compiler import Array, subroutine
from ffmpcc_env.core.geometry import clip
from ffmpcc_env.course.knots import TAU
from ffmpcc_env.course.tables import CurveRecord, progress_at

SECTORS = 256  # of a turn
CIRCLE = np.array([(math.cos(angle), math.sin(angle)) for angle in np.arange(SECTORS) * math.tau / SECTORS])


@subroutine
def cos_sin(angle: float) -> tuple[float, float]:
    """Of a finite angle, to 1e-15 for each turn: the nearest of a table's, turned on by Taylor's series of the rest."""
    nearest = np.rint(angle * (SECTORS / math.tau))
    rest, sector = angle - nearest * (math.tau / SECTORS), int(nearest) & (SECTORS - 1)
    square = rest * rest
    cosine = 1 - square * (1 / 2 - square * (1 / 24 - square * (1 / 720)))
    sine = rest - rest * square * (1 / 6 - square * (1 / 120))
    x, y = CIRCLE[sector, 0], CIRCLE[sector, 1]
    return x * cosine - y * sine, y * cosine + x * sine


@subroutine
def progress_near(knots: Array, lane: CurveRecord, tau: float, near: float) -> float:
    """`progress_at`, by two of Newton's steps from a progress that is `near`. If they miss, it searches the lane."""
    place, start, end = near * lane.density, 0.0, 0.0
    for _ in range(2):
        knot = int(clip(place, 0.0, lane.count - 2.0)) if place == place else 0  # NaN must not become an index
        start, end = knots[lane.first + knot, TAU], knots[lane.first + knot + 1, TAU]
        place = knot + (tau - start) / (end - start)
    return place * lane.spacing if start <= tau < end else progress_at(knots, lane, tau)
