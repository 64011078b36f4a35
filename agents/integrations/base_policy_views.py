"""The views behind `gain_tuning_env` and `residual_env`, in which a learner works on top of a base policy.

A view decides what an environment's observations and actions are. In these views the base policy flies the drones, and
the learner's action either sets that policy's gains or is added to its control. Every `world` here is a whole batch of
worlds.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ffmpcc_env import InputError
from ffmpcc_env.compiler import Array, Mask
from ffmpcc_env.core.schema import PLAN_POINTS
from ffmpcc_env.envs.actions import Actions, check_control, read_team_actions
from ffmpcc_env.envs.observations import observe_each
from ffmpcc_env.envs.shared_policy import SharedPolicyGuard, copy_policy, warn_of_sharing
from ffmpcc_env.envs.views import FlatView, PathView
from ffmpcc_env.world.radio.messages import ON_SCHEDULE
from ffmpcc_env.world.world import World

from ..baselines.named import MPC_NAMES
from ..learned.compatibility import warn_if_rate_differs
from ..learned.policies import add_residual
from ..policy.batch import BatchPolicy, observe_batch


class BasePolicyRunner:
    """Runs a base policy in all the worlds of a batch, and holds its latest actions.

    A `BatchPolicy` acts for all the worlds at once. Any other policy is copied for each world. The arrays have the
    leading shape (worlds, drones).

    Attributes:
        controls: the latest controls.
        plans: the latest plans, where `planned` says that there is one.
        broadcast_requests: whether each drone asked to broadcast, or `ON_SCHEDULE` if it left that to the radio.
    """

    def __init__(self, policy: Any, world: World) -> None:
        shape = world.own.shape
        self.controls = np.zeros((*shape, 4))
        self.plans, self.planned = np.zeros((*shape, PLAN_POINTS, 3)), np.zeros(shape, bool)
        self.broadcast_requests = np.full(shape, ON_SCHEDULE)
        self._guard = SharedPolicyGuard(policy)
        self._versions_acted_on = np.full(len(world), -1)
        self._copies: list[Any] = []
        if isinstance(policy, BatchPolicy):
            warn_if_rate_differs(policy, world.period)
            self._guard.begin(world.briefings)
            return
        check_control(policy, world.briefings[0].control)
        shared: list[str] = []  # the attributes that cannot be copied
        for _ in range(len(world)):
            copy, shared = copy_policy(policy, shared=shared)
            self._copies.append(copy)
        if shared:
            warn_of_sharing(policy, shared)

    @property
    def policy(self) -> Any:
        """The `BatchPolicy` that flies these worlds. It is a copy if another environment has taken the original."""
        return self._guard.policy

    def actions(self, learner: Actions) -> Actions:
        """Return the policy's latest actions with the `learner`'s messages, and its broadcast requests if any."""
        requests = self.broadcast_requests
        if learner.broadcast_requests is not None:
            requests = np.where(learner.broadcast_requests < 0, requests, learner.broadcast_requests)
        given = requests if (requests != ON_SCHEDULE).any() else None
        return Actions(self.controls, self.plans, self.planned, given, learner.messages)

    def act(self, world: World) -> None:
        """Let the policy act in each flying world of the batch whose state has changed since the last call.

        A policy has a memory, so it must see each state exactly once, however often this method is called.
        """
        changed: Mask = world.flying & (world.state_versions != self._versions_acted_on)
        self._versions_acted_on = world.state_versions.copy()
        if self._copies:
            for index in np.flatnonzero(changed):
                self._act_in_one_world(world, int(index))
        elif changed.any():
            batch = observe_batch(world, changed)
            controls, plans = self.policy.decide(self.policy.follow(batch))
            self.controls.reshape(-1, 4)[batch.rows], self.planned[changed] = controls, plans is not None
            if plans is not None:
                self.plans.reshape(-1, PLAN_POINTS, 3)[batch.rows] = plans

    def _act_in_one_world(self, world: World, index: int) -> None:
        """Let the policy's copy for world `index` of the batch act, through the public `reset` and `act`."""
        policy, briefing = self._copies[index], world.briefings[index]
        if world.flights["step"][index] == 0:
            policy.reset(briefing)
        actions = policy.act(dict(zip(briefing.agents, observe_each(world, index), strict=True)))
        controls, plans, planned, requests, _ = read_team_actions(actions, briefing.agents)
        self.controls[index], self.planned[index] = controls, False if planned is None else planned
        if plans is not None:
            self.plans[index] = plans
        self.broadcast_requests[index] = ON_SCHEDULE if requests is None else requests


