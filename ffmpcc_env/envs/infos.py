"""Build the infos of a step, either nested or as a flat dictionary of numbers.

A vector environment's infos are arrays over the worlds. As Gymnasium requires, each key has a mask under `_key`, which
says for which worlds the entry is valid.
"""

import functools
from collections.abc import Mapping
from typing import Any, get_type_hints

import numpy as np

from ..compiler import Array, Indices, Mask
from ..core.schema import LARGE, Metrics
from ..files.errors import unknown_name
from ..world.evaluation.metrics import NUMERIC_METRICS, metric_values
from ..world.evaluation.reward import WANTED_CLEARANCE
from ..world.records import ARRIVED, OUTCOME_NAMES, Outcome
from ..world.world import World

Infos = dict[str, Any]

# Which metrics may be None. Their arrays always hold objects, so that a key's type does not depend on the flights.
OPTIONAL = [get_type_hints(Metrics)[name] is not float for name in NUMERIC_METRICS]
COST = NUMERIC_METRICS.index("cost")  # the column of the score
# By outcome: whether it is a crash or a departure from the corridor.
IS_CRASH = np.array([outcome not in (Outcome.FLYING, Outcome.ARRIVED, Outcome.TIME_LIMIT) for outcome in Outcome])
SAFETY_KEYS = ("separation", "clearance", "constraint_cost")


@functools.cache
def _mask_keys(*keys: str) -> tuple[str, ...]:
    """Return a tuple with the name "_key" for each key, under which Gymnasium marks the worlds that have that entry.

    The cache saves formatting the strings at every step.
    """
    return tuple(f"_{key}" for key in keys)


def with_masks(infos: Infos, mask: Mask) -> Infos:
    """Return the infos with `mask` added under "_key" for every key, including the keys of nested dictionaries.

    `mask` is (worlds,), and marks the worlds for which the entries are valid, as Gymnasium requires.
    """
    masked = infos | dict.fromkeys(_mask_keys(*infos), mask)
    for key, value in infos.items():
        if isinstance(value, dict):
            masked[key] = with_masks(value, mask)
    return masked


def metric_arrays(world: World, outcomes: Indices) -> Infos:
    """Return the batch's metrics by name, as (worlds,) arrays. Only the entries of ended flights are filled."""
    rows, count = outcomes.nonzero()[0], len(outcomes)
    arrays: Infos = {"success": outcomes == ARRIVED, "outcome": np.empty(count, object)}
    arrays["outcome"].put(rows, OUTCOME_NAMES.take(outcomes.take(rows)))
    for place, values in enumerate(metric_values(world.flights, rows, world.team, world.period).T.tolist()):
        arrays[NUMERIC_METRICS[place]] = array = np.empty(count, object) if OPTIONAL[place] else np.zeros(count)
        values = [value if value == value else None for value in values] if OPTIONAL[place] else values
        array.put(rows, values)
    return arrays


def is_numeric(infos: object) -> bool:
    """Return whether the argument `infos` asks for numeric infos, or raise if it is not valid."""
    if infos not in ("nested", "numeric"):
        raise unknown_name("form of infos", infos, ("nested", "numeric"))
    return infos == "numeric"


def least_gaps(world: World) -> Array:
    """Return the batch's (2, worlds) least gaps (m) in the last control period: between drones, then to obstacles.

    The referee knows a clearance exactly only up to `WANTED_CLEARANCE`, so that is the most that is reported.
    """
    gaps = np.full((2, len(world)), WANTED_CLEARANCE)
    np.fmin(world.flights["separation"], LARGE, out=gaps[0])  # a lone drone's separation is infinite
    if world.obstacle_tables:
        np.fmin(world.drone_metrics["clearance"].min(axis=1), WANTED_CLEARANCE, out=gaps[1])
    return gaps


def _constraint_costs(world: World, gaps: Array) -> Array:
    """Return 1 where the last step ended in a crash, or came within one collision distance of a hit, and else 0.

    The result has an entry for each world of the batch. `gaps` are the step's `least_gaps`.
    """
    margin, (separation, clearance) = world.parameters["collision_distance"], gaps
    too_near = (separation < 2 * margin) | (clearance < np.minimum(margin, WANTED_CLEARANCE))
    return np.asarray((too_near & (world.flights["step"] > 0)) | IS_CRASH[world.flights["outcome"]], float)


def numeric_infos(world: World, gaps: Array, terms: Array | None = None, sent: Indices | None = None) -> Infos:
    """Return infos that always have the same keys and types, each as a (worlds,) or (worlds, drones) array.

    The metrics are those of each flight so far, and are 0 where they do not apply. Only the score, "cost", stays 0
    until the flight ends, because libraries add up an info of that name over the steps. `gaps` are the step's
    `least_gaps`, `terms` its reward terms, and `sent` the bytes that each drone sent. After a reset, the last two are
    None.
    """
    shape = world.own.shape
    terms = np.zeros((*shape, len(world.weights))) if terms is None else terms
    outcomes = world.flights["outcome"].copy()
    metrics = metric_values(world.flights, np.arange(len(world)), world.team, world.period).T.copy()
    metrics[np.isnan(metrics)] = 0
    if np.isinf(metrics).any():  # physics that diverged
        metrics = np.nan_to_num(metrics)
    metrics[COST, outcomes == 0] = 0
    return {
        "outcome": outcomes,
        "bytes_sent": np.zeros(shape, np.int64) if sent is None else sent,
        **{f"reward_{name}": terms[..., index] for index, name in enumerate(world.reward_terms)},
        "success": (outcomes == ARRIVED).astype(float),
        **dict(zip(NUMERIC_METRICS, metrics, strict=True)),
        **dict(zip(SAFETY_KEYS, (*gaps, _constraint_costs(world, gaps)), strict=True)),
    }


def by_drone(arrays: Mapping[str, Any], team: int) -> list[Infos]:
    """Split the first world's `numeric_infos` into a dictionary of plain numbers for each of its `team` drones."""
    columns = {name: values[0].tolist() for name, values in arrays.items()}
    return [
        {name: value[drone] if isinstance(value, list) else value for name, value in columns.items()}
        for drone in range(team)
    ]
