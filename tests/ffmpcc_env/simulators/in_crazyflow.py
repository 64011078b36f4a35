"""The tests that `make crazyflow` runs: those of test_shipped.py in Crazyflow, and some for Crazyflow alone."""

import os
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from ffmpcc_env import InputError, parallel_env
from ffmpcc_env.simulators import crazyflow

shipped = runpy.run_path(Path(__file__).with_name("test_shipped.py"))
globals().update({name: each for name, each in shipped.items() if name.startswith("test_") or name == "both"})


@pytest.fixture(params=["crazyflie", "crazyflie_brushless"])
def pair(request):
    return "crazyflow", request.param


@pytest.fixture
def simulator():
    return "crazyflow"


def test_each_of_a_mixed_team_is_crazyflows_own_airframe_and_keeps_time_at_any_rate(
    make_scenario, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    scenario = make_scenario(vehicles=["crazyflie", "crazyflie_brushless", "crazyflie"])
    env = parallel_env(scenario, simulator="crazyflow", control_rate=30, forces=lambda truth: [[0.01, 0, 0]] * 3)
    masses = np.array([each.mass for each in env.briefing.vehicles])
    assert masses.tolist() == [0.0328, 0.0434, 0.0328]
    env.reset(seed=0)
    for _ in range(15):
        env.step({agent: np.full(4, mass * 9.81 / 4) for agent, mass in zip(env.agents, masses, strict=True)})
    drag = np.array([0.014954, 0.021644, 0.014954])
    np.testing.assert_allclose(env.truth().states[:, 7], 0.01 / drag * (1 - np.exp(-drag / masses / 2)), rtol=1e-3)
    np.testing.assert_allclose(env.truth().states[:, 9], 0, atol=1e-9)
    assert ("jax" in sys.modules, "SCIPY_ARRAY_API" in os.environ) == (False, False)


def test_another_vehicle_is_refused_with_the_fix():
    with pytest.raises(InputError, match=r"line_triangle: Crazyflow flies only .* --vehicle crazyflie"):
        parallel_env("line_triangle", simulator="crazyflow")


def test_a_process_that_has_died_is_reported_and_replaced():
    crazyflow._process(os.getpid()).kill()
    with pytest.raises(RuntimeError, match="has ended"):
        crazyflow._call("parameters", "cf2x_L250")
    assert crazyflow._call("parameters", "cf2x_L250")[0]["mass"] == 0.0328
