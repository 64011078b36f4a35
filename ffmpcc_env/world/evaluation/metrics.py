"""A flight's figures, from the referee's sums."""

import math
from typing import cast

import numpy as np

from ...compiler import Array, Indices, kernel
from ...compiler.simd import vectorize
from ...core.geometry import put
from ...core.records import Records
from ...core.schema import Metrics
from ..records import OUTCOME_NAMES, Flight, Outcome
from .score import flight_cost

FIGURES = tuple(Metrics.__annotations__)[2:]  # the numbers, which come after `success` and `outcome`


@kernel
@vectorize(1)
def _fill_figures(
    row: int, flights: Records[Flight], chosen: Indices, drones: int, period: float, figures: Array
) -> None:
    in_a_team = 1.0 if drones > 1 else math.nan
    flight = flights[chosen[row]]
    samples = flight.step + 1
    time = np.rint(flight.step * period * 1e9) / 1e9 if flight.outcome == Outcome.ARRIVED else math.nan
    put(figures[row], 0, (time, in_a_team * flight.sfte_sum / samples, in_a_team * flight.mapde_sum / samples))
    put(figures[row], 3, (flight.path_error_sum / samples, flight.path_error_max))
    put(figures[row], 5, (in_a_team * flight.min_separation, flight.max_speed, flight_cost(flight)))
    clearance = flight.min_clearance if flight.obstacles else math.nan
    put(figures[row], 8, (clearance, in_a_team * flight.shape_error_sum / samples))


def figures_of(flights: Records[Flight], chosen: Indices, drones: int, period: float) -> Array:
    """The `FIGURES` of some flights, a row each. What does not apply is NaN."""
    figures = np.empty((len(chosen), len(FIGURES)))
    _fill_figures(np.arange(len(chosen)), flights, chosen, drones, period, figures)
    return figures


def flight_metrics(flights: Records[Flight], world: int, drones: int, period: float) -> Metrics:
    outcome = int(flights["outcome"][world])
    row = figures_of(flights, np.array([world], np.int64), drones, period)[0].tolist()
    figures = {name: None if math.isnan(value) else value for name, value in zip(FIGURES, row, strict=True)}
    return cast(Metrics, {"success": outcome == Outcome.ARRIVED, "outcome": OUTCOME_NAMES[outcome], **figures})
