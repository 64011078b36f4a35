"""The observations and their spaces: the `Dict` form, the two flat forms, and the state for a centralised critic.

The keys, shapes, types and bounds of the `Dict` form all come from the records `OwnObservation`, `Message` and
`Obstacle`. No field is listed here. An argument `world` is a `World`, which is a whole batch of worlds.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from ..compiler import Array, Indices
from ..core.records import Record, Records, Row, dtype_of, fields_of
from ..core.schema import (
    LARGE,
    MESSAGE,
    OWN_OBSERVATION,
    PLAN_POINTS,
    PLAN_STEP,
    POSITION,
    VELOCITY,
    Message,
    OwnObservation,
)
from ..core.threads import KernelCall
from ..obstacles.solids import OBSTACLE, OBSTACLE_SLOTS, Obstacle
from ..world.radio.learned import HEADER_KEYS
from ..world.sensors.obstacles import list_in_sight
from ..world.world import World
from .flat import (
    FLAT_LIMIT,
    FRAME_SIZE,
    NO_FRAMES,
    OBSTACLES_SIZE,
    OWN_SIZE,
    Floats,
    add_obstacles_in_sight,
    fill_rows,
    flatten,
)
from .messages import add_to_neighbours
from .path_view import PATH_SIZE, fill_path_rows

OWN_KEYS, MESSAGE_KEYS, OBSTACLE_KEYS = (tuple(each.names or ()) for each in (OWN_OBSERVATION, MESSAGE, OBSTACLE))
HIDDEN_SIZE = 7  # the critic's entries for what a drone cannot observe: 4 for its thrusts, and 3 for the wind


def _box(shape: tuple[int, ...], low: float = -LARGE, high: float = LARGE, dtype: Any = np.float64) -> spaces.Box:
    return spaces.Box(low, high, shape, dtype)


def flat_box(shape: tuple[int, ...]) -> spaces.Box:
    """Return the space of flat observations with the given shape."""
    return _box(shape, -FLAT_LIMIT, FLAT_LIMIT, np.float32)


def flat_obstacles_size(world: World) -> int:
    """Return the number of entries for obstacles at the end of a flat observation."""
    return OBSTACLES_SIZE if world.obstacle_tables else 0


def _field_spaces(record: type[Record], leading: tuple[int, ...], team: int) -> dict[str, Any]:
    """Return a `Box` for each field of a record, by name, with the axes `leading` in front of the field's own."""
    bounds_of_units, dtype, boxes = {"flag": (0, 1), "drone": (-1, team - 1)}, dtype_of(record), {}
    for name, field in fields_of(record).items():
        low, high = bounds_of_units.get(field.unit, (max(field.low, -LARGE), min(field.high, LARGE)))
        boxes[name] = _box((*leading, *field.shape), low, high, dtype[name].base)
    return boxes


def observation_space(world: World, leading: tuple[int, ...] = ()) -> spaces.Space[Any]:
    """Return the space of one drone's `Dict` observation, or of a batch of them with the shape `leading`."""
    # Gymnasium sorts the keys of a dictionary, but keeps the order of keyword arguments. Wrappers that flatten a space
    # follow that order, so a model that was trained through one depends on which of the two is used here.
    heard, (size, only) = _field_spaces(Message, (*leading, world.slots), world.team), world.message_format
    heard = {key: heard[key] for key in HEADER_KEYS} if only else heard
    neighbours = spaces.Dict(heard | ({"message": _box((*leading, world.slots, size))} if size else {}))
    space = spaces.Dict(**_field_spaces(OwnObservation, leading, world.team), neighbours=neighbours)
    if world.obstacle_tables:
        space["obstacles"] = spaces.Dict(**_field_spaces(Obstacle, (*leading, OBSTACLE_SLOTS), world.team))
    return space


def action_space(world: World, drone: int | None = None) -> spaces.Space[Any]:
    """Return the `Dict` space of one drone's action, or by default of a whole team's.

    Its bounds cover the control ranges of the vehicles in all the scenarios that are known in advance.
    """
    ranges = world.known_ranges()[:, slice(None) if drone is None else drone]
    low, high, leading = ranges["lowest"].min(axis=0), ranges["highest"].max(axis=0), ranges.shape[1:]
    space, (size, only) = spaces.Dict(control=spaces.Box(low, high, dtype=np.float64)), world.message_format
    if not only:
        space["plan"] = _box((*leading, PLAN_POINTS, 3))
    if size:
        space["message"] = _box((*leading, size))
    return space


