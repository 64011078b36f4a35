"""A user's own cost terms, limits and parameters, and the solution that can be read."""

import copy
import json
import math
import pickle
import runpy
import shutil
import sys
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

from ffmpcc_agents import bench, fly, gain_tuning_env, make
from ffmpcc_agents.benchmark.trials import PolicyEntry
from ffmpcc_agents.solvers import SOLVERS
from ffmpcc_env import InputError, load_scenario, parallel_env, rollout, vector_env

HOOKS = Path(__file__).with_name("hooks.py")
gentle, limited = (runpy.run_path(str(HOOKS))[name] for name in ("gentle", "limited"))
HEAVY = {"mass": 2.4, "inertia": [0.02, 0.02, 0.03], "max_rotor_thrust": 30, "max_collective_thrust": 96}


def speeds(states):
    return np.linalg.norm(states[..., 7:10], axis=-1)


def stepped(policy, env, steps, **options):
    observations, _ = env.reset(seed=0, options=options)
    policy.reset(env.briefings if hasattr(env, "num_envs") else env.briefing)
    for _ in range(steps):
        seen, observations = observations, env.step(policy.act(observations))[0]
    return seen, observations


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_drone_that_is_too_fast_gets_a_plan_and_then_keeps_a_curved_limit(solver, make_scenario):
    scenario = make_scenario(path={"type": "line", "length": 60}, formation={"keyframes": [{"offsets": [[0, 0, 0]]}]})
    env, policy = parallel_env(scenario), make("ffmpcc", extend=gentle, solver=solver)
    start = [[*scenario.course.lane(0, 5.0), 1, 0, 0, 0, 20, 0, 0, 0, 0, 0]]
    observations, flown = stepped(policy, env, 1, states=start)[1], []
    while env.agents:
        assert policy.solution().solved.all()
        flown.append(speeds(observations["drone_0"]["state"]))
        observations = env.step(policy.act(observations))[0]
    assert env.metrics()["outcome"] == "arrived"
    assert 11.9 < max(flown[50:]) < 12.1


def test_a_new_weight_is_a_gain_that_a_tuner_and_an_action_can_set(make_scenario):
    scenario = make_scenario()
    usual = fly(make("ffmpcc", extend=gentle), scenario)
    slow = fly(make("ffmpcc", extend=gentle, gains={"speed": 0.1}), scenario)
    assert speeds(slow.state).max() < 0.8 * speeds(usual.state).max()
    tuned = fly(make("ffmpcc", extend=gentle, tuner=lambda *_: {"speed": 0.1}), scenario)
    np.testing.assert_allclose(tuned.state, slow.state, atol=1e-6)
    env = gain_tuning_env(scenario, policy=make("ffmpcc", extend=gentle))
    env.reset(seed=0)
    while env.agents:
        env.step(dict.fromkeys(env.agents, np.eye(8)[7]))
    assert env.metrics()["completion_time"] == slow.metrics["completion_time"]


def test_a_new_weight_can_be_swept(make_scenario):
    policies = {"gentle": ("ffmpcc", {"extend": gentle})}
    results = bench(policies, [make_scenario()], seeds=1, sweep=("speed", [0.01, 0.1]), workers=1)
    times = {row["sweep"]: row["completion_time"] for row in results.trials}
    assert (
        times[0.1]
        == fly(make("ffmpcc", extend=gentle, gains={"speed": 0.1}), make_scenario()).metrics["completion_time"]
    )
    assert times[0.01] < times[0.1]


@pytest.fixture
def mine(cli, monkeypatch):
    shutil.copy(HOOKS, "my_hooks.py")
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield "ffmpcc,extend=my_hooks:gentle"
    sys.modules.pop("my_hooks", None)


def test_the_command_line_names_a_hook_and_its_gain_in_any_order(cli, mine):
    Path("gains.yaml").write_text("format: ffmpcc gains\nversion: 1\ngains: {speed: 0.05}\n")
    ways = [[mine, "--gain", "speed=0.05"], [mine, "--gains", "gains.yaml"], [mine.replace(",", ",speed=0.05,")]]
    wanted = fly(make("ffmpcc", extend=gentle, gains={"speed": 0.05}), "line_triangle").metrics["sfte"]
    for way in ways:
        status, output, error = cli("run", "line_triangle", "--json", "--policy", *way)
        assert (status, json.loads(output or "{}").get("sfte")) == (0, pytest.approx(wanted)), error
    assert "module:function" in cli("run", "line_triangle", "--policy", "ffmpcc,extend=gentle")[2]


