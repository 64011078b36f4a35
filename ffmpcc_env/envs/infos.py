"""The infos, nested or as a flat table of numbers. A vector environment's are arrays, with a mask under `_key`."""

import functools
from collections.abc import Mapping
from typing import Any, get_type_hints

import numpy as np

from ..files.errors import unknown
from ..numerics.compiling import Array, Indices, Mask
from ..numerics.layout import Metrics
from ..world.metrics import FIGURES, figures_of
from ..world.tables import ARRIVED, OUTCOME_NAMES
from ..world.world import World

Infos = dict[str, Any]

# What may be text or None is kept as objects, so that a key has one type whatever the flights were.
OPTIONAL = [get_type_hints(Metrics)[name] is not float for name in FIGURES]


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
        raise unknown("form of infos", infos, ("nested", "numeric"))
    return infos == "numeric"


def numeric_infos(world: World, terms: Array | None = None, sent: Indices | None = None) -> dict[str, Any]:
    """The same keys and types whatever has happened, each over (worlds,) or (worlds, drones). None is after a reset.

    The metrics are those of the flights that have ended. Elsewhere, and where they do not apply, they are 0.
    """
    shape = world.own.shape
    terms = np.zeros((*shape, len(world.weights))) if terms is None else terms
    outcomes, figures = world.flights["outcome"].copy(), np.zeros((len(FIGURES), len(world)))
    if (ended := np.flatnonzero(outcomes)).size:
        figures[:, ended] = np.nan_to_num(figures_of(world.flights, ended, world.team, world.period).T)
    return {
        "outcome": outcomes,
        "bytes_sent": np.zeros(shape, np.int64) if sent is None else sent,
        **{f"reward_{name}": terms[..., index] for index, name in enumerate(world.reward_terms)},
        "success": (outcomes == ARRIVED).astype(float),
        **dict(zip(FIGURES, figures, strict=True)),
    }


def by_drone(arrays: Mapping[str, Any], team: int) -> list[Infos]:
    """The first world's numeric infos, as plain numbers for each drone."""
    columns = {name: values[0].tolist() for name, values in arrays.items()}
    return [
        {name: value[drone] if isinstance(value, list) else value for name, value in columns.items()}
        for drone in range(team)
    ]
