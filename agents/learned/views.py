"""The views in which a policy flies underneath the learner: gain tuning, and residual control."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ffmpcc_env import InputError
from ffmpcc_env.internal import (
    OWN_SIZE,
    Actions,
    Array,
    FlatView,
    Mask,
    World,
    obstacle_entries,
    to_actions,
    to_control,
)

from ..baselines.named import MPC_NAMES
from ..policy.stepping import seen_in
from .crew import Crew


class OwnView(FlatView):
    """The flat view without its entries for each neighbour, so that one network suits a team of any size."""

    def observation_size(self, world: World) -> int:
        return int(OWN_SIZE) + obstacle_entries(world)

    def observe(self, world: World) -> Any:
        flat, obstacles = super().observe(world), obstacle_entries(world)
        own = flat[..., :OWN_SIZE]
        return np.concatenate([own, flat[..., -obstacles:]], axis=-1) if obstacles else own


class Underneath(FlatView):
    """`name` is the policy's, if it is one that ships and was given by that name."""

    def __init__(self, policy: Any, name: str | None) -> None:
        self.policy, self._name = policy, name
        self._crew: Crew | None = None

    def crew(self, world: World) -> Crew:
        self._crew = self._crew or Crew(self.policy, world)
        return self._crew

    def describe(self) -> dict[str, Any]:
        return {"base": self._name}

    def _ignore_plans(self, planned: Mask | None) -> None:
        if planned is not None and planned.any():
            warnings.warn("an action's plan is ignored: the policy underneath broadcasts its own.", stacklevel=4)


class GainView(Underneath):
    _earlier_gaps: Array | float = np.inf  # the least in the last step's control periods, but for its final one

    def __init__(self, policy: Any, name: str | None, hold: int) -> None:
        super().__init__(policy, name)
        if not hasattr(self.policy, "set_gain_actions") or self.policy.options.tuner is not None:
            raise InputError(f"gains can be tuned only on an MPC policy that has no tuner yet: {', '.join(MPC_NAMES)}.")
        if not isinstance(hold, int) or hold < 1:
            raise InputError(f"hold is the number of steps for which gains are kept, from 1 up, but is {hold!r}.")
        self.action_size, self.hold = len(self.policy.gains), hold

    def observation_size(self, world: World) -> int:
        from ..mpc.tuning import FEATURES

        return FEATURES

    def observe(self, world: World) -> Any:
        policy = self.crew(world).policy
        features = policy.tuner_features(policy.follow(seen_in(world, np.ones(len(world), bool))))
        return features.reshape(*world.own.shape, -1)

    def step(self, world: World, actions: Actions, after: Callable[[], None]) -> Array:
        crew, terms = self.crew(world), np.zeros((*world.own.shape, len(world.weights)))
        self._ignore_plans(actions.planned)
        crew.policy.set_gain_actions(slice(None), actions.controls.reshape(-1, self.action_size))
        self._earlier_gaps = np.inf
        for period in range(self.hold):
            if world.flying.any():
                if period:
                    self._earlier_gaps = np.minimum(self._earlier_gaps, super().least_gaps(world))
                crew.act(world)
                terms += world.step(*crew.actions(actions))
                after()
        return terms

    def least_gaps(self, world: World) -> Array:
        last = super().least_gaps(world)
        return np.where(world.flights["step"] > 0, np.minimum(self._earlier_gaps, last), last)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"task": "tuner", "hold": self.hold, "gains": self.policy.gains}


class ResidualView(Underneath):
    def __init__(self, policy: Any, name: str | None, scale: float) -> None:
        super().__init__(policy, name)
        if not 0 < scale <= 2:
            raise InputError(
                f"scale is the part of the control's range that the action spans, up to 2, but is {scale!r}."
            )
        self._scale = scale

    def observation_size(self, world: World) -> int:
        return super().observation_size(world) + 4

    def _proposed(self, world: World) -> Array:
        self.crew(world).act(world)
        return to_actions(self.crew(world).controls, world.ranges).clip(-1, 1)

    def observe(self, world: World) -> Any:
        return np.concatenate([super().observe(world), self._proposed(world)], axis=-1, dtype=np.float32)

    def step(self, world: World, actions: Actions, after: Callable[[], None]) -> Array:
        self._ignore_plans(actions.planned)
        proposed, crew = self._proposed(world), self.crew(world)
        controls = add_residual(crew.controls, proposed, self._scale * actions.controls.clip(-1, 1), world.ranges)
        terms = world.step(*crew.actions(actions)._replace(controls=controls))
        after()
        return terms

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"task": "residual", "scale": self._scale}


def add_residual(controls: Array, proposed: Array, residuals: Array, ranges: Any) -> Array:
    """A residual of zero leaves a control as it is, to the last bit."""
    return np.where(residuals == 0, controls, to_control(proposed + residuals, ranges))