def test_tune_searches_a_new_weight_and_an_edited_hook_is_another_entrant(mine, make_scenario):
    from ffmpcc_agents.training.search import tune

    tune(PolicyEntry.parse(mine), [make_scenario()], 2, 0, Path("search"), 1, None)
    assert '"speed"' in Path("search/study.journal").read_text()
    assert "speed" in make("ffmpcc", extend=gentle, gains="search/gains.yaml").gains

    def other(problem):
        problem.add_cost("speed", weight=0.01, residual=2 * problem.velocity)

    with pytest.raises(InputError, match="another extend"):
        tune(PolicyEntry(mine, "ffmpcc", {"extend": other}), [make_scenario()], 2, 0, Path("search"), 1, None)


def test_parameters_are_in_real_newtons_for_each_world_and_drone(make_scenario):
    env = vector_env([make_scenario(), make_scenario(vehicle=HEAVY)])
    policy, most = make("ffmpcc", extend=limited), np.array([[3.5, 3.7, 3.9], [7.0, 7.4, 7.8]])
    policy.set_parameter("most_thrust", most)
    stepped(policy, env, 30)
    np.testing.assert_allclose(policy.solution().states[:, :, 1:, 13:17].max(axis=(2, 3)), most, atol=0.01)
    assert (env.truth().thrusts.max(axis=-1) < most + 0.05).all()


def test_a_parameter_changes_in_flight_stage_by_stage_and_in_that_policy_alone(monkeypatch):
    policy = make("ffmpcc", extend=limited)
    observations = stepped(policy, parallel_env("line_triangle"), 40)[1]
    twin = copy.deepcopy(policy)
    monkeypatch.setattr("ffmpcc_agents.mpc.runtime.receding.make_solver", None)
    most = np.full((21, 3), 30.0)
    most[15:, 0] = 6
    policy.set_parameter("most_velocity", most, per_stage=True)
    for _ in range(5):
        policy.act(observations)
    monkeypatch.undo()
    twin.act(observations)
    forward = policy.solution().states[..., 7]
    assert forward[:, 15:].max() == pytest.approx(6, abs=0.01)
    assert (forward[:, :15].max() > 7, twin.solution().states[:, 15:, 7].min() > 9) == (True, True)


def test_a_hook_is_called_once_and_a_pickle_goes_on_identically(mine):
    calls = []
    stepped(make("ffmpcc", extend=lambda problem: calls.append(gentle(problem))), parallel_env("line_triangle"), 2)
    assert len(calls) == 1
    policy = PolicyEntry.parse(mine).make()
    observations = stepped(policy, parallel_env("line_triangle"), 5)[1]
    twin = pickle.loads(pickle.dumps(policy))
    np.testing.assert_equal(policy.act(observations), twin.act(observations))


@pytest.mark.parametrize(("name", "nx", "nu"), [("ffmpcc", 19, 5), ("pmm_nmpc", 17, 4)])
def test_the_solution_obeys_the_real_vehicles_physics(name, nx, nu, make_scenario):
    scenario = make_scenario(vehicle=HEAVY)
    policy = make(name, stages=12, estimator=False)
    seen, _ = stepped(policy, parallel_env(scenario), 25)
    solution = policy.solution()
    assert (solution.states.shape, solution.inputs.shape, solution.cost.shape) == ((3, 13, nx), (3, 12, nu), (3,))
    states, rates = solution.states[1], solution.inputs[1, :, -4:]
    np.testing.assert_allclose(np.abs(states[0, :13]), np.abs(seen["drone_1"]["state"]))
    np.testing.assert_allclose(np.diff(states[:, 13:17], axis=0), 0.05 * rates, atol=0.01)
    ramp = states[0, 13:17] + rates[0] * 0.001 * (np.arange(50)[:, None] + 0.5)
    end = rollout(scenario.vehicle.replace(motor_time_constant=0), states[0, :13], ramp, 0.001)[-1]
    np.testing.assert_allclose(end, states[1, :13], atol=0.02)


