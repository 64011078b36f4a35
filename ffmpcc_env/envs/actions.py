"""Checking actions before the world sees them, so that a bad one changes nothing."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..compiler import Array, Indices, Mask, kernel
from ..core.schema import LARGE, PLAN_POINTS, agent_name
from ..files.errors import InputError, unknown_name
from ..world.radio.messages import NOW, ON_SCHEDULE
from ..world.records import Truth
from ..world.world import World

ACTION_KEYS = ("control", "plan", "broadcast")


class Actions(NamedTuple):
    """What `World.step` takes. Each has (worlds, drones) in front."""

    controls: Array
    plans: Array | None = None
    planned: Mask | None = None  # who has a plan
    broadcast_requests: Indices | None = None  # when to broadcast; None if all keep to the radio's schedule


def checked_numbers(values: Any, shape: tuple[int, ...], owner: str, part: str) -> Array:
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise InputError(f"{owner}: the {part} must be numbers of shape {shape}, but is {repr(values)[:60]}.")
    if array.shape != shape:
        raise InputError(f"{owner}: the {part} must have shape {shape}, but has {array.shape}.")
    return array


def action_parts(action: Any, owner: str) -> tuple[Any, Any, Any]:
    """An action's control, its plan or None, and its wish to broadcast or None. An array alone is a control."""
    if not isinstance(action, dict) and (isinstance(action, np.ndarray) or not isinstance(action, Mapping)):
        return action, None, None
    for key in action:
        if key not in ACTION_KEYS:
            raise InputError(f"{owner}: {unknown_name('key in the action', key, ACTION_KEYS)}")
    if "control" not in action:
        raise InputError(f"{owner}: the action has no 'control'.")
    return action["control"], action.get("plan"), action.get("broadcast")


def read_broadcast_requests(values: Any, shape: tuple[int, ...], owner: str) -> Indices:
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.asarray(None)
    if array.shape != shape or array.dtype.kind not in "biu" or ((array < ON_SCHEDULE) | (array > NOW)).any():
        what = f"booleans of shape {shape}" if shape else "True or False"
        raise InputError(f"{owner}: 'broadcast' must be {what}, but is {repr(values)[:60]}.")
    return array.astype(np.int64, order="C")


@kernel
def _count_large(values: Array) -> int:
    """NaN counts too. NumPy would take several times as long."""
    count = 0
    for index in range(len(values)):
        count += not abs(values[index]) <= LARGE
    return count


def _refuse_non_finite(values: Array, part: str) -> None:
    """`values` has (worlds, drones) in front."""
    if not np.isfinite(values).all():
        world, drone = np.argwhere(~np.isfinite(values))[0, :2]
        owner = agent_name(drone) + (f" of world {world}" if len(values) > 1 else "")
        raise InputError(f"{owner}: the {part} holds NaN or infinity.")


def _checked(controls: Array, plans: Array | None, planned: Mask | None, broadcast_requests: Indices | None) -> Actions:
    if _count_large(controls.ravel()):
        _refuse_non_finite(controls, "control")
    if plans is not None and _count_large(plans.ravel()):
        _refuse_non_finite(plans, "plan")
        plans = plans.clip(-LARGE, LARGE)
    return Actions(controls, plans, planned, broadcast_requests)


def read_team_actions(actions: Any, agents: list[str], size: int = 4) -> Actions:
    """One world's, from an action for each agent."""
    if not isinstance(actions, (dict, Mapping)):
        raise InputError(
            f"step takes a dictionary with an action for each of {agents}, not a {type(actions).__name__}."
        )
    for agent in actions:
        if agent not in agents:
            raise unknown_name("agent", agent, agents)
    team = len(agents)
    controls, plans, planned, broadcast_requests = np.empty((1, team, size)), None, None, None
    for drone, agent in enumerate(agents):
        if agent not in actions:
            raise InputError(f"{agent}: its action is missing. Give every agent an action at every step.")
        control, plan, wish = action_parts(actions[agent], agent)
        controls[0, drone] = checked_numbers(control, (size,), agent, "control")
        if plan is not None:
            if plans is None or planned is None:
                plans, planned = np.zeros((1, team, PLAN_POINTS, 3)), np.zeros((1, team), bool)
            plans[0, drone], planned[0, drone] = checked_numbers(plan, (PLAN_POINTS, 3), agent, "plan"), True
        if wish is not None:
            broadcast_requests = np.full((1, team), ON_SCHEDULE) if broadcast_requests is None else broadcast_requests
            broadcast_requests[0, drone] = read_broadcast_requests(wish, (), agent)
    return _checked(controls, plans, planned, broadcast_requests)


@functools.lru_cache(maxsize=16)
def _everyone(shape: tuple[int, int]) -> Mask:
    """Nothing writes to it."""
    return np.ones(shape, bool)


def read_batch_actions(actions: Any, shape: tuple[int, int], size: int) -> Actions:
    """The same for all worlds, from arrays with (worlds, drones) in front."""
    control, plan, wish = action_parts(actions, "actions")
    controls = np.ascontiguousarray(checked_numbers(control, (*shape, size), "actions", "control"), float)
    plans = planned = None
    if plan is not None:
        planned = _everyone(shape)
        plans = np.ascontiguousarray(checked_numbers(plan, (*shape, PLAN_POINTS, 3), "actions", "plan"), float)
    broadcast_requests = None if wish is None else read_broadcast_requests(wish, shape, "actions")
    return _checked(controls, plans, planned, broadcast_requests)


# A user's own forces on the drones.

Forces = Callable[[Truth], Any]


class ForceHook:
    """Asks the user's function, with the truth as their environment gives it, and checks the answer."""

    def __init__(self, function: Forces, batched: bool) -> None:
        if not callable(function):
            raise InputError(f"forces must be a function from the truth to newtons, but is {repr(function)[:60]}.")
        self._function = function
        self._worlds: int | slice = slice(None) if batched else 0

    def __call__(self, world: World) -> Array:
        truth, owner = world.truth(self._worlds), f"forces={getattr(self._function, '__name__', '...')}"
        forces = checked_numbers(self._function(truth), truth.wind.shape, owner, "result")
        if not (np.abs(forces) < LARGE).all():
            raise InputError(f"{owner}: the result holds NaN, infinity or more than {LARGE:g} N.")
        return np.array(forces, float, order="C").reshape(*world.own.shape, 3)


def check_control(policy: Any, control: str) -> None:
    """Warn if a policy names the control modes that it flies in, and this is not among them."""
    modes = getattr(policy, "control_modes", None)
    if modes and control not in modes:
        warnings.warn(
            f"the policy flies in {' or '.join(modes)} control, but its actions are taken as {control} control. "
            f"Give control='{modes[0]}', or add '{control}' to its control_modes.",
            stacklevel=3,
        )
