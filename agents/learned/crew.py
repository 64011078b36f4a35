"""Any policy, flying some of the worlds of a batch."""

from typing import Any

import numpy as np

from ffmpcc_env.internal import (
    ON_SCHEDULE,
    PLAN_POINTS,
    Actions,
    Loan,
    Mask,
    World,
    check_control,
    copy_policy,
    observe_each,
    read_team_actions,
    warn_of_sharing,
)

from ..policy.batch import BatchPolicy
from ..policy.stepping import seen_in
from .rates import warn_of_rate


class Crew:
    """Holds the policy's latest controls and plans. It asks the policy once for each state of each world."""

    def __init__(self, policy: Any, world: World) -> None:
        shape = world.own.shape
        self.controls, self.plans, self.planned = (
            np.zeros((*shape, 4)),
            np.zeros((*shape, PLAN_POINTS, 3)),
            np.zeros(shape, bool),
        )
        self.wishes = np.full(shape, ON_SCHEDULE)
        self._loan, self._answered = Loan(policy), np.full(len(world), -1)
        self._copies: list[Any] = []
        if isinstance(policy, BatchPolicy):
            warn_of_rate(policy, world.period)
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
        wishes = self.wishes if learner.wishes is None else np.where(learner.wishes < 0, self.wishes, learner.wishes)
        return Actions(self.controls, self.plans, self.planned, wishes if (wishes != ON_SCHEDULE).any() else None)

    def act(self, world: World) -> None:
        chosen: Mask = world.flying & (world.changes != self._answered)
        self._answered = world.changes.copy()
        if self._copies:
            for index in np.flatnonzero(chosen):
                self._act_alone(world, int(index))
        elif chosen.any():
            seen = seen_in(world, chosen)
            controls, plans = self.policy.decide(self.policy.follow(seen))
            self.controls.reshape(-1, 4)[seen.rows], self.planned[chosen] = controls, plans is not None
            if plans is not None:
                self.plans.reshape(-1, PLAN_POINTS, 3)[seen.rows] = plans

    def _act_alone(self, world: World, index: int) -> None:
        policy, briefing = self._copies[index], world.briefings[index]
        if world.flights["step"][index] == 0:
            policy.reset(briefing)
        actions = policy.act(dict(zip(briefing.agents, observe_each(world, index), strict=True)))
        controls, plans, planned, wishes = read_team_actions(actions, briefing.agents)
        self.controls[index], self.planned[index] = controls, False if planned is None else planned
        if plans is not None:
            self.plans[index] = plans
        self.wishes[index] = ON_SCHEDULE if wishes is None else wishes