def as_dictionary(
    own: Records[OwnObservation], inbox: Records[Message], obstacles: Records[Obstacle] | None = None
) -> dict[str, Any]:
    """Return records as a `Dict` observation whose arrays are views of them. Obstacles with no slots are left out."""
    views = {**{key: own[key] for key in OWN_KEYS}, "neighbours": {key: inbox[key] for key in MESSAGE_KEYS}}
    if obstacles is not None and obstacles.shape[-1]:
        views["obstacles"] = {key: obstacles[key] for key in OBSTACLE_KEYS}
    return views


def obstacles_in_sight(world: World, rows: Indices) -> Records[Obstacle]:
    """Return the (rows, slots) obstacles that some drones observe. Each entry of `rows` is world × drones + drone.

    In an environment without obstacles there are no slots.
    """
    lists = np.zeros((len(rows), OBSTACLE_SLOTS if world.obstacle_tables else 0), OBSTACLE)
    if world.obstacle_tables:
        list_in_sight(rows, world.flights, world.parameters, world.sensors, *world.obstacle_tables.tables, lists)
    return lists


def index_observation(batch: Any, index: Any) -> Any:
    """Return `array[index]` for every array of an observation, which may be a nested dictionary."""
    if isinstance(batch, Mapping):
        return {key: index_observation(value, index) for key, value in batch.items()}
    return batch[index]


def snapshot(records: Records[Row]) -> Records[Row]:
    """Return a copy of an array of records. `take` copies their bytes, which is faster than `copy`, field by field."""
    return records.take(np.arange(len(records)), axis=0)


def observe(world: World) -> dict[str, Any]:
    """Return every drone's `Dict` observation, as arrays whose first two axes are (worlds, drones)."""
    own, obstacles = snapshot(world.own), None
    if world.obstacle_tables:
        obstacles = obstacles_in_sight(world, np.arange(own.size)).reshape(*own.shape, -1)
    observations = as_dictionary(own, snapshot(world.channels.inbox), obstacles)
    if world.learned_messages:
        add_to_neighbours(observations["neighbours"], world, ...)
    return observations


def observe_each(world: World, index: int = 0) -> list[dict[str, Any]]:
    """Return a separate `Dict` observation for each drone of the world with this `index` in the batch."""
    own, inbox = world.own.take(index, axis=0), world.channels.inbox.take(index, axis=0)
    observations = []
    for drone in range(world.team):
        # The ellipsis makes a scalar field an array of shape (), as its space requires. Plain loops are used because
        # comprehensions take longer here.
        record, messages, observation, neighbours = own[drone, ...], inbox[drone], {}, {}
        for key in OWN_KEYS:
            observation[key] = record[key]
        for key in MESSAGE_KEYS:
            neighbours[key] = messages[key]
        observation["neighbours"] = neighbours
        observations.append(observation)
    if world.learned_messages:
        for drone, observation in enumerate(observations):
            add_to_neighbours(observation["neighbours"], world, (index, drone))
    if world.obstacle_tables:
        in_sight = obstacles_in_sight(world, index * world.team + np.arange(world.team))
        for observation, slots in zip(observations, in_sight, strict=True):
            observation["obstacles"] = {key: slots[key] for key in OBSTACLE_KEYS}
    return observations


def flat_observation_calls(world: World, flat: Floats, frames: Array, worlds: Indices) -> list[KernelCall]:
    """Return the kernel calls that write observations into `flat`, an array from `allocate_rows`.

    `world` is the whole batch, and `worlds` holds the indices of the worlds to observe. For `flat=True`, `frames` is
    `NO_FRAMES`. For `flat="path"` it has a row for each drone of the batch, which gets its path frame.
    """
    own, count = world.own, world.own.size
    rows, inbox = np.arange(count), world.lazy_channels.inbox.reshape(count, world.slots)
    chosen = rows if len(worlds) == len(world) else rows.reshape(own.shape).take(worlds, axis=0).ravel()
    (_, nominals, ranges, courses), observed = world.compact, (chosen, rows, own.reshape(count), inbox)
    if len(frames):
        tables = (courses, nominals, ranges)
        calls = [partial(fill_path_rows, *observed, False, *tables, flat.reshape(count, -1), frames)]
    else:
        calls = [partial(fill_rows, *observed, courses, ranges, flat.reshape(count, -1))]
    if obstacles := world.obstacle_tables:
        sensing = (world.flights, world.parameters, world.sensors, *obstacles.tables)
        near = (obstacles.near_lists, obstacles.near_numbers)
        calls.append(partial(add_obstacles_in_sight, worlds, flat, frames, own, *sensing, *near))
    return calls


