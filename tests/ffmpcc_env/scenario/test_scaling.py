"""Default rules and conditions are scaled to a scenario's vehicle, and stated values are not."""

import copy
import pickle

import numpy as np
import pytest
import yaml

from ffmpcc_env import InputError, Scenario, load_scenario, parallel_env, save_scenario, scenario_names
from ffmpcc_env.course.validation import course_diagnostics
from ffmpcc_env.scenario.loading import scenario_to_dict
from ffmpcc_env.scenario.scenario import size_factor_of

INDOOR = [name for name in scenario_names() if name.startswith("indoor_")]
SMALL = 0.13 / 0.4
PARTS = {"path": {"type": "line"}, "formation": {"keyframes": [{"shape": "triangle", "size": 4}]}}


def lengths(scenario):
    rules = scenario.rules
    return rules.corridor, rules.arrival_radius, rules.collision_distance, scenario.conditions.start_offset


def test_a_small_vehicle_shrinks_the_lengths_and_speeds_and_nothing_else():
    small, full = (load_scenario(name, "harsh").conditions for name in ("indoor_spiral", "line_triangle"))
    assert lengths(load_scenario("indoor_spiral", "field")) == pytest.approx(SMALL * np.array([5, 0.75, 0.4, 0.3]))
    assert small == full.replace(
        start_offset=0.0975,
        noise={"position": 0.013, "velocity": 0.0325},
        drift={"position": 0.01625},
        air={"wind": 1.3, "gust": 0.4875},
    )


def test_a_large_vehicle_widens_the_collision_distance_only():
    assert lengths(Scenario(**PARTS, vehicle="x500")) == (5, 0.75, 0.77, 0.05)


def test_a_mixed_team_goes_by_its_largest_vehicle():
    scenario = Scenario(**PARTS, vehicles=["crazyflie", "crazyflie_brushless", "crazyflie"])
    assert lengths(scenario) == lengths(Scenario(**PARTS, vehicle="crazyflie_brushless"))
    assert scenario.rules.collision_distance == 0.155


def test_a_small_vehicle_without_a_span_has_the_released_defaults():
    vehicle = {"mass": 0.03, "arm_length": 0.04, "min_rotor_thrust": 0, "max_rotor_thrust": 0.15}
    scenario = Scenario(**PARTS, vehicle=vehicle, conditions="field")
    assert (scenario.version, *lengths(scenario)) == (1, 5, 0.75, 0.4, 0.3)


def test_what_is_stated_stays_even_if_it_is_the_default():
    conditions = {"Base": "field", "START_OFFSET": 0.3, "Air": {"Wind": 4}}
    scenario = Scenario(**PARTS, rules={"Corridor": 5}, conditions=conditions)
    conditions["Air"]["Wind"] = 9
    small = scenario.replace(vehicle="crazyflie").replace(conditions={"air": {"downwash": 0}})
    assert lengths(small) == (5, 0.24375, 0.13, 0.3)
    assert (small.conditions.air.wind, small.conditions.air.gust, small.conditions.air.downwash) == (4, 0.4875, 0)


def test_settings_that_are_given_as_objects_are_stated_in_full():
    full = load_scenario("line_triangle", "field")
    small = Scenario(**PARTS, vehicle="crazyflie", rules=full.rules, conditions=full.conditions)
    assert (small.rules, small.conditions) == (full.rules, full.conditions)
    copied = load_scenario("line_triangle").model_copy(update={"conditions": full.conditions})
    assert copied.replace(name="copied").conditions == full.conditions


@pytest.mark.parametrize("passed", [lambda each: each, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_replacing_the_vehicle_is_like_writing_it(passed):
    paper, small = (Scenario(**PARTS, vehicle=name, conditions="harsh") for name in ("paper", "crazyflie"))
    assert passed(paper).replace(vehicle="crazyflie") == small == passed(small).replace(name=small.name)
    assert passed(small).replace(vehicle="paper") == paper
    assert passed(small).replace(vehicle={"mass": 0.035}).rules == small.rules


@pytest.mark.parametrize("conditions", ["ideal", "field", "harsh", {"base": "harsh", "sensing_delay": 0}])
def test_a_saved_scenario_is_not_shrunk_twice(tmp_path, conditions):
    scenario = load_scenario("indoor_circuit", conditions)
    save_scenario(scenario, tmp_path / "saved.yaml")
    assert load_scenario(tmp_path / "saved.yaml") == scenario


def test_a_scenario_without_the_newer_keys_has_the_table_of_version_1(data):
    file = data / "formats/1/scenario.yaml"
    assert scenario_to_dict(load_scenario(file)) == yaml.safe_load(file.read_text())
    same = load_scenario(file, {"sensing_delay": 0, "drift": {"time": 10}}).replace(vehicle={"rate_bandwidth": 30})
    assert scenario_to_dict(same) == yaml.safe_load(file.read_text())


@pytest.mark.parametrize(
    "changes",
    [
        *({"conditions": {key: 0.01}} for key in ("sensing_delay", "delay_spread", "clock_offset", "battery_sag")),
        {"conditions": {"drift": {"velocity": 0.1}}},
        {"conditions": {"air": {"gust_correlation": 0.5}}},
        {"conditions": {"radio": {"delay_bursts": {"share": 0.1}}}},
        {"conditions": {"aerodynamics": {"rotor_speed_lag": True}}},
        {"vehicle": {"rate_bandwidth": 20}},
        {"vehicle": {"span": 0.5}},
        {"vehicles": ["paper", "x500", {"rate_bandwidth": 20}]},
    ],
    ids=str,
)
def test_each_newer_key_makes_version_2_and_is_saved(changes):
    scenario = Scenario(**PARTS, **changes)
    assert scenario.version == 2 and Scenario(**scenario_to_dict(scenario)) == scenario


def test_the_indoor_scenarios_fit_a_room_and_have_no_hazard():
    assert len(INDOOR) == 3
    for scenario in map(load_scenario, INDOOR):
        places = scenario.course.places(np.linspace(0, scenario.course.length, 1000)).reshape(-1, 3)
        assert (np.ptp(places[:, :2], axis=0) < [7, 5]).all() and 0.5 < places[:, 2].min() <= places[:, 2].max() < 2.5
        assert not course_diagnostics(scenario.course, scenario.rules.collision_distance, size_factor_of(scenario))


def test_a_small_vehicle_may_fly_lower_and_closer():
    path, formation = {"type": "line", "altitude": 0.2}, {"keyframes": [{"shape": "line", "spacing": 0.2}]}
    assert parallel_env(Scenario(path=path, formation=formation, vehicle="crazyflie")).reset(seed=0)
    with pytest.raises(InputError, match=r"only 0\.20 m above the ground"):
        parallel_env(Scenario(path=path, formation=formation))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vehicle": "crazyfly"}, "vehicle: unknown vehicle 'crazyfly'. Did you mean 'crazyflie'"),
        ({"vehicle": {"rate_bandwidth": 500}}, "vehicle.rate_bandwidth: must be less than or equal to 100"),
        ({"conditions": {"sensing_delay": 30}}, "conditions.sensing_delay: must be less than or equal to 0.2"),
        ({"conditions": {"aerodynamics": {"inflow": 2}}}, "conditions.aerodynamics.inflow: must be less"),
        ({"conditions": {"battery_sag": 1}}, "conditions.battery_sag: must be less"),
        ({"conditions": {"drift": 0.05}}, "conditions.drift: must be a table"),
    ],
)
def test_a_bad_value_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        Scenario(**PARTS, **changes)
