"""Suites, and the vehicle, the conditions and the simulator that a benchmark or a flight is given."""

import json
import sys
from pathlib import Path

import pytest

from ffmpcc_agents import Results, bench, fly
from ffmpcc_agents.benchmark import suites
from ffmpcc_agents.benchmark.planning import plan_trials
from ffmpcc_agents.flying.overrides import parse_overrides
from ffmpcc_env import InputError, Recording, Simulator, load_scenario, save_scenario

QUIET = {"workers": 1, "progress": False}
MODULE = """import ffmpcc_env
class Still(ffmpcc_env.Simulator):
    def reset(self, briefing, states, seed):
        self.states = states
        return states
    def step(self, controls, duration):
        return self.states
"""


class Drift(Simulator):
    def __init__(self, speed=0.0):
        self.speed, self.flights = speed, 0

    def reset(self, briefing, states, seed):
        self.states, self.flights = states, self.flights + 1
        return states

    def step(self, controls, duration):
        self.states[0, 1] += self.speed * self.flights * duration
        return self.states


@pytest.fixture(scope="module")
def short(make_scenario):
    return make_scenario(conditions="paper", rules={"time_limit": 0.2})


def planned(suite, conditions=None, scenarios=None, **more):
    return plan_trials("geometric", scenarios, conditions, 2, None, None, suite=suite, **more)


@pytest.mark.parametrize("name", ["paper", "field", "harsh"])
def test_a_suite_of_the_nine_is_the_same_trials_as_naming_its_conditions(name):
    assert [trial.key for trial in planned(name)] == [trial.key for trial in planned(None, name)]


def test_the_indoor_suite_has_three_courses_for_small_vehicles():
    flown = {trial.scenario.name: trial.scenario.vehicle_of(0).mass < 0.05 for trial in planned("indoor")}
    assert list(flown.values()) == [True] * 3


def test_a_suites_conditions_may_be_changed_but_not_replaced():
    trial = planned("field", "sensing_delay=0.04")[0]
    assert trial.conditions == "field,sensing_delay=0.04"
    assert trial.scenario == load_scenario("line_triangle", {"base": "field", "sensing_delay": 0.04})
    for arguments, message in (
        (("field", "paper"), "flown under field"),
        (("paper", None, "swap"), "not both"),
        (("harh",), "Did you mean 'harsh'"),
    ):
        with pytest.raises(InputError, match=message):
            planned(*arguments)


def test_generated_scenarios_fly_one_seed_each_under_one_label(short, monkeypatch):
    def draw(seed):
        return short.replace(name=f"drawn {seed}", formation={"keyframes": [{"shape": "triangle", "size": 3 + seed}]})

    monkeypatch.setitem(suites.SUITES, "drawn", suites.Suite(conditions="field", generated={"sizes": draw}))
    results = bench("geometric", suite="drawn", seeds=[1, 4], **QUIET)
    assert [(row["scenario"], row["conditions"], row["flights"]) for row in results.summary()] == [
        ("sizes", "field", 2)
    ]
    alone = [fly("geometric", draw(seed), conditions="field", seed=seed).metrics for seed in (1, 4)]
    assert [trial["min_separation"] for trial in results.trials] == [each["min_separation"] for each in alone]


def test_changes_follow_a_name_or_stand_alone():
    table = {"radio": {"delay": [0.1, 0.2], "loss": 0.5}, "sensing_delay": 0.04}
    assert parse_overrides("field,radio.delay=[0.1,0.2],sensing_delay=0.04,radio.loss=0.5") == {
        "base": "field",
        **table,
    }
    assert parse_overrides("sensing_delay=0.04") == {"sensing_delay": 0.04}
    for text, message in (("paper,field", "not NAME=VALUE"), ("radio=1,radio.loss=0", "both whole and")):
        with pytest.raises(InputError, match=message):
            parse_overrides(text)


def test_a_vehicle_replaces_a_whole_teams_and_changes_alone_are_laid_over_each(short):
    mixed = short.replace(vehicles=["paper", "x500", "paper"])
    assert planned(None, None, mixed, vehicle="crazyflie")[0].scenario == short.replace(vehicle="crazyflie")
    slowed = planned(None, None, mixed, vehicle="max_speed=3")[0].scenario.vehicles
    assert [(each.mass, each.max_speed) for each in slowed] == [(each.mass, 3) for each in mixed.vehicles]


def test_the_commands_take_a_simulator_a_vehicle_and_latency_and_all_that_they_write_names_the_simulator(short, cli):
    save_scenario(short, "short.yaml")
    options = ["short.yaml", "--policy", "geometric", "--simulator", "rotorpy", "--vehicle", "hummingbird"]
    options += ["--conditions", "paper,sensing_delay=0.04"]
    assert "time_limit (in rotorpy)" in cli("run", *options, "--out", "flight")[1]
    flight = Recording.load("flight")
    assert (flight.scenario.vehicle.mass, flight.scenario.conditions.sensing_delay) == (0.5, 0.04)
    assert "rotorpy" in cli("bench", *options, "--seeds", 1, "--out", "results")[1]
    (trial,) = Results.load("results").trials
    assert (trial["sfte"], trial["simulator"], trial["vehicle"]) == (flight.metrics["sfte"], "rotorpy", "hummingbird")
    assert json.loads(Path("results/benchmark.json").read_text())["versions"]["rotorpy"] == flight.versions["rotorpy"]
    cli("report", "results")
    files = ["flight/run.json", "flight/scenario.yaml", "flight/report.html", "results/report.html"]
    files += ["results/summary.md", "results/summary.csv", "results/trials.csv"]
    assert [name for name in files if "rotorpy" not in Path(name).read_text("utf-8")] == []


def test_a_users_simulator_is_named_by_its_module(short, cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    save_scenario(short, "short.yaml")
    Path("my_physics.py").write_text(MODULE)
    out = cli("run", "short.yaml", "--policy", "geometric", "--simulator", "my_physics:Still", "--json")[1]
    assert json.loads(out)["max_speed"] == 0


def test_trials_in_other_simulators_are_never_mixed(short, tmp_path):
    settings = {"seeds": 2, "out": tmp_path, **QUIET}
    drifting = bench("geometric", short, simulator=(drift := Drift(1.0)), **settings)
    assert drifting.trials[1]["sfte"] == fly("geometric", short, simulator=Drift(1.0), seed=1).metrics["sfte"]
    assert bench("geometric", short, simulator=drift, **settings).trials == drifting.trials
    for other in (None, Drift(2.0)):
        with pytest.raises(InputError, match="other settings"):
            bench("geometric", short, simulator=other, **settings)
    ours = bench("geometric", short, seeds=2, **QUIET)
    both = Results(drifting.trials + ours.trials)
    assert [(row.get("simulator"), row["flights"]) for row in both.summary()] == [("Drift", 2), (None, 2)]
    assert ("simulator" in str(both), "simulator" in str(ours)) == (True, False)


def test_a_simulator_in_real_time_flies_every_trial_itself_one_after_another(short, tmp_path):
    room = type("Room", (Drift,), {"real_time": True, "control_modes": ("rates",)})()
    for _ in range(2):
        results = bench("geometric", short, simulator=room, seeds=3, out=tmp_path, progress=False)
    assert (room.flights, {trial["outcome"] for trial in results.trials}) == (3, {"time_limit"})
    for options, message in (({"workers": 2}, "real time"), ({"control": "rotors"}, "Fly in rates")):
        with pytest.raises(InputError, match=message):
            bench("geometric", short, simulator=room, **options)
