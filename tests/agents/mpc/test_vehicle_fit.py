"""The three additions for vehicles with much drag, little thrust or much inertia."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from ffmpcc_agents import make
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_agents.mpc.additions.body_rate_scaling import body_rate_factor
from ffmpcc_agents.mpc.additions.speed_profile import braking_profile
from ffmpcc_agents.mpc.additions.thrust_floor import drag_can_cancel_thrust
from ffmpcc_agents.mpc.estimation.estimator import scaled_vehicles
from ffmpcc_env import Scenario, Vehicle, generate_scenario, load_scenario, parallel_env
from ffmpcc_env.vehicle.parameters import vehicle_records

STUDIES = Path(__file__).parents[3] / "studies"
WEAK = Vehicle(max_collective_thrust=2 * Vehicle().weight)
WEAK_ACCELERATION = 9.81 * np.sqrt(1.7**2 - 1)  # in level flight, with 70% of its thrust beyond hovering


@pytest.fixture
def study():
    return runpy.run_path(STUDIES / "other_vehicles.py")


def course_of(path):
    return parallel_env(
        Scenario(path=path, formation={"keyframes": [{"shape": "triangle", "size": 1}]})
    ).briefing.course


def test_the_hummingbird_pitches_back_to_brake():
    scenario = generate_scenario(7000535, "hard", 4).replace(conditions="harsh", vehicle="hummingbird")
    (metrics,) = fly_many(make("ffmpcc"), [scenario], [7000535], "rates")
    assert metrics["success"] and metrics["path_error_max"] < 1.5


@pytest.mark.parametrize(
    ("vehicle", "seed"),
    [("hummingbird", 50086), ("x500", 50012), ("random", 50279)],
    ids=["much drag", "little thrust", "much inertia"],
)
def test_a_vehicle_that_would_stray_by_metres_stays_near_its_lane(study, vehicle, seed):
    scenario, control = study["scenario_of"](vehicle, seed), study["control_of"](seed)
    (metrics,) = fly_many(make("ffmpcc"), [scenario], [seed], control)
    assert metrics["success"] and metrics["path_error_max"] < 1.5


def test_the_braking_profile_brakes_evenly_for_the_end_of_a_line():
    left = np.array([100.0, 15.0, 10.0, 6.0, 0.0])
    speeds = WEAK.max_speed * braking_profile(course_of({"type": "line", "length": 100}), (WEAK,) * 3, 100 - left)
    within_horizon = 0.6 * 9.81 * np.sqrt(2**2 - 1)
    expected = np.clip(np.sqrt(2 * WEAK_ACCELERATION * left), within_horizon, WEAK.max_speed)
    np.testing.assert_allclose(speeds, expected, rtol=0.01)


def test_the_braking_profile_holds_the_centripetal_acceleration_on_a_circle():
    course = course_of({"type": "circle", "radius": 20})
    (share,) = braking_profile(course, (WEAK,) * 3, np.array([course.length / 2]))
    outer_radius = course.lane_lengths.max() / course.length * 20
    assert (share * WEAK.max_speed) ** 2 / outer_radius == pytest.approx(WEAK_ACCELERATION, rel=0.02)


def test_the_weakest_vehicle_sets_the_braking_profile_of_a_mixed_team():
    course, taus = course_of({"type": "line", "length": 100}), np.arange(100.0)
    mixed, weak = (braking_profile(course, (other, WEAK, other), taus) for other in (Vehicle(), WEAK))
    np.testing.assert_allclose(mixed, weak)


@pytest.mark.parametrize("name", ["paper", "crazyflie", "crazyflie_brushless"])
def test_no_addition_acts_on_the_vehicles_of_the_shipped_scenarios(name):
    scenario = load_scenario("sine_triangle").replace(vehicle=name)
    (nominal,), (scale,) = scaled_vehicles(vehicle_records([scenario.vehicle]).view(np.recarray))
    assert not drag_can_cancel_thrust(nominal, scale)
    assert body_rate_factor(nominal) == 1
    assert (braking_profile(course_of({"type": "sine"}), (scenario.vehicle,) * 3, np.arange(200.0)) == 1).all()


@pytest.mark.parametrize(("policy", "factor"), [("ffmpcc", (100 / 37.02) ** 3), ("ffmpcc_paper", 1)])
def test_four_times_the_inertia_flies_as_with_a_higher_body_rate_gain(policy, factor):
    """The vehicle's rotors give 4 × 2.443 N × 0.1061 m / 0.028 kg m² = 37.02 rad/s²."""
    vehicle = Vehicle(inertia=(0.028, 0.028, 0.04))
    scenario = load_scenario("line_triangle").replace(vehicle=vehicle, rules={"time_limit": 1})
    by_hand = make(policy, scale_body_rate=False, gains={"body_rate": factor * make(policy).gains["body_rate"]})
    ours, expected = (fly_many(each, [scenario], [0])[0] for each in (make(policy), by_hand))
    assert ours["max_speed"] == pytest.approx(expected["max_speed"], rel=1e-3)


def test_the_study_goes_on_from_its_checkpoint(study, tmp_path):
    checkpoint = tmp_path / "ffmpcc-hummingbird-rates.jsonl"
    checkpoint.write_text('{"seed": 50001, "outcome": "kept"}\n')
    flights = study["measure"]("ffmpcc", "hummingbird", "rates", [50001, 50004], tmp_path)
    assert [each["outcome"] for each in flights] == ["kept", "arrived"]
    assert len(checkpoint.read_text().splitlines()) == 2
