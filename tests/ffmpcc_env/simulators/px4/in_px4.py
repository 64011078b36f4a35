"""The tests that `make px4` runs against the PX4 build in FFMPCC_PX4. They fail if there is none."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from pyulog import ULog

from ffmpcc_agents import bench, fly
from ffmpcc_env import InputError, Recording, Vehicle, measure, parallel_env, score_log
from ffmpcc_env.simulators.px4.parameters import parameters_for
from ffmpcc_env.simulators.registry import make_simulator

life_cycle = runpy.run_path(str(Path(__file__).with_name("test_life_cycle.py")))
globals().update({name: each for name, each in life_cycle.items() if name.startswith("test_")})
pytestmark = pytest.mark.usefixtures("px4", "processes")


@pytest.fixture
def px4():
    make_simulator("px4")  # raises if there is no build
    return "px4"


def test_a_team_arrives_and_its_logs_score_as_its_estimate_does(cli):
    options = ("--simulator", "px4,MC_YAWRATE_K=0.9", "--conditions", "field")
    status, _, error = cli("run", "spiral_triangle_line", *options, "--out", "flight")
    assert status == 0, error
    flight, logs = Recording.load("flight"), sorted(Path("flight/px4").glob("*.ulg"))
    assert flight.metrics["sfte"] < 0.5  # this flight has given from 0.15 to 0.27 m; the benchmark measures the mean
    assert 0.005 < np.linalg.norm((flight.estimate - flight.state)[..., :3], axis=-1).mean() < 0.15

    status, printed, _ = cli("score", "spiral_triangle_line", *logs, "--json")
    logged, estimated = json.loads(printed), measure(flight.scenario, flight.estimate[..., :3])
    assert status == 0 and logged["completion_time"] == pytest.approx(flight.metrics["completion_time"], rel=0.1)
    for name in ("sfte", "mapde", "path_error_mean", "max_speed"):
        assert logged[name] == pytest.approx(estimated[name], rel=0.1), name
    with pytest.warns(UserWarning, match="placed so that"):
        assert score_log(flight.scenario, logs, frame="wgs84").metrics["success"]

    log = ULog(str(logs[0]), ["sensor_combined"])
    for name, value in (parameters_for(Vehicle(), "rtk", 0.004) | {"MC_YAWRATE_K": 0.9}).items():
        assert log.initial_parameters[name] == pytest.approx(value, rel=1e-6), name


@pytest.mark.parametrize(("vehicle", "rate"), [("paper", 50), ("x500", 30), ("crazyflie_brushless", 100)])
def test_px4s_rate_loop_and_allocation_answer_as_the_built_in_ones_do(solo, vehicle, rate):
    scenario, states = solo.replace(vehicle=vehicle, rules={"time_limit": 0.4}), []
    for simulator in (None, "px4,position=mocap"):
        env = parallel_env(scenario, control="rates", control_rate=rate, simulator=simulator, record=True)
        env.reset(seed=0)
        while env.agents:
            # No rotor saturates, because PX4 would then give up thrust for yaw, and our loop the reverse.
            env.step({"drone_0": np.array([1.1 * scenario.vehicle.weight, 0.8, -0.5, 0.1])})
        states.append(env.recording().state)
        env.close()
    np.testing.assert_allclose(states[1][..., :10], states[0][..., :10], atol=0.04)
    np.testing.assert_allclose(states[1][..., 10:], states[0][..., 10:], atol=0.15)
    np.testing.assert_allclose(env.recording().estimate, states[1], atol=0.12)


def test_a_policy_in_velocity_control_arrives_with_every_effect(solo):
    flight = fly("geometric", solo, simulator="px4", conditions="harsh", control="velocity")
    assert flight.metrics["success"] and flight.scenario.conditions.aerodynamics.rotor_speed_lag


def test_a_refusal_to_arm_has_px4s_reason(solo):
    with pytest.raises(OSError, match=r"refuses to arm.*Preflight Fail: .*[Cc]ompass"):
        fly("geometric", solo, simulator="px4,SYS_HAS_MAG=3")


def test_a_benchmark_records_a_failsafe_and_goes_on(solo):
    short = solo.replace(name="short", rules={"time_limit": 0.1})
    simulator = "px4,COM_FLT_TIME_MAX=1"
    trials = bench("geometric", [solo, short], seeds=1, simulator=simulator, workers=1).trials
    assert [each["outcome"] for each in trials] == ["error", "time_limit"]
    assert "Failsafe activated" in trials[0]["error"]


def test_a_parameter_that_px4_lacks_is_refused():
    with pytest.raises(InputError, match="Did you mean 'MC_ROLLRATE_P'"):
        make_simulator("px4,MC_ROLRATE_P=0.1")
    with pytest.raises(InputError, match="whole number"):
        make_simulator("px4,MC_AIRMODE=0.5")
