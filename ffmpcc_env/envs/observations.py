"""What the environments show: the spaces, and the world's records as members of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from ..numerics.layout import LARGE, MESSAGE, OWN, PLAN_POINTS, PLAN_STEP, POSITION, STATE_SIZE, VELOCITY, Message, Own
from ..numerics.records import Records, Row
from ..world.world import World
from .flat import LIMIT, OWN_SIZE, Floats, flatten

OWN_KEYS, MESSAGE_KEYS = tuple(OWN.names or ()), tuple(MESSAGE.names or ())
CRITIC_SIZE = OWN_SIZE + 7  # for each drone


def _box(shape: tuple[int, ...], low: float = -LARGE, high: float = LARGE, dtype: Any = np.float64) -> spaces.Box:
    return spaces.Box(low, high, shape, dtype)


def flat_box(shape: tuple[int, ...]) -> spaces.Box:
    return _box(shape, -LIMIT, LIMIT, np.float32)


def observation_space(world: World, leading: tuple[int, ...] = ()) -> spaces.Space[Any]:
    """The space of one drone's observation, or of `leading` many."""
    rows = (*leading, world.slots)
    neighbours: dict[str, spaces.Space[Any]] = {
        "id": _box(rows, -1, world.team - 1, np.int64),
        "heard": _box(rows, 0, 1, np.int64),
        "age": _box(rows, 0),
        "state": _box((*rows, STATE_SIZE)),
        "progress": _box(rows, 0),
        "plan": _box((*rows, PLAN_POINTS, 3)),
    }
    return spaces.Dict(
        time=_box(leading, 0),
        state=_box((*leading, STATE_SIZE)),
        progress=_box(leading, 0),
        control=_box((*leading, 4)),
        thrust_limit=_box(leading, 0),
        neighbours=spaces.Dict(neighbours),
    )


def action_space(world: World, drone: int | None = None) -> spaces.Space[Any]:
    """The space of one drone's action, or of a whole team's. It spans the ranges of all the known vehicles."""
    ranges = world.known_ranges()[:, slice(None) if drone is None else drone]
    low, high, leading = ranges["lowest"].min(axis=0), ranges["highest"].max(axis=0), ranges.shape[1:]
    return spaces.Dict(control=spaces.Box(low, high, dtype=np.float64), plan=_box((*leading, PLAN_POINTS, 3)))


def as_dictionary(own: Records[Own], inbox: Records[Message]) -> dict[str, Any]:
    """Views of the records, by key."""
    return {**{key: own[key] for key in OWN_KEYS}, "neighbours": {key: inbox[key] for key in MESSAGE_KEYS}}


def pick(batch: Any, index: Any) -> Any:
    """Index every array of an observation."""
    return {key: pick(value, index) for key, value in batch.items()} if isinstance(batch, Mapping) else batch[index]


def snapshot(records: Records[Row]) -> Records[Row]:
    """A copy. NumPy copies records field by field, which is many times slower than copying their bytes."""
    return np.frombuffer(bytearray(records.tobytes()), records.dtype).reshape(records.shape)


def observe(world: World) -> dict[str, Any]:
    """Every drone's `Dict` observation, with (worlds, drones) in front."""
    return as_dictionary(snapshot(world.own), snapshot(world.channels.inbox))


def observe_each(world: World, index: int = 0) -> list[dict[str, Any]]:
    """The `Dict` observation of each drone of one world."""
    team = as_dictionary(snapshot(world.own[index]), snapshot(world.channels.inbox[index]))
    neighbours = team.pop("neighbours")
    return [
        {
            **{key: values[drone, ...] for key, values in team.items()},
            "neighbours": {key: values[drone] for key, values in neighbours.items()},
        }
        for drone in range(world.team)
    ]


def observe_flat(world: World) -> Floats:
    """Every drone's flat observation, (worlds, drones, entries)."""
    return _flat(world, world.own, world.channels.inbox)


def _flat(world: World, own: Records[Own], inbox: Records[Message]) -> Floats:
    rows = own.size
    flat = flatten(np.arange(rows), own.reshape(rows), inbox.reshape(rows, inbox.shape[-1]), world.atlas, world.ranges)
    return flat.reshape(*own.shape, -1)


def critic_space(world: World) -> spaces.Box:
    return flat_box((world.team * CRITIC_SIZE,))


def critic_state(world: World) -> Floats:
    """The truth, (worlds, entries): for each drone the first part of a flat observation as it would be with no
    noise and a perfect radio, then its rotor thrusts over their limit and its wind in units of 10 m/s."""
    own = snapshot(world.own)
    own["state"], own["progress"] = world.drones["state"], world.standings["progress"]
    everyone = np.zeros(own.shape, MESSAGE)
    everyone["id"], everyone["heard"] = np.arange(world.team), 1
    state = own["state"][..., None, :]
    everyone["plan"] = state[..., POSITION] + state[..., VELOCITY] * PLAN_STEP * np.arange(PLAN_POINTS)[:, None]
    others = (np.arange(world.team)[:, None] + np.arange(1, world.team)) % world.team
    own_part = _flat(world, own, np.ascontiguousarray(everyone[:, others]))[..., :OWN_SIZE]
    thrusts = world.drones["thrusts"] / world.nominals["max_rotor_thrust"][..., None]
    parts = np.concatenate([own_part, thrusts, world.drones["wind"] / 10], axis=-1, dtype=np.float32)
    return np.asarray(parts.clip(-LIMIT, LIMIT).reshape(len(world), -1))
