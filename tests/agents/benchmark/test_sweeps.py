"""Each row of a sweep must equal a single flight with the values that the row is labelled with."""

import csv
import itertools
import json
from pathlib import Path

import numpy as np
import pytest

from ffmpcc_agents import DronePolicy, Results, bench, fly, make
from ffmpcc_agents.benchmark.sweeps import NOT_SWEPT
from ffmpcc_env import InputError, save_scenario
from ffmpcc_env.simulators.rotorpy import RotorPy

QUIET = {"seeds": 1, "workers": 1, "progress": False}


class Cruise(DronePolicy):
    control_modes = ("velocity",)

    def __init__(self, speed=3.0):
        self.speed = speed

    def act(self, observation):
        return [self.speed, 0, 0, 0]


class Unpushed(RotorPy):
    effects = ("wind",)


def push(truth):
    return np.tile([0.0, 2.0, 0.0], (len(truth.states), 1))


@pytest.fixture
def short(make_scenario):
    return make_scenario(path={"type": "line", "length": 4}, conditions="paper")


def test_a_swept_gain_reaches_a_policy_object_and_leaves_the_object_alone(short):
    made = make("ffmpcc", gains={"lag": 100})
    results = bench({"a": "ffmpcc,lag=100", "b": made}, short, sweep=("formation", [1, 580]), **QUIET)
    costs = {(row["policy"], row["sweep"]): row["cost"] for row in results.trials}
    for gain in (1, 580):
        expected = fly(make("ffmpcc", gains={"lag": 100, "formation": gain}), short).metrics["cost"]
        assert costs["a", gain] == costs["b", gain] == expected
    assert costs["b", 1] != costs["b", 580]
    assert made.gains["formation"] == 580


def test_a_swept_option_reaches_an_argument_of_a_users_class(short):
    results = bench(Cruise, short, sweep=("speed", np.array([1, 2])), **QUIET)
    expected = [(speed, fly(make(Cruise, speed=speed), short).metrics["cost"]) for speed in (1, 2)]
    assert [(row["sweep"], row["cost"]) for row in results.trials] == expected


@pytest.mark.parametrize("order", [1, -1])
def test_a_policy_without_the_gain_flies_once_and_is_compared_with_every_value(short, order):
    with pytest.warns(UserWarning, match="formation does not apply to geometric"):
        results = bench(["ffmpcc", "geometric"][::order], short, sweep=("formation", [1, 580]), **QUIET)
    costs = {(row["policy"], row["sweep"]): row["cost"] for row in results.trials}
    assert set(costs) == {("ffmpcc", 1), ("ffmpcc", 580), ("geometric", NOT_SWEPT)}
    differences = {gain: order * (costs["geometric", NOT_SWEPT] - costs["ffmpcc", gain]) for gain in (1, 580)}
    assert {row["sweep"]: row["cost"] for row in results.paired()} == pytest.approx(differences)
    assert "geometric (has no formation)" in [text.get_text() for text in results.plot().legends[0].texts]


def test_a_table_flies_every_combination_and_is_stored_whole(short, tmp_path):
    axes = {"thrust_share": [0.2, 0.5], "vehicle.mass": [1.0, 1.5], "radio.delay": [(0.0, 0.01), (0.1, 0.2)]}
    bench("geometric", short, sweep=axes, out=tmp_path, **QUIET)
    results = bench("geometric", short, sweep=axes, out=tmp_path, **QUIET | {"seeds": 2})
    assert [row["flights"] for row in results.summary()] == [2] * 8  # stored lists and fresh tuples are one label
    first_seed = [row for row in results.trials if row["seed"] == 0]
    for row, (share, mass, delay) in zip(first_seed, itertools.product(*axes.values()), strict=True):
        assert row["sweep"] == {"thrust_share": share, "vehicle.mass": mass, "radio.delay": list(delay)}
        policy, conditions = make("geometric", thrust_share=share), {"radio": {"delay": delay}}
        assert row["cost"] == fly(policy, short, vehicle={"mass": mass}, conditions=conditions).metrics["cost"]
    assert str(Results.load(tmp_path)).split()[3:6] == list(axes)
    stored = list(csv.DictReader((tmp_path / "summary.csv").read_text().splitlines()))
    assert [row["sweep.vehicle.mass"] for row in stored] == ["1.0", "1.0", "1.5", "1.5"] * 2
    assert len(results.plot().axes[0].containers) == 4


