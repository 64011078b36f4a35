"""What `fly` passes on to the world, and the control rate in the commands that fly."""

import json
from pathlib import Path

import numpy as np
import pytest

from ffmpcc_agents import bench, demonstrations, fly, make
from ffmpcc_agents.benchmark.planning import plan_trials
from ffmpcc_env import InputError, Recording, parallel_env, save_scenario


@pytest.fixture(scope="module")
def short(make_scenario):
    return make_scenario(conditions="paper", rules={"time_limit": 0.4})


def test_fly_is_the_users_own_loop_with_a_rate_forces_and_a_start(short):
    times = []

    def push(truth):
        times.append(float(truth.time))
        return np.full((3, 3), 2.0)

    states = fly("geometric", short).state[-1]
    flight = fly("geometric", short, control_rate=100, forces=push, states=states, seed=2)
    np.testing.assert_allclose(times, np.arange(40) / 100)  # once a step, and never for nothing
    env = parallel_env(short, control=flight.control, control_rate=100, forces=push, record=True)
    seen, policy = env.reset(seed=2, options={"states": states})[0], make("geometric")
    policy.reset(env.briefing)
    while env.agents:
        seen = env.step(policy.act(seen))[0]
    np.testing.assert_array_equal(flight.state, env.recording().state)


def test_a_benchmark_flies_at_its_rate_and_mixes_no_other_in(short, tmp_path):
    settings = {"seeds": 1, "out": tmp_path, "workers": 1, "progress": False}
    (trial,) = bench("geometric", short, control_rate=100, **settings).trials
    sftes = [fly("geometric", short, control_rate=rate).metrics["sfte"] for rate in (100, 50)]
    assert sftes[0] == trial["sfte"] != sftes[1]
    assert bench("geometric", short, control_rate=100.0, **settings).trials == [trial]
    for rate, cause in ((50, "other settings"), (25, "other settings"), (500, "from 10 to 200")):
        with pytest.raises(InputError, match=cause):
            bench("geometric", short, control_rate=rate, **settings)


def test_the_default_rate_is_no_part_of_a_key(short):
    (trial,) = plan_trials("geometric", short, None, 1, None, None, 50.0)
    assert "control_rate" not in json.dumps(trial.entry.identity)


def test_a_benchmark_warns_of_a_trained_policys_rate_before_it_flies(short):
    with pytest.warns(match="trained at 50 Hz"):
        plan_trials("ppo", short, None, 1, None, None, 100)


def test_the_commands_take_the_rate(short, cli):
    save_scenario(short, "short.yaml")
    options = ("short.yaml", "--policy", "geometric", "--control-rate", 25)
    cli("run", *options, "--out", "flight")
    flight = Recording.load("flight/recording.npz")
    assert (len(flight.state), json.loads(Path("flight/run.json").read_text())["control_rate"]) == (11, 25)
    cli("bench", *options, "--seeds", 1, "--out", "results")
    assert json.loads(next(Path("results/trials").iterdir()).read_text())["sfte"] == flight.metrics["sfte"]


def test_demonstrations_have_a_row_for_each_period(short):
    assert len(demonstrations("geometric", short, control_rate=25)["actions"]) == 3 * 10
    with pytest.warns(match="trained at 50 Hz"):
        demonstrations("ffmpcc_learned", short, control_rate=25)
