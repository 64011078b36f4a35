"""Policies that are centralised or decentralised by construction, and what the experiment says of them."""

import dataclasses
from typing import ClassVar

import numpy as np
import pytest

from ffmpcc_agents import DronePolicy, from_flat, make, policy_names
from ffmpcc_agents.benchmark.leaderboard import centralisation
from ffmpcc_agents.benchmark.leaderboard.centralisation import is_centralised
from ffmpcc_agents.benchmark.planning import plan_trials


@pytest.fixture
def experiment(make_scenario, monkeypatch):
    monkeypatch.setattr(centralisation, "LONGEST_FLIGHT", 0.6)

    def run(policy, control="velocity", **changes):
        (trial,) = plan_trials(policy, make_scenario(conditions="field", **changes), None, 1, None, None)
        return is_centralised(dataclasses.replace(trial, control=control))

    return run


class Honest:
    def reset(self, briefing):
        pass

    def act(self, observations):
        return {agent: self.action(agent, observations) for agent in observations}

    def action(self, agent, observations):
        heard = observations[agent]["neighbours"]["progress"].mean()
        return np.array([3 + 0.1 * (heard - observations[agent]["progress"]), 0, 0, 0])


class CopiesIntoInboxes:
    def reset(self, briefing):
        self.policy, self.actions = make("ffmpcc"), {}
        self.policy.reset(briefing)

    def act(self, observations):
        for observation in observations.values():
            inbox = observation["neighbours"]
            for slot in np.flatnonzero(inbox["heard"]) if self.actions else ():
                sender = f"drone_{inbox['id'][slot]}"
                inbox["age"][slot], inbox["plan"][slot] = 0.02, self.actions[sender]["plan"]
                for key in ("state", "progress"):
                    inbox[key][slot] = observations[sender][key]
        self.actions = self.policy.act(observations)
        return self.actions


class LeaksThroughThePlan(Honest):
    def action(self, agent, observations):
        plan = np.tile(observations["drone_0"]["state"][:3], (21, 1))
        return {"control": super().action(agent, observations), "plan": plan}


class LeaksLate(Honest):
    def action(self, agent, observations):
        late = observations[agent]["time"] > 0.5
        return super().action(agent, observations) + 0.001 * late * observations["drone_1"]["progress"]


class SharesABlackboard(DronePolicy):
    board: ClassVar[dict] = {}

    def reset(self):
        self.board.clear()

    def act(self, observation):
        self.board[self.drone] = observation["progress"]
        return [3 + np.mean(list(self.board.values())) - observation["progress"], 0, 0, 0]


class GlobalNoise(Honest):
    def action(self, agent, observations):
        return super().action(agent, observations) + np.random.normal(0, 1, 4)  # noqa: NPY002


class FaintLeakUnderGlobalNoise(GlobalNoise):
    def action(self, agent, observations):
        return super().action(agent, observations) + 0.001 * observations["drone_2"]["progress"]


class DrawsMoreWhenSlow(GlobalNoise):
    def action(self, agent, observations):
        if observations[agent]["progress"] < 0.05:
            np.random.random()  # noqa: NPY002
        return super().action(agent, observations)


class OwnNoise(Honest):
    instances = 0

    def reset(self, briefing):
        OwnNoise.instances += 1
        self.random = np.random.default_rng(OwnNoise.instances)  # no two flights repeat

    def action(self, agent, observations):
        return super().action(agent, observations) + self.random.normal(0, 0.02, 4)


class LeakUnderOwnNoise(OwnNoise):
    def action(self, agent, observations):
        return super().action(agent, observations) + np.array([observations["drone_2"]["progress"], 0, 0, 0])


class Broken(Honest):
    def act(self, observations):
        return 1 / 0


@pytest.mark.parametrize(
    ("policy", "answer"),
    [
        (Honest, False),
        (GlobalNoise, False),
        (DrawsMoreWhenSlow, False),
        (OwnNoise, False),
        (LeaksThroughThePlan, True),
        (LeaksLate, True),
        (SharesABlackboard, True),
        (FaintLeakUnderGlobalNoise, True),
        (LeakUnderOwnNoise, True),
        (from_flat(lambda rows: np.tanh(rows[:, :4]), "velocity"), False),
        (from_flat(lambda rows: np.tanh(rows[:, :4] - rows[:, :4].mean(axis=0)), "velocity"), True),
        (Broken, None),
    ],
)
def test_the_experiment_tells_centralised_policies_from_decentralised_ones(experiment, policy, answer):
    assert experiment(policy) is answer


def test_a_wrapper_that_fills_the_inboxes_is_centralised(experiment):
    assert experiment(CopiesIntoInboxes, "rotors") is True


@pytest.mark.parametrize("name", policy_names())
def test_each_policy_that_ships_is_decentralised(experiment, name):
    modes = make(name).control_modes
    assert experiment(name, "rates" if "rates" in modes else modes[0]) is False


@pytest.mark.parametrize("drones", range(1, 18))
def test_every_drone_is_kept_while_each_other_one_is_replaced(drones):
    groups = centralisation._groups(drones)
    pairs = {(kept, other) for group in groups for kept in group for other in range(drones) if other not in group}
    assert len(pairs) == drones * (drones - 1)


def test_the_experiment_leaves_the_global_random_numbers_as_they_were(experiment):
    np.random.seed(5)  # noqa: NPY002
    experiment(GlobalNoise)
    assert np.random.random() == np.random.RandomState(5).random()  # noqa: NPY002