class BasePolicyView(FlatView):
    """The base class of the views with a base policy.

    `name` is the policy's name if it is a shipped one that was given by name, and otherwise None. Only with a name can
    a model that was trained on the view be saved as a weights file.
    """

    def __init__(self, policy: Any, name: str | None) -> None:
        if getattr(policy, "message_size", 0):
            raise InputError(
                "a policy with a message_size cannot fly underneath a learner or give demonstrations, because only the "
                "learner's action holds a message there. Use `fly`, or a loop over a vector environment."
            )
        self.policy, self._name = policy, name
        self._runner: BasePolicyRunner | None = None

    def runner(self, world: World) -> BasePolicyRunner:
        """Return the runner of the base policy. It is made at the first call, because it needs the batch of worlds."""
        self._runner = self._runner or BasePolicyRunner(self.policy, world)
        return self._runner

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"base": self._name}

    def _warn_if_planned(self, planned: Mask | None) -> None:
        if planned is not None and planned.any():
            warnings.warn("an action's plan is ignored: the policy underneath broadcasts its own.", stacklevel=4)


class GainTuningView(BasePolicyView):
    """The view of `gain_tuning_env`. An action sets an MPC policy's gains, which then hold for `hold` control periods.

    The observation is the policy's `tuner_features`.
    """

    pools_messages = True  # like the features, so that a tuner suits any team
    # The least separation and clearance over the last step's control periods, except the final one.
    _earlier_gaps: Array | float = np.inf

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
        policy = self.runner(world).policy
        features = policy.tuner_features(policy.follow(observe_batch(world, np.ones(len(world), bool))))
        return features.reshape(*world.own.shape, -1)

    def step(self, world: World, actions: Actions, after: Callable[[], None]) -> Array:
        """Set the gains, fly a batch of worlds for `hold` control periods, and return the summed reward terms.

        The result has the shape (worlds, drones, terms). `after` is a callback that runs after each control period.
        """
        runner, terms = self.runner(world), np.zeros((*world.own.shape, len(world.weights)))
        self._warn_if_planned(actions.planned)
        runner.policy.set_gain_actions(slice(None), actions.controls.reshape(-1, self.action_size))
        self._earlier_gaps = np.inf
        for period in range(self.hold):
            if world.flying.any():
                if period:
                    self._earlier_gaps = np.minimum(self._earlier_gaps, super().least_gaps(world))
                runner.act(world)
                terms += world.step(*runner.actions(actions))
                after()
        return terms

    def least_gaps(self, world: World) -> Array:
        """Return the (2, worlds) least separation and clearance (m) over all the control periods of the last step."""
        last = super().least_gaps(world)
        return np.where(world.flights["step"] > 0, np.minimum(self._earlier_gaps, last), last)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"task": "tuner", "hold": self.hold, "gains": self.policy.gains}


class ResidualView(BasePolicyView):
    """The view of `residual_env`. An action, times `scale`, is added to the base policy's control as a flat action.

    The observation is the flat one, followed by the flat action that the base policy proposes.
    """

    def __init__(self, policy: Any, name: str | None, scale: float) -> None:
        super().__init__(policy, name)
        if not 0 < scale <= 2:
            raise InputError(
                f"scale is the part of the control's range that the action spans, up to 2, but is {scale!r}."
            )
        self._scale = scale

    def observation_size(self, world: World) -> int:
        return super().observation_size(world) + 4

    def _proposed_actions(self, world: World) -> Array:
        """Return the base policy's controls for the present state, as (worlds, drones, 4) flat actions."""
        runner = self.runner(world)
        runner.act(world)
        return self.to_actions(world, runner.controls).clip(-1, 1)

    def observe(self, world: World) -> Any:
        return np.concatenate([super().observe(world), self._proposed_actions(world)], axis=-1, dtype=np.float32)

    def step(self, world: World, actions: Actions, after: Callable[[], None]) -> Array:
        """Fly a batch of worlds for one control period, with the scaled `actions` added to the base policy's controls.

        Return the (worlds, drones, terms) reward terms. `after` is a callback that runs after the control period.
        """
        self._warn_if_planned(actions.planned)
        proposed, runner = self._proposed_actions(world), self.runner(world)
        residuals = self._scale * actions.controls.clip(-1, 1)
        controls = add_residual(runner.controls, proposed, residuals, partial(self.to_controls, world))
        terms = world.step(*runner.actions(actions)._replace(controls=controls))
        after()
        return terms

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"task": "residual", "scale": self._scale}


class PathResidualView(ResidualView, PathView):
    """The view of `residual_env` with `flat="path"`, whose observations and actions are in the path frame."""
