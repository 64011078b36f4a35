"""What the environments show: the spaces, and the world's records as members of them."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from ..compiler import Indices
from ..core.records import Records, Row
from ..core.schema import (
    LARGE,
    MESSAGE,
    OWN_OBSERVATION,
    PLAN_POINTS,
    PLAN_STEP,
    POSITION,
    STATE_SIZE,
    VELOCITY,
    Message,
    OwnObservation,
)
from ..core.threads import KernelCall
from ..obstacles.solids import MAX_OBSTACLES, OBSTACLE, OBSTACLE_SLOTS, Kind, Obstacle
from ..world.sensors.obstacles import list_in_sight
from ..world.world import World, share
from .flat import FLAT_LIMIT, OBSTACLES_SIZE, OWN_SIZE, Floats, add_in_sight, blank_rows, fill_rows, flatten

OWN_KEYS, MESSAGE_KEYS, OBSTACLE_KEYS = (tuple(each.names or ()) for each in (OWN_OBSERVATION, MESSAGE, OBSTACLE))
CRITIC_SIZE = OWN_SIZE + 7  # for each drone, before its obstacles


def _box(shape: tuple[int, ...], low: float = -LARGE, high: float = LARGE, dtype: Any = np.float64) -> spaces.Box:
    return spaces.Box(low, high, shape, dtype)


def flat_box(shape: tuple[int, ...]) -> spaces.Box:
    return _box(shape, -FLAT_LIMIT, FLAT_LIMIT, np.float32)


def flat_obstacles_size(world: World) -> int:
    """At the end of a flat observation."""
    return OBSTACLES_SIZE if world.obstacle_tables else 0


def _obstacles_space(slots: tuple[int, ...]) -> spaces.Space[Any]:
    return spaces.Dict(
        kind=_box(slots, 0, max(Kind).value, np.int64),
        id=_box(slots, -1, MAX_OBSTACLES - 1, np.int64),
        mapped=_box(slots, 0, 1, np.int64),
        position=_box((*slots, 3)),
        size=_box((*slots, 3), 0),
        yaw=_box(slots),
    )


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
    space = spaces.Dict(
        time=_box(leading, 0),
        state=_box((*leading, STATE_SIZE)),
        progress=_box(leading, 0),
        control=_box((*leading, 4)),
        thrust_limit=_box(leading, 0),
        neighbours=spaces.Dict(neighbours),
    )
    if world.obstacle_tables:
        space["obstacles"] = _obstacles_space((*leading, OBSTACLE_SLOTS))
    return space


def action_space(world: World, drone: int | None = None) -> spaces.Space[Any]:
    """The space of one drone's action, or of a whole team's. It spans the ranges of all the known vehicles."""
    ranges = world.known_ranges()[:, slice(None) if drone is None else drone]
    low, high, leading = ranges["lowest"].min(axis=0), ranges["highest"].max(axis=0), ranges.shape[1:]
    return spaces.Dict(control=spaces.Box(low, high, dtype=np.float64), plan=_box((*leading, PLAN_POINTS, 3)))


def as_dictionary(
    own: Records[OwnObservation], inbox: Records[Message], obstacles: Records[Obstacle] | None = None
) -> dict[str, Any]:
    """Views of the records, by key. Obstacles with no slots are left out."""
    views = {**{key: own[key] for key in OWN_KEYS}, "neighbours": {key: inbox[key] for key in MESSAGE_KEYS}}
    if obstacles is not None and obstacles.shape[-1]:
        views["obstacles"] = {key: obstacles[key] for key in OBSTACLE_KEYS}
    return views


def obstacles_in_sight(world: World, rows: Indices) -> Records[Obstacle]:
    """The (rows, slots) that some drones observe. An environment without obstacles has no slots."""
    lists = np.zeros((len(rows), OBSTACLE_SLOTS if world.obstacle_tables else 0), OBSTACLE)
    if world.obstacle_tables:
        list_in_sight(rows, world.flights, world.parameters, world.sensors, *world.obstacle_tables.tables, lists)
    return lists


def index_observation(batch: Any, index: Any) -> Any:
    """Index every array of an observation."""
    return (
        {key: index_observation(value, index) for key, value in batch.items()}
        if isinstance(batch, Mapping)
        else batch[index]
    )


def snapshot(records: Records[Row]) -> Records[Row]:
    """A copy. NumPy copies records field by field, but `take` copies their bytes, which is faster."""
    return records.take(np.arange(len(records)), axis=0)


def observe(world: World) -> dict[str, Any]:
    """Every drone's `Dict` observation, with (worlds, drones) in front."""
    own = snapshot(world.own)
    obstacles = (
        obstacles_in_sight(world, np.arange(own.size)).reshape(*own.shape, -1) if world.obstacle_tables else None
    )
    return as_dictionary(own, snapshot(world.channels.inbox), obstacles)


