"""The infos, nested or as a flat table of numbers. A vector environment's are arrays, with a mask under `_key`."""

import functools
from collections.abc import Mapping
from typing import Any, get_type_hints

import numpy as np

from ..compiler import Array, Indices, Mask
from ..core.schema import LARGE, Metrics
from ..files.errors import unknown_name
from ..world.evaluation.metrics import FIGURES, figures_of
from ..world.evaluation.reward import WANTED_CLEARANCE
from ..world.records import ARRIVED, OUTCOME_NAMES, Outcome
from ..world.world import World

Infos = dict[str, Any]

# What may be text or None is kept as objects, so that a key has one type whatever the flights were.
OPTIONAL = [get_type_hints(Metrics)[name] is not float for name in FIGURES]
COST = FIGURES.index("cost")
IS_CRASH = np.array([outcome not in (Outcome.FLYING, Outcome.ARRIVED, Outcome.TIME_LIMIT) for outcome in Outcome])
SAFETY_KEYS = ("separation", "clearance", "constraint_cost")


@functools.cache
def _mask_keys(*keys: str) -> tuple[str, ...]:
    return tuple(f"_{key}" for key in keys)


def with_masks(infos: Infos, mask: Mask) -> Infos:
    """`mask` says for which worlds the entries hold something, at every depth."""
    masked = infos | dict.fromkeys(_mask_keys(*infos), mask)
    for key, value in infos.items():
        if isinstance(value, dict):
            masked[key] = with_masks(value, mask)
    return masked


def metric_arrays(world: World, outcomes: Indices) -> Infos:
    """The metrics of the flights that have ended, as an array over all the worlds for each."""
    rows, count = outcomes.nonzero()[0], len(outcomes)
    arrays: Infos = {"success": outcomes == ARRIVED, "outcome": np.empty(count, object)}
    arrays["outcome"].put(rows, OUTCOME_NAMES.take(outcomes.take(rows)))
    for place, values in enumerate(figures_of(world.flights, rows, world.team, world.period).T.tolist()):
        arrays[FIGURES[place]] = array = np.empty(count, object) if OPTIONAL[place] else np.zeros(count)
        values = [value if value == value else None for value in values] if OPTIONAL[place] else values
        array.put(rows, values)
    return arrays


def is_numeric(infos: object) -> bool:
    if infos not in ("nested", "numeric"):
        raise unknown_name("form of infos", infos, ("nested", "numeric"))
    return infos == "numeric"


def least_gaps(world: World) -> Array:
    """Return the (2, worlds) least separation and least clearance in the last control period, in metres.

    The referee knows a clearance exactly only up to `WANTED_CLEARANCE`, so that is the most that is reported.
    """
    gaps = np.full((2, len(world)), WANTED_CLEARANCE)
    np.fmin(world.flights["separation"], LARGE, out=gaps[0])  # that of a single drone is infinite
    if world.obstacle_tables:
        np.fmin(world.drone_metrics["clearance"].min(axis=1), WANTED_CLEARANCE, out=gaps[1])
    return gaps


def _constraint_costs(world: World, gaps: Array) -> Array:
    """Return 1 where the last step ended in a crash, or came within one collision distance of a hit, and else 0."""
    margin, (separation, clearance) = world.parameters["collision_distance"], gaps
    too_near = (separation < 2 * margin) | (clearance < np.minimum(margin, WANTED_CLEARANCE))
    return np.asarray((too_near & (world.flights["step"] > 0)) | IS_CRASH[world.flights["outcome"]], float)


def numeric_infos(world: World, gaps: Array, terms: Array | None = None, sent: Indices | None = None) -> Infos:
    """The same keys and types whatever has happened, each over (worlds,) or (worlds, drones). None is after a reset.

    The metrics are those of each flight so far, and 0 where they do not apply. Only `cost` is 0 until the end, because
    libraries add it up over the steps. `gaps` are the step's `least_gaps`.
    """
    shape = world.own.shape
    terms = np.zeros((*shape, len(world.weights))) if terms is None else terms
    outcomes = world.flights["outcome"].copy()
    figures = figures_of(world.flights, np.arange(len(world)), world.team, world.period).T.copy()
    figures[np.isnan(figures)] = 0
    if np.isinf(figures).any():  # physics that diverged
        figures = np.nan_to_num(figures)
    figures[COST, outcomes == 0] = 0
    return {
        "outcome": outcomes,
        "bytes_sent": np.zeros(shape, np.int64) if sent is None else sent,
        **{f"reward_{name}": terms[..., index] for index, name in enumerate(world.reward_terms)},
        "success": (outcomes == ARRIVED).astype(float),
        **dict(zip(FIGURES, figures, strict=True)),
        **dict(zip(SAFETY_KEYS, (*gaps, _constraint_costs(world, gaps)), strict=True)),
    }


def by_drone(arrays: Mapping[str, Any], team: int) -> list[Infos]:
    """The first world's numeric infos, as plain numbers for each drone."""
    columns = {name: values[0].tolist() for name, values in arrays.items()}
    return [
        {name: value[drone] if isinstance(value, list) else value for name, value in columns.items()}
        for drone in range(team)
    ]
