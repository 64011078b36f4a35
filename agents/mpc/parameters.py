"""The values of a user's run-time parameters, for each drone and stage."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ffmpcc_env import InputError
from ffmpcc_env.internal import Array, unknown

from .extension import finite_numbers


def checked_value(defaults: Mapping[str, Array], name: str, value: Any, per_stage: bool, points: int) -> Array:
    """A parameter's value as (..., points, size), where the first axes are those of the worlds and drones, if any."""
    if not defaults:
        raise InputError(f"this policy has no parameter {name!r}. Add it with problem.add_parameter in `extend`.")
    if not isinstance(name, str) or name not in defaults:
        raise unknown("parameter", name, defaults)
    values, size = finite_numbers(value, f"the parameter {name!r}"), defaults[name].size
    last = (points,) * bool(per_stage) + defaults[name].shape
    front = values.shape[: max(0, values.ndim - len(last))]
    if values.shape != (*front, *last) or len(front) > 2:
        raise InputError(
            f"the parameter {name!r} takes the shape {last}, with (drones,) or (worlds, drones) before it if they "
            f"differ, but got {values.shape}."
        )
    return np.broadcast_to(values.reshape(*front, points if per_stage else 1, size), (*front, points, size))


def parameter_table(values: Mapping[str, Array], worlds: int, drones: int, points: int) -> Array:
    """All the parameters side by side, as (rows, points, numbers)."""
    columns = [np.zeros((worlds, drones, points, 0))]
    for name, value in values.items():
        try:
            columns.append(np.broadcast_to(value, (worlds, drones, *value.shape[-2:])))
        except ValueError:
            raise InputError(
                f"the parameter {name!r} is given for {value.shape[:-2]}, but (worlds, drones) is {worlds, drones}. "
                "For a value at each stage, give per_stage=True. Before a change of team, set one value for all."
            ) from None
    table = np.concatenate(columns, axis=-1)
    return table.reshape(worlds * drones, *table.shape[2:])