def observe_each(world: World, index: int = 0) -> list[dict[str, Any]]:
    """The `Dict` observation of each drone of one world."""
    own, inbox = world.own.take(index, axis=0), world.channels.inbox.take(index, axis=0)
    time, state, progress, control, thrust_limit = map(own.__getitem__, OWN_KEYS)
    ids, heard, ages, states, progresses, plans = map(inbox.__getitem__, MESSAGE_KEYS)
    each = [
        {
            "time": time[drone, ...],
            "state": state[drone],
            "progress": progress[drone, ...],
            "control": control[drone],
            "thrust_limit": thrust_limit[drone, ...],
            "neighbours": {
                "id": ids[drone],
                "heard": heard[drone],
                "age": ages[drone],
                "state": states[drone],
                "progress": progresses[drone],
                "plan": plans[drone],
            },
        }
        for drone in range(world.team)
    ]
    if world.obstacle_tables:
        for seen, slots in zip(
            each, obstacles_in_sight(world, index * world.team + np.arange(world.team)), strict=True
        ):
            seen["obstacles"] = {key: slots[key] for key in OBSTACLE_KEYS}
    return each


def filling_flat(world: World, flat: Floats, worlds: Indices) -> list[KernelCall]:
    """The calls that write some worlds' rows of `blank_flat`."""
    own, count = world.own, world.own.size
    rows, inbox = np.arange(count), world.brief_channels.inbox.reshape(count, world.slots)
    chosen = rows if len(worlds) == len(world) else rows.reshape(own.shape).take(worlds, axis=0).ravel()
    tables = (own.reshape(count), inbox, world.compact.courses, world.compact.ranges)
    calls = [partial(fill_rows, chosen, rows, *tables, flat.reshape(count, -1))]
    if obstacle_tables := world.obstacle_tables:
        sensing = (
            world.flights,
            world.parameters,
            world.sensors,
            *obstacle_tables.tables,
            obstacle_tables.known,
            obstacle_tables.near,
        )
        calls.append(partial(add_in_sight, worlds, flat, own, *sensing))
    return calls


def blank_flat(world: World) -> Floats:
    return blank_rows(world.own.shape, world.slots, flat_obstacles_size(world))


def observe_flat(world: World) -> Floats:
    """Every drone's flat observation, (worlds, drones, entries)."""
    flat = blank_flat(world)
    share(filling_flat(world, flat, np.arange(len(world))), len(world), world.team, world.threads)
    return flat


def _true_obstacles(world: World, own: Records[OwnObservation]) -> Floats:
    """Their flat entries as perfect sensors would give them, for drones in their true states."""
    flat = np.zeros((*own.shape, flat_obstacles_size(world)), np.float32)
    if obstacle_tables := world.obstacle_tables:
        noiseless, sensors = np.zeros_like(world.parameters), np.zeros_like(world.sensors)
        sensors["position"] = own["state"][..., POSITION]
        sensing = (
            world.flights,
            noiseless,
            sensors,
            *obstacle_tables.tables,
            obstacle_tables.known,
            obstacle_tables.near,
        )
        add_in_sight(np.arange(len(world)), flat, own, *sensing)
    return flat


def critic_space(world: World) -> spaces.Box:
    return flat_box((world.team * (CRITIC_SIZE + flat_obstacles_size(world)),))


def critic_state(world: World) -> Floats:
    """The truth, (worlds, entries): for each drone the first part of a flat observation as it would be with no
    noise and a perfect radio, then its rotor thrusts over their limit, its wind over 10 m/s, and any obstacles."""
    own = snapshot(world.own)
    own["state"], own["progress"] = world.drones["state"], world.drone_metrics["progress"]
    everyone = np.zeros(own.shape, MESSAGE)
    everyone["id"], everyone["heard"] = np.arange(world.team), 1
    state = own["state"][..., None, :]
    everyone["plan"] = state[..., POSITION] + state[..., VELOCITY] * PLAN_STEP * np.arange(PLAN_POINTS)[:, None]
    others = (np.arange(world.team)[:, None] + np.arange(1, world.team)) % world.team
    inbox = np.ascontiguousarray(everyone[:, others]).reshape(own.size, world.team - 1)
    flat = flatten(np.arange(own.size), own.reshape(-1), inbox, world.courses, world.ranges, 0)
    own_part = flat.reshape(*own.shape, -1)[..., :OWN_SIZE]
    thrusts = world.drones["thrusts"] / world.nominals["max_rotor_thrust"][..., None]
    each = [own_part, thrusts, world.drones["wind"] / 10, _true_obstacles(world, own)]
    parts = np.concatenate(each, axis=-1, dtype=np.float32)
    return np.asarray(parts.clip(-FLAT_LIMIT, FLAT_LIMIT).reshape(len(world), -1))
