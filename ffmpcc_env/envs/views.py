"""Views: a view defines an environment's observations and actions, and the environment does everything else.

`View` gives `Dict` spaces, and `FlatView` and `PathView` give `Box` spaces. `ffmpcc_agents` derives further views,
which put a base policy between the learner's actions and the world.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from ..compiler import Array, Indices, Mask
from ..core.threads import KernelCall
from ..files.errors import InputError
from ..world.world import World, run_shared, threads_for
from . import observations
from .actions import Actions
from .flat import (
    FRAME_SIZE,
    NO_FRAMES,
    OWN_SIZE,
    Floats,
    allocate_rows,
    flat_size,
    to_actions,
    to_control,
    to_control_calls,
)
from .infos import least_gaps
from .messages import ReceivedMessages, append_messages, message_entries
from .path_view import PATH_SIZE, convert_in_frames, converted_in_frames


class View:
    """The view with `Dict` observations and actions. The first two axes of its arrays are (worlds, drones).

    In every method, `world` is the environment's whole batch of worlds.
    """

    action_size = 4  # the numbers in one drone's control
    is_flat = False  # whether an action is one vector, which ends with any learned message
    hold = 1  # the control periods in one step of the environment
    needs_briefing = True  # whether a policy must know the course in order to act on these observations
    observed: Any = None  # observations that `step_all` has already computed. Its caller must clear them.

    def observation_space(self, world: World, leading: tuple[int, ...] = ()) -> spaces.Space[Any]:
        """Return the space of one drone's observation, or of a batch of them with the shape `leading`."""
        return observations.observation_space(world, leading)

    def action_space(self, world: World, drone: int | None = None) -> spaces.Space[Any]:
        """Return the space of one drone's action, or by default of a whole team's."""
        return observations.action_space(world, drone)

    def observe(self, world: World) -> Any:
        """Return the observations of every drone of every world."""
        return observations.observe(world)

    def with_messages(self, world: World, observed: Any) -> Any:
        """Return the result of `observe` with any learned messages. `Dict` observations hold them already."""
        return observed

    def observe_each(self, world: World) -> Any:
        """Return a sequence with one observation, with any messages, for each drone of the first world."""
        return observations.observe_each(world)

    def step(self, world: World, actions: Actions, after: Callable[[], None]) -> Array:
        """Do one step of the environment, and return its (worlds, drones, terms) reward terms.

        `after` is called at the end of each control period, so that the environment can record or draw it.
        """
        terms = world.step(*actions)
        after()
        return terms

    def step_all(self, world: World, actions: Actions, ended: Mask) -> Array:
        """Step the flying worlds, reset the worlds that had `ended` before, and return the reward terms."""
        terms = self.step(world, actions, lambda: None)
        if np.count_nonzero(ended):
            world.reset(ended)
        return terms

    def state_space(self, world: World) -> spaces.Box:
        """Return the space of one row of `state`."""
        return observations.critic_space(world, OWN_SIZE)

    def state(self, world: World) -> Floats:
        """Return each world's true state for a centralised critic, as a scaled (worlds, entries) array."""
        return observations.critic_state(world)

    def least_gaps(self, world: World) -> Array:
        """Return the (2, worlds) least gaps (m) in the last step: between drones, then to obstacles."""
        return least_gaps(world)

    def describe(self) -> dict[str, Any]:
        """Return what a model that was trained on this view must know about the task in order to fly."""
        return {"task": "controller"}


