"""Any policy, flying some of the worlds of a batch."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ffmpcc_env import InputError
from ffmpcc_env.compiler import Array, Mask
from ffmpcc_env.core.schema import PLAN_POINTS
from ffmpcc_env.envs.actions import Actions, check_control, read_team_actions
from ffmpcc_env.envs.flat import to_actions
from ffmpcc_env.envs.observations import observe_each
from ffmpcc_env.envs.shared_policy import SharedPolicyGuard, copy_policy, warn_of_sharing
from ffmpcc_env.envs.views import FlatView
from ffmpcc_env.world.radio.messages import ON_SCHEDULE
from ffmpcc_env.world.world import World

from ..baselines.named import MPC_NAMES
from ..learned.compatibility import warn_if_rate_differs
from ..learned.policies import add_residual
from ..policy.batch import BatchPolicy, observe_batch


class BasePolicyRunner:
    """Holds the policy's latest controls and plans. It asks the policy once for each state of each world."""

    def __init__(self, policy: Any, world: World) -> None:
        shape = world.own.shape
        self.controls, self.plans, self.planned = (
            np.zeros((*shape, 4)),
            np.zeros((*shape, PLAN_POINTS, 3)),
            np.zeros(shape, bool),
        )
        self.broadcast_requests = np.full(shape, ON_SCHEDULE)
        self._loan, self._answered = SharedPolicyGuard(policy), np.full(len(world), -1)
        self._copies: list[Any] = []
        if isinstance(policy, BatchPolicy):
            warn_if_rate_differs(policy, world.period)
            self._loan.begin(world.briefings)
            return
        check_control(policy, world.briefings[0].control)
        shared: list[str] = []
        for _ in range(len(world)):
            own, shared = copy_policy(policy, shared=shared)
            self._copies.append(own)
        if shared:
            warn_of_sharing(policy, shared)

    @property
    def policy(self) -> Any:
        return self._loan.policy

    def actions(self, learner: Actions) -> Actions:
        """The policy's latest. A learner's wishes to broadcast come before the policy's."""
        broadcast_requests = (
            self.broadcast_requests
            if learner.broadcast_requests is None
            else np.where(learner.broadcast_requests < 0, self.broadcast_requests, learner.broadcast_requests)
        )
        return Actions(
            self.controls,
            self.plans,
            self.planned,
            broadcast_requests if (broadcast_requests != ON_SCHEDULE).any() else None,
        )

    def act(self, world: World) -> None:
        chosen: Mask = world.flying & (world.state_versions != self._answered)
        self._answered = world.state_versions.copy()
        if self._copies:
            for index in np.flatnonzero(chosen):
                self._act_alone(world, int(index))
        elif chosen.any():
            seen = observe_batch(world, chosen)
            controls, plans = self.policy.decide(self.policy.follow(seen))
            self.controls.reshape(-1, 4)[seen.rows], self.planned[chosen] = controls, plans is not None
            if plans is not None:
                self.plans.reshape(-1, PLAN_POINTS, 3)[seen.rows] = plans

    def _act_alone(self, world: World, index: int) -> None:
        policy, briefing = self._copies[index], world.briefings[index]
        if world.flights["step"][index] == 0:
            policy.reset(briefing)
        actions = policy.act(dict(zip(briefing.agents, observe_each(world, index), strict=True)))
        controls, plans, planned, broadcast_requests = read_team_actions(actions, briefing.agents)
        self.controls[index], self.planned[index] = controls, False if planned is None else planned
        if plans is not None:
            self.plans[index] = plans
        self.broadcast_requests[index] = ON_SCHEDULE if broadcast_requests is None else broadcast_requests


# The views in which a policy flies underneath the learner: gain tuning, and residual control.


class BasePolicyView(FlatView):
    """`name` is the policy's, if it is one that ships and was given by that name."""

    def __init__(self, policy: Any, name: str | None) -> None:
        self.policy, self._name = policy, name
        self._crew: BasePolicyRunner | None = None

    def crew(self, world: World) -> BasePolicyRunner:
        self._crew = self._crew or BasePolicyRunner(self.policy, world)
        return self._crew

    def describe(self) -> dict[str, Any]:
        return {"base": self._name}

    def _ignore_plans(self, planned: Mask | None) -> None:
        if planned is not None and planned.any():
            warnings.warn("an action's plan is ignored: the policy underneath broadcasts its own.", stacklevel=4)


class GainTuningView(BasePolicyView):
    _earlier_gaps: Array | float = np.inf  # the least in the last step's control periods, but for its final one

    def __init__(self, policy: Any, name: str | None, hold: int) -> None:
        super().__init__(policy, name)
        if not hasattr(self.policy, "set_gain_actions") or self.policy.options.tuner is not None:
            raise InputError(f"gains can be tuned only on an MPC policy that has no tuner yet: {', '.join(MPC_NAMES)}.")
        if not isinstance(hold, int) or hold < 1:
            raise InputError(f"hold is the number of steps for which gains are kept, from 1 up, but is {hold!r}.")
        self.action_size, self.hold = len(self.policy.gains), hold

    def observation_size(self, world: World) -> int:
        from ..mpc.runtime.tuning import FEATURES

        return FEATURES

    def observe(self, world: World) -> Any:
        policy = self.crew(world).policy
        features = policy.tuner_features(policy.follow(observe_batch(world, np.ones(len(world), bool))))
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


class ResidualView(BasePolicyView):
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
