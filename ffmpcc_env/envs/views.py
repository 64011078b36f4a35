"""A view decides what an environment's observations and actions are. The environments do everything else."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from ..compiling import Array, Mask
from ..world.world import World
from . import observations
from .flat import flat_size, to_control


class View:
    """The `Dict` view. Arrays have (worlds, drones) in front."""

    action_size = 4

    def observation_space(self, world: World, leading: tuple[int, ...] = ()) -> spaces.Space[Any]:
        return observations.observation_space(world, leading)

    def action_space(self, world: World, leading: tuple[int, ...] = ()) -> spaces.Space[Any]:
        return observations.action_space(world, leading)

    def observe(self, world: World) -> Any:
        return observations.observe(world)

    def observe_each(self, world: World) -> Any:
        """One observation for each drone of the first world."""
        return observations.observe_each(world)

    def step(self, world: World, actions: Array, plans: Array, planned: Mask, after: Callable[[], None]) -> Array:
        """Step the world, call `after` each time, and return the reward terms."""
        terms = world.step(actions, plans, planned)
        after()
        return terms


class FlatView(View):
    """`Box` spaces for RL."""

    def observation_size(self, world: World) -> int:
        return flat_size(world.slots)

    def observation_space(self, world: World, leading: tuple[int, ...] = ()) -> spaces.Space[Any]:
        return observations.flat_box((*leading, self.observation_size(world)))

    def action_space(self, world: World, leading: tuple[int, ...] = ()) -> spaces.Space[Any]:
        return spaces.Box(-1, 1, (*leading, self.action_size), np.float32)

    def observe(self, world: World) -> Any:
        return observations.observe_flat(world)

    def observe_each(self, world: World) -> Any:
        return self.observe(world)[0]

    def step(self, world: World, actions: Array, plans: Array, planned: Mask, after: Callable[[], None]) -> Array:
        return super().step(world, to_control(actions, world.ranges), plans, planned, after)

    def describe(self) -> dict[str, Any]:
        """What a model that was trained on this view needs in order to fly."""
        return {"task": "controller"}


def view_for(flat: bool | View) -> View:
    return flat if isinstance(flat, View) else FlatView() if flat else View()
