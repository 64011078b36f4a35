"""A flight's `Metrics`, computed from the sums that the referee keeps in its `Flight` record."""

import math
from typing import Any, cast

import numpy as np

from ...compiler import Array, Indices, kernel, vectorize
from ...core.records import Records
from ...core.schema import Metrics
from ..records import OUTCOME_NAMES, Flight, Outcome
from .score import flight_cost

NUMERIC_METRICS = tuple(name for name in Metrics.__annotations__ if name not in ("success", "outcome"))
_METRIC_VALUES = np.dtype([(name, np.float64) for name in NUMERIC_METRICS], align=True)


@kernel
@vectorize(1)
def _fill_metrics(row: int, flights: Records[Flight], chosen: Indices, drones: int, period: float, rows: Any) -> None:
    """Write the numeric metrics of the world `chosen[row]` into `rows[row]`. One that does not apply stays NaN."""
    flight, metrics = flights[chosen[row]], rows[row]
    samples = flight.step + 1
    metrics.path_error_mean = flight.path_error_sum / samples
    metrics.path_error_max = flight.path_error_max
    metrics.max_speed = flight.max_speed
    metrics.cost = flight_cost(flight)
    if flight.outcome == Outcome.ARRIVED:
        metrics.completion_time = np.rint(flight.step * period * 1e9) / 1e9  # rounded to a nanosecond
    if drones > 1:
        metrics.sfte = flight.sfte_sum / samples
        metrics.mapde = flight.mapde_sum / samples
        metrics.shape_error = flight.shape_error_sum / samples
        metrics.min_separation = flight.min_separation
    if flight.obstacles:
        metrics.min_clearance = flight.min_clearance


def metric_values(flights: Records[Flight], chosen: Indices, drones: int, period: float) -> Array:
    """Return the `NUMERIC_METRICS` of the `chosen` worlds' flights, one row for each. NaN means "does not apply"."""
    values = np.empty((len(chosen), len(NUMERIC_METRICS)))
    values.fill(math.nan)
    rows: Any = np.ndarray(len(chosen), _METRIC_VALUES, values)  # the same memory as records; `view` is slower
    _fill_metrics(np.arange(len(chosen)), flights, chosen, drones, period, rows)
    return values


def flight_metrics(flights: Records[Flight], world: int, drones: int, period: float) -> Metrics:
    """Return the metrics of one world's flight so far."""
    outcome = int(flights["outcome"][world])
    row = metric_values(flights, np.array([world], np.int64), drones, period)[0].tolist()
    numeric = {name: None if math.isnan(value) else value for name, value in zip(NUMERIC_METRICS, row, strict=True)}
    return cast(Metrics, {"success": outcome == Outcome.ARRIVED, "outcome": OUTCOME_NAMES[outcome], **numeric})