def _true_obstacles(world: World, own: Records[OwnObservation], frames: Array) -> Floats:
    """Return the obstacles' flat entries as perfect sensors would give them, for drones in the true states `own`."""
    flat = np.zeros((*own.shape, flat_obstacles_size(world)), np.float32)
    if obstacles := world.obstacle_tables:
        noiseless, sensors = np.zeros_like(world.parameters), np.zeros_like(world.sensors)
        sensors["position"] = own["state"][..., POSITION]
        sensing = (world.flights, noiseless, sensors, *obstacles.tables, obstacles.near_lists, obstacles.near_numbers)
        add_obstacles_in_sight(np.arange(len(world)), flat, frames, own, *sensing)
    return flat


def critic_space(world: World, view_size: int) -> spaces.Box:
    """Return the space of one world's state for a critic, which holds `view_size` entries of each drone's view."""
    return flat_box((world.team * (view_size + HIDDEN_SIZE + flat_obstacles_size(world)),))


def _true_observations(world: World) -> Records[OwnObservation]:
    """Return the (worlds, drones) observations that drones with perfect sensors would have of themselves."""
    own = snapshot(world.own)
    own["state"], own["progress"] = world.drones["state"], world.drone_metrics["progress"]
    return own


def _joined_state(world: World, own: Records[OwnObservation], views: Floats, wind: Array, frames: Array) -> Floats:
    """Return the (worlds, entries) states for a critic: each drone's view, thrusts, `wind` and obstacles in turn."""
    thrusts = world.drones["thrusts"] / world.nominals["max_rotor_thrust"][..., None]
    parts = np.concatenate([views, thrusts, wind / 10, _true_obstacles(world, own, frames)], axis=-1, dtype=np.float32)
    return np.asarray(parts.clip(-FLAT_LIMIT, FLAT_LIMIT).reshape(len(world), -1))


def critic_state(world: World) -> Floats:
    """Return each world's true state for a centralised critic, as a scaled (worlds, entries) array.

    For each drone it holds the first `OWN_SIZE` entries of a flat observation as they would be with no noise and a
    perfect radio, the rotor thrusts divided by their limit, the wind in units of 10 m/s, and the entries for any
    obstacles.
    """
    own = _true_observations(world)
    everyone = np.zeros(own.shape, MESSAGE)
    everyone["id"], everyone["heard"] = np.arange(world.team), 1
    state = own["state"][..., None, :]
    everyone["plan"] = state[..., POSITION] + state[..., VELOCITY] * PLAN_STEP * np.arange(PLAN_POINTS)[:, None]
    others = (np.arange(world.team)[:, None] + np.arange(1, world.team)) % world.team
    inbox = np.ascontiguousarray(everyone[:, others]).reshape(own.size, world.team - 1)
    flat = flatten(np.arange(own.size), own.reshape(-1), inbox, world.courses, world.ranges, 0)
    return _joined_state(world, own, flat.reshape(*own.shape, -1)[..., :OWN_SIZE], world.drones["wind"], NO_FRAMES)


def path_critic_state(world: World) -> Floats:
    """Return what `critic_state` returns, with the entries of `flat="path"` and the wind in the path frame."""
    own = _true_observations(world)
    everyone = np.empty(own.shape, MESSAGE)  # one inbox for each world. The path view reads only the fields below.
    everyone["id"], everyone["heard"], everyone["age"] = np.arange(world.team), 1, 0.0
    everyone["state"], everyone["progress"] = own["state"], own["progress"]
    rows, flat, frames = (
        np.arange(own.size),
        np.empty((own.size, PATH_SIZE), np.float32),
        np.empty((own.size, FRAME_SIZE)),
    )
    _, nominals, ranges, courses = world.compact
    fill_path_rows(rows, rows, own.reshape(-1), everyone, True, courses, nominals, ranges, flat, frames)
    (x, y, z), (cosine, sine, _) = world.drones["wind"].reshape(-1, 3).T, frames.T
    wind = np.stack([cosine * x + sine * y, cosine * y - sine * x, z], axis=-1)
    return _joined_state(world, own, flat.reshape(*own.shape, -1), wind.reshape(*own.shape, 3), frames)
