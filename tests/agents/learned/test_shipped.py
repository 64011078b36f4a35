"""The trained policies that ship. `docs/leaderboard.md` has the same claims over 20 seeds."""

import json
import subprocess
import sys

import numpy as np
import pytest

from ffmpcc_agents import fly, make
from ffmpcc_agents.benchmark.suites import PAPER_SCENARIOS
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_agents.flying.registry import TRAINED, WEIGHTS
from ffmpcc_agents.learned.policies import load_weights
from ffmpcc_env import load_scenario


def means(name):
    scenarios = [load_scenario(each) for each in PAPER_SCENARIOS]
    flights = fly_many(make(name), scenarios, range(9))
    assert [each["outcome"] for each in flights] == ["arrived"] * 9
    return {key: np.mean([each[key] for each in flights]) for key in ("completion_time", "sfte", "mapde", "cost")}


@pytest.fixture(scope="module")
def default():
    return means("ffmpcc")


def test_the_learned_gains_cost_less_than_the_defaults(default):
    assert means("ffmpcc_learned")["cost"] < 0.95 * default["cost"]


def test_ppo_keeps_up_with_mpc_in_a_looser_formation(default):
    ppo = means("ppo")
    assert ppo["completion_time"] < 1.3 * default["completion_time"]
    assert ppo["mapde"] < 0.5


def test_neural_comes_close_to_mpc(default):
    neural = means("neural")
    assert neural["completion_time"] < 1.1 * default["completion_time"]
    assert neural["sfte"] < 0.15


@pytest.mark.parametrize("name", TRAINED)
def test_the_weights_are_small_and_say_how_they_were_made(name):
    about = load_weights(WEIGHTS / f"{name}.npz").about
    assert (WEIGHTS / f"{name}.npz").stat().st_size < 1e6
    assert about["command"].startswith(f"ffmpcc train {about['task']} --seed {about['seed']}")
    assert 0 < about["seconds"] <= 3600


def test_they_fly_a_team_of_another_size_without_torch():
    code = "import json, sys; sys.modules['torch'] = None; import ffmpcc_agents as a; "
    code += "print(json.dumps({name: a.fly(name, 'tower_cube').metrics['outcome'] for name in sys.argv[1:]}))"
    printed = subprocess.run([sys.executable, "-c", code, *TRAINED], capture_output=True, text=True, check=True).stdout
    assert json.loads(printed) == dict.fromkeys(TRAINED, "arrived")


def test_a_policy_object_keeps_the_class_name_that_labels_its_results():
    released = {
        "ffmpcc": "FfMpcc",
        "ffmpcc_paper": "FfMpccPaper",
        "mpcc": "Mpcc",
        "pmm_nmpc": "PmmNmpc",
        "geometric": "Geometric",
        "ffmpcc_adaptive": "Adaptive",
        "ffmpcc_learned": "FfMpcc",
        "neural": "Neural",
        "ppo": "NetworkPolicy",
    }
    assert {name: type(make(name)).__name__ for name in released} == released


def test_the_learned_gains_change_in_flight_and_take_ffmpccs_options():
    flight = fly(make("ffmpcc_learned", solver="casadi"), "line_triangle")
    gains = flight.channels["gain.progress"][:-1]
    assert flight.metrics["outcome"] == "arrived"
    assert gains.max() > 1.5 * gains.min()
