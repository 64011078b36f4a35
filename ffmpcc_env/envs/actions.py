"""Check what users give to a step: actions and external forces. A bad input is refused before anything changes."""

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
    """A batch of checked actions, as `World.step` takes them. The first two axes of each array are (worlds, drones)."""

    controls: Array
    plans: Array | None = None
    planned: Mask | None = None  # which drones have a plan in `plans`
    broadcast_requests: Indices | None = None  # None if every drone keeps to the radio's schedule


def checked_numbers(values: Any, shape: tuple[int, ...], owner: str, part: str) -> Array:
    """Return `values` as a numeric array of this shape, or raise an `InputError`.

    The error names the `owner` of the values, such as "drone_0", and what they are: the `part`, such as "control".
    """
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
    """Return an action's control, plan and broadcast request, the last two possibly None. A bare array is a control.

    `owner` says in an error whose action it is, such as "drone_0".
    """
    if not isinstance(action, dict) and (isinstance(action, np.ndarray) or not isinstance(action, Mapping)):
        return action, None, None
    for key in action:
        if key not in ACTION_KEYS:
            raise InputError(f"{owner}: {unknown_name('key in the action', key, ACTION_KEYS)}")
    if "control" not in action:
        raise InputError(f"{owner}: the action has no 'control'.")
    return action["control"], action.get("plan"), action.get("broadcast")


def read_broadcast_requests(values: Any, shape: tuple[int, ...], owner: str) -> Indices:
    """Return an action's "broadcast" entry as an array of `ON_SCHEDULE`, `NEVER` (False) and `NOW` (True).

    `shape` is () for one drone, or (worlds, drones). `owner` says in an error whose action it is, such as "drone_0".
    """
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
    """Return how many values are NaN or larger in size than `LARGE`. NumPy would take several times as long."""
    count = 0
    for index in range(len(values)):
        count += not abs(values[index]) <= LARGE
    return count


def _refuse_non_finite(values: Array, part: str) -> None:
    """Raise if a (worlds, drones, ...) array holds NaN or infinity. `part` names it: "control" or "plan"."""
    if not np.isfinite(values).all():
        world, drone = np.argwhere(~np.isfinite(values))[0, :2]
        owner = agent_name(drone) + (f" of world {world}" if len(values) > 1 else "")
        raise InputError(f"{owner}: the {part} holds NaN or infinity.")


def _checked(controls: Array, plans: Array | None, planned: Mask | None, broadcast_requests: Indices | None) -> Actions:
    """Return the arrays as `Actions`, with the plans clipped to ±`LARGE`. Raise if they hold NaN or infinity."""
    if _count_large(controls.ravel()):
        _refuse_non_finite(controls, "control")
    if plans is not None and _count_large(plans.ravel()):
        _refuse_non_finite(plans, "plan")
        plans = plans.clip(-LARGE, LARGE)
    return Actions(controls, plans, planned, broadcast_requests)


def read_team_actions(actions: Any, agents: list[str], size: int = 4) -> Actions:
    """Return one world's `Actions` from a dictionary with an action for each agent. A control has `size` numbers."""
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
        control, plan, request = action_parts(actions[agent], agent)
        controls[0, drone] = checked_numbers(control, (size,), agent, "control")
        if plan is not None:
            if plans is None or planned is None:
                plans, planned = np.zeros((1, team, PLAN_POINTS, 3)), np.zeros((1, team), bool)
            plans[0, drone], planned[0, drone] = checked_numbers(plan, (PLAN_POINTS, 3), agent, "plan"), True
        if request is not None:
            broadcast_requests = np.full((1, team), ON_SCHEDULE) if broadcast_requests is None else broadcast_requests
            broadcast_requests[0, drone] = read_broadcast_requests(request, (), agent)
    return _checked(controls, plans, planned, broadcast_requests)


@functools.lru_cache(maxsize=16)
def _all_true(shape: tuple[int, int]) -> Mask:
    """Return a cached mask that is true everywhere. It is shared, so it must not be written to."""
    return np.ones(shape, bool)


def read_batch_actions(actions: Any, shape: tuple[int, int], size: int) -> Actions:
    """Return the `Actions` of all worlds from arrays. `shape` is (worlds, drones), and a control has `size` numbers."""
    control, plan, request = action_parts(actions, "actions")
    controls = np.ascontiguousarray(checked_numbers(control, (*shape, size), "actions", "control"), float)
    plans = planned = None
    if plan is not None:
        planned = _all_true(shape)
        plans = np.ascontiguousarray(checked_numbers(plan, (*shape, PLAN_POINTS, 3), "actions", "plan"), float)
    broadcast_requests = None if request is None else read_broadcast_requests(request, shape, "actions")
    return _checked(controls, plans, planned, broadcast_requests)


Forces = Callable[[Truth], Any]  # a user's function that returns a force on each drone (N, world frame)


class ForceHook:
    """Adapts a user's `Forces` function to `World.forces`, and checks what the function returns.

    The function gets the truth of all worlds if `batched`, and otherwise that of the only world.
    """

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
    """Warn if a policy declares its `control_modes`, and the environment's mode is not among them."""
    modes = getattr(policy, "control_modes", None)
    if modes and control not in modes:
        warnings.warn(
            f"the policy flies in {' or '.join(modes)} control, but its actions are taken as {control} control. "
            f"Give control='{modes[0]}', or add '{control}' to its control_modes.",
            stacklevel=3,
        )
