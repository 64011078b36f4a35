"""The shape error of Swarm-Formation (Quan et al.), which ignores where a team is, how it is turned and its scale.

The drones are a complete graph whose edges weigh their squared lengths. With the weights A and their sums D, the
normalised Laplacian is I - D^-½ A D^-½. The error is the squared Frobenius norm of the team's less the shape's.
"""

import math

from ..numerics.compiling import Array, subroutine
from ..numerics.geometry import ZERO, add_scaled, dot, subtract, vector

FACTOR = 3  # the column, after a point's three, for D^-½


@subroutine
def _normalise(points: Array, team: int) -> None:
    """A point's squared distances to all n add up to n times that to their mean, plus all of theirs to the mean."""
    mean, spread = ZERO, 0.0
    for i in range(team):
        mean = add_scaled(mean, vector(points[i]), 1 / team)
    for i in range(team):
        gap = subtract(vector(points[i]), mean)
        points[i, FACTOR] = dot(gap, gap)
        spread += dot(gap, gap)
    for i in range(team):
        points[i, FACTOR] = 1 / math.sqrt(team * points[i, FACTOR] + spread + 1e-30)


@subroutine
def _entry(points: Array, i: int, j: int) -> float:
    gap = subtract(vector(points[i]), vector(points[j]))
    return float(dot(gap, gap) * points[i, FACTOR] * points[j, FACTOR])


@subroutine
def shape_error(actual: Array, wanted: Array, team: int) -> float:
    """Both have a row for each drone: a point, and a column to work in."""
    _normalise(actual, team)
    _normalise(wanted, team)
    error = 0.0
    for i in range(team):
        for j in range(i):
            error += 2 * (_entry(actual, i, j) - _entry(wanted, i, j)) ** 2
    return error