def test_whole_vehicles_and_their_fields_are_swept_together_on_the_command_line(short, cli):
    save_scenario(short, "short.yaml")
    flags = ["--policy", "geometric", "--seeds", 1, "--workers", 1, "--out", "out"]
    assert (
        cli("bench", "short.yaml", "--sweep", "vehicle.max_speed=2", "--sweep", "vehicle=x500,hummingbird", *flags)[0]
        == 0
    )
    for row in json.loads(Path("out/summary.json").read_text())["summary"]:
        vehicle = f"{row['sweep']['vehicle']},max_speed=2"
        assert row["cost"] == fly("geometric", "short.yaml", vehicle=vehicle).metrics["cost"]
    assert "names lag twice" in cli("bench", "--sweep", "lag=1", "--sweep", "lag=2")[2]


def test_a_swept_gain_is_laid_over_a_swept_table_of_gains(short):
    (row,) = bench("ffmpcc", short, sweep={"formation": [1], "gains": [{"formation": 9, "lag": 50}]}, **QUIET).trials
    assert row["cost"] == fly(make("ffmpcc", gains={"formation": 1, "lag": 50}), short).metrics["cost"]


def test_a_label_that_states_the_swept_value_is_warned_of(short):
    with pytest.warns(UserWarning, match="replaces the value that is given in 'geometric,tilt_gain=5'"):
        bench("geometric,tilt_gain=5", short, sweep=("tilt_gain", [9]), **QUIET)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"policies": ["ffmpcc", make("ffmpcc")], "sweep": ("estimator", [False])}, "already made"),
        ({"sweep": {"vehicle.mas": [1]}}, "Did you mean 'vehicle.mass'"),
        ({"sweep": {"vehicle.mass": [100]}}, "too weak to hover"),
        ({"sweep": {"mass": [2]}}, "sweep vehicle.mass"),
        ({"sweep": {"vehicle": ["crazyflie", "x500"]}, "scenarios": "indoor_figure_eight"}, "indoor_figure_eight"),
        ({"sweep": {"vehicle": ["x500"]}, "vehicle": "paper"}, "both given and swept"),
        ({"sweep": {"lag": 100}}, "needs a list of values"),
        ({"sweep": {"lag": [1], "contour": []}}, "at least one sweep value"),
        ({"sweep": "lag"}, "a name with its values"),
        (
            {"sweep": {"vehicle.drag": [(0.1, 0.5, 0.5)]}, "simulator": "rotorpy"},
            "cannot fly these values of vehicle.drag",
        ),
        ({"forces": [0, 0, 1]}, "forces must be a function"),
        ({"forces": push, "simulator": Unpushed}, "takes no forces"),
    ],
)
def test_what_cannot_be_flown_as_labelled_is_refused(short, arguments, complaint, tmp_path):
    with pytest.raises(InputError, match=complaint):
        bench(**{"scenarios": short} | arguments, out=tmp_path / "out", **QUIET)
    assert not (tmp_path / "out").exists()


def test_forces_act_in_every_trial_and_are_never_mixed_with_other_flights(short, tmp_path):
    pushed = bench("geometric", short, forces=push, out=tmp_path, **QUIET)
    free = bench("geometric", short, **QUIET)
    assert pushed.trials[0]["cost"] == fly("geometric", short, forces=push).metrics["cost"] != free.trials[0]["cost"]
    assert [row.get("forces") for row in Results(pushed.trials + free.trials).summary()] == ["push", None]
    with pytest.warns(UserWarning, match="1 trials have the same labels and seed"):
        Results(pushed.trials + pushed.trials)

    def other(truth):
        return -push(truth)

    other.__name__ = "push"
    for forces in (None, other):
        with pytest.raises(InputError, match="other settings"):
            bench("geometric", short, forces=forces, out=tmp_path, **QUIET)


def test_a_fault_in_the_forces_is_raised_and_not_charged_to_the_policy(short):
    with pytest.raises(InputError, match="forces=<lambda>"):
        bench("geometric", short, forces=lambda truth: np.zeros(2), **QUIET)