def test_the_cost_is_the_sum_of_the_terms_for_each_twentieth_of_a_second(make_scenario):
    scenario = make_scenario(path={"type": "line", "length": 90}, formation={"keyframes": [{"offsets": [[0, 0, 0]]}]})
    policy = make("ffmpcc", stages=30, stage_time=0.04, extend=gentle)
    stepped(policy, parallel_env(scenario), 30)
    (x,), (u,), gain = policy.solution().states, policy.solution().inputs, policy.gains
    error = x[:, :3] - scenario.course.lane(0, x[:, 17])
    squares = {"lag": error[:, 0], "contour": error[:, 1:], "body_rate": x[:, 10:13], "speed": x[:, 7:10]}
    squares |= {"progress_acceleration": u[:, 0], "thrust_rate": u[:, 1:]}
    total = sum(gain[name] * np.sum(value**2) for name, value in squares.items()) - gain["progress"] * x[:, 18].sum()
    assert policy.solution().cost == pytest.approx([0.8 * total], rel=1e-6)


def test_a_drone_that_has_not_acted_has_no_solution():
    env, policy = parallel_env("line_triangle"), make("ffmpcc")
    with pytest.raises(RuntimeError, match="no solution yet"):
        policy.solution()
    observations, _ = env.reset(seed=0)
    policy.reset(env.briefing)
    policy.act({"drone_1": observations["drone_1"]})
    solution = policy.solution()
    assert solution.solved.tolist() == np.isfinite(solution.cost).tolist() == [False, True, False]
    assert np.isnan(solution.states[[0, 2]]).all()


@pytest.mark.parametrize(
    ("hook", "complaint"),
    [
        (3, "must be a function"),
        (lambda p: None, "adds nothing"),
        (lambda: None, "TypeError"),
        (lambda p: p.velocty, "Did you mean 'velocity'"),
        (lambda p: p.add_cost("lag", weight=1, residual=p.rates), "'lag' has the name of"),
        (lambda p: p.add_cost("noise", weight=1, residual=p.rates), "'noise' has the name of"),
        (lambda p: p.add_cost("a b", weight=1, residual=p.rates), "needs a name"),
        (lambda p: p.add_cost("a", weight=-1, residual=p.rates), "'a' must be a number from 0"),
        (lambda p: p.add_cost("a", weight=1, residual="speed"), "residual of the cost 'a'"),
        (lambda p: p.add_cost("a", weight=1, residual=math.sin(p.progress)), "does not vary"),
        (lambda p: p.add_cost("a", weight=1, residual=p.progress - ca.SX.sym("b")), "unknown symbol b"),
        (lambda p: p.add_cost("a", weight=1, residual=ca.erfinv(p.rates)), "no vector form"),
        (lambda p: p.add_limit(None, ca.norm_2(p.velocity), 9), "limit 1 or its slope is not finite"),
        (lambda p: p.add_limit(None, p.progress < 3, 9), "does not vary"),
        (lambda p: p.add_limit(2, p.progress, 1), "limit 1 leaves no room"),
        (lambda p: p.add_limit(math.nan, p.progress, 1), "limit 1 leaves no room"),
        (lambda p: p.add_limit(None, p.progress, math.inf), "no finite bound"),
        (lambda p: p.add_limit([1, 2], p.rates, None), "has 3 values"),
        (lambda p: p.add_parameter("a", math.nan), "'a' must be finite"),
        (lambda p: (gentle(p), p.add_parameter("a", 1)), "'a' is in no cost"),
    ],
)
def test_a_bad_hook_is_named_when_the_policy_is_made(hook, complaint):
    with pytest.raises(InputError, match=f"extend.*{complaint}"):
        make("ffmpcc", extend=hook)


def test_a_bad_value_of_a_parameter_is_refused_and_changes_nothing():
    policy = make("ffmpcc", extend=limited)
    observations = stepped(policy, parallel_env("line_triangle"), 2)[1]
    twin = copy.deepcopy(policy)
    for name, value, complaint in (
        ("most_trust", 1, "Did you mean 'most_thrust'"),
        ("most_thrust", np.inf, "finite"),
        ("most_thrust", np.ones(21), "per_stage=True"),
        ("most_velocity", 1, r"takes the shape \(3,\)"),
    ):
        with pytest.raises(InputError, match=complaint):
            policy.set_parameter(name, value)
    np.testing.assert_equal(policy.act(observations), twin.act(observations))
    policy.set_parameter("most_thrust", [5, 6, 7])
    with pytest.raises(InputError, match="most_thrust"):
        policy.reset(parallel_env(load_scenario("swap")).briefing)
