"""A vector environment's infos, in Gymnasium's form: an array for each key, and a mask under `_key`."""

from collections.abc import Mapping
from typing import Any, get_type_hints

import numpy as np

from ..numerics.compiling import Mask
from ..numerics.layout import Metrics
from ..world.world import World

Infos = dict[str, Any]

# What may be text or None is kept as objects, so that a key has one type whatever the flights were.
METRIC_TYPES = {name: kind if kind in (bool, float) else object for name, kind in get_type_hints(Metrics).items()}


def with_masks(infos: Mapping[str, Any], mask: Mask) -> Infos:
    """`mask` says for which worlds the entries hold something, at every depth."""
    nested = {key: with_masks(value, mask) if isinstance(value, dict) else value for key, value in infos.items()}
    return nested | {f"_{key}": mask for key in infos}


def metric_arrays(world: World, chosen: Mask) -> Infos:
    """The metrics of some worlds, as an array over all the worlds for each."""
    rows: list[Mapping[str, Any]] = [world.metrics(index) for index in np.flatnonzero(chosen).tolist()]
    arrays: Infos = {}
    for name in rows[0]:
        kind = METRIC_TYPES.get(name, object)
        arrays[name] = np.full(len(world), None if kind is object else 0, kind)
        arrays[name][chosen] = [row[name] for row in rows]
    return arrays
