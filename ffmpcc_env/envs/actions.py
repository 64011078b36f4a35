"""Check what users give to a step: actions and external forces. A bad input is refused before anything changes."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..compiler import Array, Indices, Mask, kernel
from ..core.schema import LARGE, PLAN_POINTS, agent_name
from ..files.errors import InputError, unknown_name
from ..world.radio.learned import NO_MESSAGES, MessageFormat
from ..world.radio.messages import NOW, ON_SCHEDULE
from ..world.records import Truth
from ..world.world import World
from .messages import split_actions

ACTION_KEYS = ("control", "plan", "broadcast", "message")


class Actions(NamedTuple):
    """A batch of checked actions, as `World.step` takes them. The first two axes of each array are (worlds, drones)."""

    controls: Array
    plans: Array | None = None
    planned: Mask | None = None  # which drones have a plan in `plans`
    broadcast_requests: Indices | None = None  # None if every drone keeps to the radio's schedule
    messages: Array | None = None  # None if no drone has given a learned message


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


def action_parts(action: Any, owner: str) -> tuple[Any, Any, Any, Any]:
    """Return an action's control, plan, broadcast request and message. All but the first may be None.

    A bare array is a control. `owner` says in an error whose action it is, such as "drone_0".
    """
    if not isinstance(action, dict) and (isinstance(action, np.ndarray) or not isinstance(action, Mapping)):
        return action, None, None, None
    for key in action:
        if key not in ACTION_KEYS:
            raise InputError(f"{owner}: {unknown_name('key in the action', key, ACTION_KEYS)}")
    if "control" not in action:
        raise InputError(f"{owner}: the action has no 'control'.")
    return action["control"], action.get("plan"), action.get("broadcast"), action.get("message")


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
    """Raise if a (worlds, drones, ...) array holds NaN or infinity. `part` names it, such as "control"."""
    if not np.isfinite(values).all():
        world, drone = np.argwhere(~np.isfinite(values))[0, :2]
        owner = agent_name(drone) + (f" of world {world}" if len(values) > 1 else "")
        raise InputError(f"{owner}: the {part} holds NaN or infinity.")


def _bounded(values: Array, part: str) -> Array:
    """Return a (worlds, drones, ...) array clipped to ±`LARGE`. Raise if this `part` of the actions is not finite."""
    if not _count_large(values.ravel()):
        return values
    _refuse_non_finite(values, part)
    return values.clip(-LARGE, LARGE)


def _checked(actions: Actions, message_format: MessageFormat, flat: bool) -> Actions:
    """Return the actions with their plans and messages bounded, or raise if they hold NaN or infinity.

    If they are `flat`, any messages are moved from the end of the controls to `messages`.
    """
    if _count_large(actions.controls.ravel()):
        if flat and message_format.message_size:
            _refuse_non_finite(actions.controls[..., -message_format.message_size :], "message")
        _refuse_non_finite(actions.controls, "control")
    if actions.plans is not None and (plans := _bounded(actions.plans, "plan")) is not actions.plans:
        actions = actions._replace(plans=plans)
    if not message_format.message_size:
        return actions
    if message_format.message_only and actions.plans is not None:
        warnings.warn("an action's plan is ignored: with message_only=True, no plan is sent.", stacklevel=4)
    if flat:
        controls, messages = split_actions(actions.controls, message_format.message_size)
        return actions._replace(controls=controls, messages=messages)
    return actions if actions.messages is None else actions._replace(messages=_bounded(actions.messages, "message"))


def read_message(values: Any, leading: tuple[int, ...], owner: str, message_size: int, flat: bool = False) -> Array:
    """Return an action's "message" entry as an array, or raise if it cannot be sent.

    `leading` is () for one drone, or (worlds, drones). `owner` says in an error whose action it is, such as "drone_0".
    """
    if not message_size:
        raise InputError(
            f"{owner}: the action has a 'message', but there is no room for one. Give the environment a message_size. "
            "For `fly` and `bench`, declare message_size as an attribute of the policy."
        )
    if flat:
        raise InputError(
            f"{owner}: in a flat view, the message is the last {message_size} entries of the flat action. Append it "
            "to the control, and leave out the key 'message'."
        )
    return checked_numbers(values, (*leading, message_size), owner, "message")


def _control_size_and_name(size: int, message_size: int, flat: bool) -> tuple[int, str]:
    """Return how many numbers are given as a control of `size` numbers, and what an error calls them."""
    if flat and message_size:
        return size + message_size, f"flat action ({size} numbers, and then a message of {message_size})"
    return size, "control"


def read_team_actions(
    actions: Any, agents: list[str], size: int = 4, message_format: MessageFormat = NO_MESSAGES, flat: bool = False
) -> Actions:
    """Return one world's `Actions` from a dictionary with an action for each agent.

    A control has `size` numbers. If the actions are `flat`, the message follows them. Otherwise it has a key.
    """
    if not isinstance(actions, (dict, Mapping)):
        raise InputError(
            f"step takes a dictionary with an action for each of {agents}, not a {type(actions).__name__}."
        )
    for agent in actions:
        if agent not in agents:
            raise unknown_name("agent", agent, agents)
    team, message_size = len(agents), message_format.message_size
    size, name = _control_size_and_name(size, message_size, flat)
    controls, plans, planned, broadcast_requests, messages = np.empty((1, team, size)), None, None, None, None
    for drone, agent in enumerate(agents):
        if agent not in actions:
            raise InputError(f"{agent}: its action is missing. Give every agent an action at every step.")
        control, plan, request, message = action_parts(actions[agent], agent)
        if message is not None:
            messages = np.zeros((1, team, message_size)) if messages is None else messages
            messages[0, drone] = read_message(message, (), agent, message_size, flat)
        controls[0, drone] = checked_numbers(control, (size,), agent, name)
        if plan is not None:
            if plans is None or planned is None:
                plans, planned = np.zeros((1, team, PLAN_POINTS, 3)), np.zeros((1, team), bool)
            plans[0, drone], planned[0, drone] = checked_numbers(plan, (PLAN_POINTS, 3), agent, "plan"), True
        if request is not None:
            broadcast_requests = np.full((1, team), ON_SCHEDULE) if broadcast_requests is None else broadcast_requests
            broadcast_requests[0, drone] = read_broadcast_requests(request, (), agent)
    return _checked(Actions(controls, plans, planned, broadcast_requests, messages), message_format, flat)


@functools.lru_cache(maxsize=16)
def _all_true(shape: tuple[int, int]) -> Mask:
    """Return a cached mask that is true everywhere. It is shared, so it must not be written to."""
    return np.ones(shape, bool)


def read_batch_actions(
    actions: Any, shape: tuple[int, int], size: int, message_format: MessageFormat = NO_MESSAGES, flat: bool = False
) -> Actions:
    """Return the `Actions` of all worlds from arrays. `shape` is (worlds, drones). See `read_team_actions`."""
    control, plan, request, message = action_parts(actions, "actions")
    plans = planned = messages = None
    if message is not None:
        messages = read_message(message, shape, "actions", message_format.message_size, flat)
        messages = np.ascontiguousarray(messages, float)
    size, name = _control_size_and_name(size, message_format.message_size, flat)
    controls = np.ascontiguousarray(checked_numbers(control, (*shape, size), "actions", name), float)
    if plan is not None:
        planned = _all_true(shape)
        plans = np.ascontiguousarray(checked_numbers(plan, (*shape, PLAN_POINTS, 3), "actions", "plan"), float)
    broadcast_requests = None if request is None else read_broadcast_requests(request, shape, "actions")
    return _checked(Actions(controls, plans, planned, broadcast_requests, messages), message_format, flat)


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


def declared_format(policy: Any) -> MessageFormat:
    """Return the format that a policy asks for with its attributes `message_size` and `message_only`, if it has any."""
    return MessageFormat.checked(getattr(policy, "message_size", 0), getattr(policy, "message_only", False))


def check_messages(policy: Any, given: MessageFormat) -> None:
    """Raise if a policy declares a `message_size`, and its environment has `given` it another format."""
    if (wanted := declared_format(policy)).message_size and wanted != given:
        raise InputError(
            f"the policy is made for {wanted}, but the environment has {given}. Make the environment with {wanted}."
        )
