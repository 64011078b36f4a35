"""Test flights, options and errors against the stand-in for PX4."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from ffmpcc_agents import bench, fly
from ffmpcc_env import InputError, Recording, parallel_env, save_scenario
from ffmpcc_env.simulators.px4 import autopilot
from ffmpcc_env.simulators.registry import is_installed, make_simulator

pytestmark = pytest.mark.usefixtures("stand_in", "processes")
FAULTS = ["none", "refuse", "failsafe", "die", "hang", "no lockstep", "no boot", "no estimate"]


def with_fault(name):
    return f"px4,STAND_IN_FAULT={FAULTS.index(name)}"


def test_the_command_flies_on_the_estimate_and_keeps_logs_that_score(cli, solo):
    save_scenario(solo, "solo.yaml")
    command = ("run", "solo.yaml", "--simulator", "px4", "--policy", "geometric", "--out", "flight")
    status, printed, _ = cli(*command)
    assert status == 0 and "arrived (in PX4)" in printed and "error of the estimated position" in printed
    flight = Recording.load("flight")
    errors = np.abs(flight.estimate - flight.state).max(axis=(0, 1))
    assert errors[:3].min() > 0.002 and errors[[0, 1, 2, 7, 8, 9, 10, 11, 12]].max() < 0.15
    assert np.abs((flight.estimate * flight.state)[..., 3:7].sum(-1)).min() > np.cos(0.03 / 2)
    assert np.abs(flight.state[..., 10:]).max() > 1 and flight.metrics["path_error_max"] < 0.5
    assert flight.versions.keys() >= {"PX4", "pymavlink"}
    assert sorted(each.name for each in Path("flight/px4").iterdir()) == ["drone_0.txt", "drone_0.ulg"]
    status, printed, _ = cli("score", "solo.yaml", "flight/px4/drone_0.ulg", "--json")
    assert status == 0
    assert json.loads(printed)["max_speed"] == pytest.approx(flight.metrics["max_speed"], rel=0.1)
    for file in Path("flight").glob("*.*"):
        file.unlink()
    assert "already holds px4" in cli(*command)[2]


def test_px4s_rate_loop_answers_as_the_built_in_one_does_in_wind_with_mismatch_and_aerodynamics(solo):
    conditions = {"base": "harsh", "aerodynamics": {"buffeting": [0, 0, 0]}, "air": {"wind": 12}}
    scenario = solo.replace(conditions=conditions, rules={"time_limit": 0.4})
    states = []
    for simulator in (None, "px4,position=mocap"):
        env = parallel_env(scenario, control="rates", simulator=simulator, record=True, forces=lambda _: [[0, 2, 0]])
        env.reset(seed=2)
        while env.agents:
            env.step({"drone_0": np.array([20, 1.0, -0.7, 0.4])})
        states.append(env.recording().state)
        env.close()
    assert env.recording().simulator == "PX4,position=mocap"
    np.testing.assert_allclose(states[1][..., :10], states[0][..., :10], atol=0.05)
    np.testing.assert_allclose(states[1][..., 10:], states[0][..., 10:], atol=0.1)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("refuse", "drone_0 refuses to arm in offboard mode. It said: .*Preflight Fail: Compass 0 uncalibrated$"),
        ("die", r"has exited with status 1. It said: ERROR \[stand_in\] out of luck"),
        ("hang", "has not answered for 0.5 s"),
        ("no estimate", "has stopped estimating"),
        ("no boot", "has exited with status 1. It said: .*Startup script returned"),
        ("no lockstep", "built without lockstep"),
    ],
)
def test_a_fault_is_reported_with_px4s_own_words(solo, fault, message, monkeypatch, processes, tmp_path):
    if fault == "hang":
        monkeypatch.setattr(autopilot, "TIMEOUT", 0.5)
    with pytest.raises((OSError, InputError), match=message):
        fly("geometric", solo, simulator=f"{with_fault(fault)},logs={tmp_path}")
    assert not processes.autopilots() and (tmp_path / "1/drone_0.txt").exists()


def test_a_benchmark_records_a_failsafe_and_goes_on(solo):
    short = solo.replace(name="short", rules={"time_limit": 0.1})
    trials = bench("geometric", [solo, short], seeds=1, simulator=with_fault("failsafe"), workers=1).trials
    assert [each["outcome"] for each in trials] == ["error", "time_limit"]
    assert "by a failsafe or by disarming. It said: WARN [failsafe] Failsafe activated" in trials[0]["error"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("position=gps", "unknown position 'gps'.*rtk, mocap"),
        ("MC_ROLRATE_P=0.1", "Did you mean 'MC_ROLLRATE_P'"),
        ("mc_rollrate_p=0.1", "in upper case"),
        ("MC_ROLLRATE_P=1; ls", "must be a number"),
        ("MC_ROLLRATE_P=.nan", "must be a number"),
        ("STAND_IN_FAULT=0.5", "whole number"),
        ("logs=3", "must name a folder"),
        ("mocap", "not NAME=VALUE"),
        ("position=rtk,position=mocap", "given twice"),
    ],
)
def test_a_wrong_option_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        make_simulator(f"px4,{options}")


def test_what_px4_cannot_fly_is_refused(solo):
    with pytest.raises(InputError, match="takes rates control"):
        parallel_env(solo, control="rotors", simulator="px4")
    with pytest.raises(InputError, match="arms only at rest"):
        make_simulator("px4").reset(parallel_env(solo).briefing, np.array([[3, -2, 5, 1, 0, 0, 0, 1.0, *[0] * 5]]), 0)
    with pytest.raises(InputError, match="does not take these options"):
        make_simulator("rotorpy,position=mocap")


def test_a_missing_or_unsuitable_build_is_named(stand_in_build, monkeypatch, tmp_path, cli, solo):
    assert is_installed("px4")
    monkeypatch.delenv("FFMPCC_PX4")
    status, _, error = cli("bench", "--simulator", "px4")
    assert (status, is_installed("px4")) == (2, False) and "Set FFMPCC_PX4 to the folder" in error
    monkeypatch.setenv("FFMPCC_PX4", str(build := shutil.copytree(stand_in_build, tmp_path / "build")))
    (build / "parameters.json").write_text('{"parameters": []}')
    with pytest.raises(InputError, match=r"has no parameter MAV_TYPE.*1\.15\.4"):
        fly("geometric", solo, simulator="px4")
    (build / "bin/px4-ekf2").unlink()
    with pytest.raises(InputError, match="has no bin/px4-ekf2"):
        make_simulator("px4")
