"""A view decides what an environment's observations and actions are. The environments do everything else."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from ..compiler import Array, Mask
from ..files.errors import InputError
from ..world.world import World, threads_for
from . import observations
from .actions import Actions
from .flat import converting, flat_size, to_control
from .infos import least_gaps


class View:
    """The `Dict` view. Arrays have (worlds, drones) in front."""

    action_size = 4
    hold = 1  # control periods in a step
    needs_briefing = True  # whether a policy must know the course in order to act on these observations
    observed: Any = None  # what `step_all` has observed on its way. Its caller clears it before the world changes.

    def observation_space(self, world: World, leading: tuple[int, ...] = ()) -> spaces.Space[Any]:
        return observations.observation_space(world, leading)

    def action_space(self, world: World, drone: int | None = None) -> spaces.Space[Any]:
        """One drone's, or by default a whole team's."""
        return observations.action_space(world, drone)

    def observe(self, world: World) -> Any:
        return observations.observe(world)

    def observe_each(self, world: World) -> Any:
        """One observation for each drone of the first world."""
        return observations.observe_each(world)

    def step(self, world: World, actions: Actions, after: Callable[[], None]) -> Array:
        """Step the world, call `after` each time, and return the reward terms."""
        terms = world.step(*actions)
        after()
        return terms

    def step_all(self, world: World, actions: Actions, ended: Mask) -> Array:
        """Step the flying worlds, and reset those that had `ended`."""
        terms = self.step(world, actions, lambda: None)
        if np.count_nonzero(ended):
            world.reset(ended)
        return terms

    def least_gaps(self, world: World) -> Array:
        """Return the (2, worlds) least separation and least clearance in the last step, in metres."""
        return least_gaps(world)

    def describe(self) -> dict[str, Any]:
        """What a model that was trained on this view needs in order to fly."""
        return {"task": "controller"}


class FlatView(View):
    """`Box` spaces for RL."""

    needs_briefing = False

    def observation_size(self, world: World) -> int:
        return flat_size(world.slots) + observations.flat_obstacles_size(world)

    def observation_space(self, world: World, leading: tuple[int, ...] = ()) -> spaces.Space[Any]:
        return observations.flat_box((*leading, self.observation_size(world)))

    def action_space(self, world: World, drone: int | None = None) -> spaces.Space[Any]:
        return spaces.Box(-1, 1, (world.team, self.action_size) if drone is None else (self.action_size,), np.float32)

    def observe(self, world: World) -> Any:
        return observations.observe_flat(world) if self.observed is None else self.observed

    def observe_each(self, world: World) -> Any:
        return self.observe(world)[0]

    def step(self, world: World, actions: Actions, after: Callable[[], None]) -> Array:
        return super().step(world, Actions(to_control(actions.controls, world.compact.ranges), *actions[1:]), after)

    def step_all(self, world: World, actions: Actions, ended: Mask) -> Array:
        """Each thread goes on to observe the worlds that it has stepped, while they are in its cache."""
        if threads_for(world.own.size, world.threads) == 1 or type(self).step is not FlatView.step:
            return super().step_all(world, actions, ended)
        flat, controls = observations.blank_flat(world), np.empty(actions.controls.shape)
        first = partial(converting, actions.controls, world.compact.ranges, controls)
        then = partial(observations.filling_flat, world, flat)
        terms = world.step(controls, *actions[1:], restart=True, first=first, then=then)
        self.observed = flat
        return terms


def view_for(flat: bool | View) -> View:
    """The view of one environment. A view may come to remember its world, so no two environments get the same."""
    if isinstance(flat, View):
        return copy.copy(flat)
    if flat not in (True, False, None):
        raise InputError(f"flat is True or False, but this is {repr(flat)[:60]}.")
    return FlatView() if flat else View()
