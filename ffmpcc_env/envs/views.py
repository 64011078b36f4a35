"""Views: a view defines an environment's observations and actions, and the environment does everything else.

`View` gives `Dict` spaces and `FlatView` gives `Box` spaces. `ffmpcc_agents` derives further views, which put a base
policy between the learner's actions and the world.
"""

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
from .flat import flat_size, to_control, to_control_calls
from .infos import least_gaps


class View:
    """The view with `Dict` observations and actions. The first two axes of its arrays are (worlds, drones).

    In every method, `world` is the environment's whole batch of worlds.
    """

    action_size = 4  # the numbers in one drone's control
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

    def observe_each(self, world: World) -> Any:
        """Return a sequence with one observation for each drone of the first world."""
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

    def least_gaps(self, world: World) -> Array:
        """Return the (2, worlds) least gaps (m) in the last step: between drones, then to obstacles."""
        return least_gaps(world)

    def describe(self) -> dict[str, Any]:
        """Return what a model that was trained on this view must know about the task in order to fly."""
        return {"task": "controller"}


class FlatView(View):
    """The view with `Box` spaces for RL, which `flat=True` selects. `envs.flat` defines its entries."""

    needs_briefing = False

    def observation_size(self, world: World) -> int:
        """Return the length of one drone's observation."""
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
        """Step and reset like `View.step_all`, and with several threads compute the observations as well.

        Each thread observes the worlds that it has just stepped, while their data is still in its processor's cache.
        """
        if threads_for(world.own.size, world.threads) == 1 or type(self).step is not FlatView.step:
            return super().step_all(world, actions, ended)
        flat, controls = observations.allocate_flat(world), np.empty(actions.controls.shape)
        first = partial(to_control_calls, actions.controls, world.compact.ranges, controls)
        then = partial(observations.flat_observation_calls, world, flat)
        terms = world.step(controls, *actions[1:], restart=True, first=first, then=then)
        self.observed = flat
        return terms


def view_for(flat: bool | View) -> View:
    """Return the view for the argument `flat`. A given view is copied, because it may keep state about its world."""
    if isinstance(flat, View):
        return copy.copy(flat)
    if flat not in (True, False, None):
        raise InputError(f"flat is True or False, but this is {repr(flat)[:60]}.")
    return FlatView() if flat else View()
