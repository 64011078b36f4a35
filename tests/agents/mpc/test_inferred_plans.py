"""FF-MPCC beside teammates that broadcast no plan."""

import numpy as np
import pytest

from ffmpcc_agents import DronePolicy, make
from ffmpcc_agents.benchmark.suites import PAPER_SCENARIOS
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_agents.mpc.additions.inferred_plans import PlanInference, _lacks_plans
from ffmpcc_agents.policy.batch import observe_batch
from ffmpcc_env import load_scenario, parallel_env, vector_env
from ffmpcc_env.core.schema import PLAN_POINTS, PLAN_STEP, POSITION, VELOCITY
from ffmpcc_env.world.world import World


def flight(scenarios, planned, **options):
    """Yield the world after each step. FF-MPCC flies, and `planned` (worlds, drones) says whose plans are sent."""
    world, policy = World(scenarios, "rotors"), make("ffmpcc", **options)
    world.reset(seeds=[0] * len(world))
    policy.reset(world.briefings)
    controls, plans = np.zeros((*world.own.shape, 4)), np.zeros((*world.own.shape, PLAN_POINTS, 3))
    while world.flying.any():
        seen = observe_batch(world)
        controls.reshape(-1, 4)[seen.rows], plans.reshape(-1, PLAN_POINTS, 3)[seen.rows] = policy.decide(seen)
        world.step(controls, plans, np.array(planned, bool))
        yield world


def metrics_of(scenarios, planned, **options):
    *_, world = flight(scenarios, planned, **options)
    return [world.metrics(index) for index in range(len(world))]


def test_the_nine_are_flown_nearly_as_usual_with_one_plan_dropped_and_a_spiral_with_more():
    scenarios = [load_scenario(name) for name in (*PAPER_SCENARIOS, "spiral_triangle_line", "spiral_triangle_line")]
    one_dropped = [np.arange(3) != (index + index // 3) % 3 for index in range(9)]
    usual = fly_many(make("ffmpcc"), scenarios, [0] * len(scenarios))
    for with_plans, without in zip(usual, metrics_of(scenarios, [*one_dropped, [1, 0, 0], [0, 0, 0]]), strict=True):
        assert without["outcome"] == "arrived"
        assert without["completion_time"] <= 1.3 * with_plans["completion_time"]
        assert without["sfte"] <= 0.3


def test_taken_at_its_word_a_drone_without_a_plan_holds_the_team_back():
    scenario = load_scenario("line_triangle").replace(rules={"time_limit": 6})
    assert metrics_of([scenario], [[1, 0, 1]], infer_plans=False)[0]["outcome"] == "time_limit"


def beside(teammate, scenario, control):
    env, ours, theirs = parallel_env(scenario, control=control), make("ffmpcc"), make(teammate)
    observations, _ = env.reset(seed=0)
    ours.reset(env.briefing), theirs.reset(env.briefing)
    while env.agents:
        other = {"drone_1": observations.pop("drone_1")}
        observations = env.step(ours.act(observations) | theirs.act(other))[0]
    return env.metrics(), observations


@pytest.mark.parametrize("teammate", ["ppo", "geometric"])
def test_the_team_arrives_with_a_teammate_of_another_kind(teammate):
    metrics, _ = beside(teammate, "spiral_triangle", "rates")
    assert (metrics["outcome"], metrics["completion_time"] < 7, metrics["sfte"] < 0.6) == ("arrived", True, True)


class Hover(DronePolicy):
    def act(self, observation):
        return np.array([self.briefing.vehicle.weight, 0, 0, 0])


def test_the_team_waits_for_a_teammate_that_does_not_leave():
    _, observations = beside(Hover, load_scenario("line_triangle", "ideal").replace(rules={"time_limit": 3}), "rates")
    assert max(seen["progress"] for seen in observations.values()) < 3


@pytest.mark.parametrize("conditions", ["ideal", "field"])
@pytest.mark.parametrize("east", [0, 5_550_000])
def test_exactly_the_missing_plans_are_replaced_and_by_ones_that_start_as_the_sender_moves(
    make_scenario, conditions, east
):
    """The flight goes on until the drones are at rest, where a real plan is nearest to one of constant velocity."""
    path = [[east, 0, 9], [east + 20, 8, 12], [east + 40, 0, 9]]
    scenario = make_scenario(path=path, conditions=conditions, rules={"arrival_radius": 1e-9, "time_limit": 6})
    inference = None
    for world in flight([scenario] * 2, [[1, 0, 1], [1, 1, 1]]):
        inference = inference or PlanInference(world.briefings)
        seen = observe_batch(world, np.ones(2, bool))
        rows, inbox, inferred = seen.rows, seen.inbox, inference.complete(seen, world.courses).inbox
        missing = (inbox["id"] == 1) & (inbox["heard"] == 1) & (rows < 3)[:, None]
        np.testing.assert_array_equal((inferred["plan"] != inbox["plan"]).any(axis=(2, 3)), missing)
        worlds = seen.take(slice(0, 3)), seen.take(slice(3, 6))
        assert [inference.complete(each, world.courses) is each for each in worlds] == [not missing.any(), True]
        plans, states = inferred["plan"][missing], inbox["state"][missing]
        np.testing.assert_allclose(plans[:, 0], states[:, POSITION], rtol=0, atol=1e-6)
        np.testing.assert_allclose((plans[:, 1] - plans[:, 0]) / PLAN_STEP, states[:, VELOCITY], atol=2)


class Sinking(DronePolicy):
    def act(self, observation):
        return np.full(4, 0.95 * self.briefing.vehicle.weight / 4)


@pytest.mark.parametrize("name", ["geometric", Sinking])
def test_the_plans_that_a_policy_fills_in_for_a_batch_count_as_missing(name):
    env, policy = vector_env(["line_triangle"]), make(name)
    observations, _ = env.reset(seed=0)
    policy.reset(env.briefings)
    for _ in range(30):
        observations = env.step(policy.act(observations))[0]
    reader = make("ffmpcc")
    reader.reset(env.briefings)
    inbox = reader._from_arrays(observations).inbox
    assert all(_lacks_plans(message.reshape(1, 1)) for message in inbox.reshape(-1, 1))