class FlatView(View):
    """The view with `Box` spaces for RL, which `flat=True` selects. `envs.flat` defines its entries."""

    is_flat, needs_briefing = True, False
    pools_messages = False  # whether the neighbours' learned messages are pooled, or each has entries of its own
    frames: Array = NO_FRAMES  # the frames of the last observations, if they are not the drones' body frames

    def size_without_obstacles(self, world: World) -> int:
        """Return the length of one drone's observation before the obstacles' entries."""
        return flat_size(world.slots)

    def observation_size(self, world: World) -> int:
        """Return the length of one drone's observation, without any learned messages."""
        return self.size_without_obstacles(world) + observations.flat_obstacles_size(world)

    def observation_space(self, world: World, leading: tuple[int, ...] = ()) -> spaces.Space[Any]:
        messages = message_entries(world.message_format.message_size, world.slots, pooled=self.pools_messages)
        return observations.flat_box((*leading, self.observation_size(world) + messages))

    def action_space(self, world: World, drone: int | None = None) -> spaces.Space[Any]:
        size = self.action_size + world.message_format.message_size
        return spaces.Box(-1, 1, (world.team, size) if drone is None else (size,), np.float32)

    def observe(self, world: World) -> Any:
        if self.observed is not None:
            return self.observed
        flat = self._allocate(world)
        calls = observations.flat_observation_calls(world, flat, self.frames, np.arange(len(world)))
        run_shared(calls, len(world), world.team, world.threads)
        return flat

    def with_messages(self, world: World, observed: Any) -> Any:
        if not world.learned_messages:
            return observed
        return append_messages(observed, ReceivedMessages.of(world), pooled=self.pools_messages)

    def observe_each(self, world: World) -> Any:
        return self.with_messages(world, self.observe(world))[0]

    def to_controls(self, world: World, actions: Array) -> Array:
        """Return the controls for (worlds, drones, 4) actions that answer the last observations."""
        return to_control(actions, world.compact.ranges)

    def to_actions(self, world: World, controls: Array) -> Array:
        """Return the actions for (worlds, drones, 4) controls: the inverse of `to_controls`."""
        return to_actions(controls, world.compact.ranges)

    def step(self, world: World, actions: Actions, after: Callable[[], None]) -> Array:
        return super().step(world, Actions(self.to_controls(world, actions.controls), *actions[1:]), after)

    def step_all(self, world: World, actions: Actions, ended: Mask) -> Array:
        """Step and reset like `View.step_all`, and with several threads compute the observations as well.

        Each thread observes the worlds that it has just stepped, while their data is still in its processor's cache.
        """
        if threads_for(world.own.size, world.threads) == 1 or type(self).step is not FlatView.step:
            return super().step_all(world, actions, ended)
        flat, controls = self._allocate(world), np.empty(actions.controls.shape)
        first = partial(self._control_calls, world, actions.controls, controls)
        then = partial(observations.flat_observation_calls, world, flat, self.frames)
        terms = world.step(controls, *actions[1:], restart=True, first=first, then=then)
        self.observed = flat
        return terms

    def _allocate(self, world: World) -> Floats:
        """Return a (worlds, drones, entries) array for the observations, which is not filled in yet."""
        size, padding = self.size_without_obstacles(world), observations.flat_obstacles_size(world)
        return allocate_rows(world.own.shape, size, padding)

    def _control_calls(self, world: World, actions: Array, controls: Array, worlds: Indices) -> list[KernelCall]:
        """Return the kernel calls that write the listed worlds' rows of `to_controls` into `controls`."""
        return to_control_calls(actions, world.compact.ranges, controls, worlds)


class PathView(FlatView):
    """The view with `Box` spaces in the path frame, which `flat="path"` selects. `envs.path_view` defines its entries.

    An action is in the frame of the observation that it answers, so `observe` keeps the frames for the next `step`.
    """

    pools_messages = True

    def size_without_obstacles(self, world: World) -> int:
        return PATH_SIZE

    def to_controls(self, world: World, actions: Array) -> Array:
        return converted_in_frames(actions, world.compact.ranges, world.mode, self.frames, are_actions=True)

    def to_actions(self, world: World, controls: Array) -> Array:
        return converted_in_frames(controls, world.compact.ranges, world.mode, self.frames, are_actions=False)

    def state_space(self, world: World) -> spaces.Box:
        return observations.critic_space(world, PATH_SIZE)

    def state(self, world: World) -> Floats:
        return observations.path_critic_state(world)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"flat": "path"}

    def _allocate(self, world: World) -> Floats:
        if not len(self.frames):
            self.frames = np.zeros((world.own.size, FRAME_SIZE))
        return super()._allocate(world)

    def _control_calls(self, world: World, actions: Array, controls: Array, worlds: Indices) -> list[KernelCall]:
        tables = (world.compact.ranges, int(world.mode), self.frames.reshape(*world.own.shape, FRAME_SIZE))
        return [partial(convert_in_frames, worlds, actions, *tables, True, controls)]


def is_path(flat: Any) -> bool:
    """Return whether the argument `flat` is "path". Raise unless it is that, True, False or None."""
    if not isinstance(flat, str) and flat in (True, False, None):
        return False
    if not (isinstance(flat, str) and flat == "path"):
        raise InputError(f'flat is True, False or "path", but this is {repr(flat)[:60]}.')
    return True


def view_for(flat: bool | str | View) -> View:
    """Return the view for the argument `flat`. A given view is copied, because it may keep state about its world."""
    if isinstance(flat, View):
        return copy.copy(flat)
    if is_path(flat):
        return PathView()
    return FlatView() if flat else View()
