"""Files that a release wrote must open whole in every later one. Add files here; never change them."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from ffmpcc_agents import Results, demonstrations, fly, make
from ffmpcc_agents.benchmark.leaderboard.standings import load_standings
from ffmpcc_agents.learned.network import Actor
from ffmpcc_agents.training import loop
from ffmpcc_env import InputError, Recording, load_scenario, measure, parallel_env, save_scenario
from ffmpcc_env.files.storage import load_archive, save_archive
from ffmpcc_env.world.parameters import shortest_time


@pytest.fixture
def first(data):
    return data / "formats" / "1"


@pytest.fixture
def second(data):
    return data / "formats" / "2"


@pytest.fixture
def third(data):
    return data / "formats" / "3"


def test_a_scenario_of_version_3(third, tmp_path):
    scenario = load_scenario(third / "scenario.yaml")
    assert (scenario.version, scenario.conditions.air.downwash_model) == (3, "momentum")
    save_scenario(scenario, tmp_path / "again.yaml")
    assert (tmp_path / "again.yaml").read_text() == (third / "scenario.yaml").read_text()
    save_scenario(scenario.replace(conditions={"air": {"downwash_model": "drag"}}), tmp_path / "earlier.yaml")
    earlier = (tmp_path / "earlier.yaml").read_text()
    assert (earlier.startswith("version: 2\n"), "downwash_model" in earlier) == (True, False)


def test_a_recording_of_version_3(third, tmp_path):
    recording = Recording.load(third / "recording.npz")
    assert (recording.scenario, recording.control) == (load_scenario(third / "scenario.yaml"), "rates")
    options = {"control": "rates", "forces": lambda truth: recording.forces[round(float(truth.time) / 0.02)]}
    env = parallel_env(recording.scenario, **options)
    env.reset(seed=recording.seed)
    for controls in recording.controls[:-1]:
        env.step(dict(zip(env.agents, controls, strict=True)))
    np.testing.assert_allclose(env.truth().states, recording.state[-1], atol=1e-6)
    recording.save(tmp_path / "again.npz")
    with pytest.raises(InputError, match=r"version 3.*up to 2\. Upgrade"):
        load_archive(tmp_path / "again.npz", "recording", 2)


@pytest.mark.parametrize(
    "name", ["1/recording", "2/recording", "2/obstacles", "2/log_recording", "2/rotorpy_recording"]
)
def test_an_earlier_recording_has_no_controls_and_is_saved_again_as_it_was(data, name, tmp_path):
    recording = Recording.load(file := data / "formats" / f"{name}.npz")
    assert (recording.controls, recording.forces) == (None, None)
    recording.save(tmp_path / "again.npz")
    (then, stored), (now, written) = (load_archive(each, "recording", 2) for each in (file, tmp_path / "again.npz"))
    assert now["version"] == then["version"]
    np.testing.assert_equal(written, stored)


def test_a_scenario_of_version_1(first):
    scenario = load_scenario(first / "scenario.yaml")
    assert (scenario.course.length, scenario.course.drones) == (pytest.approx(3), 2)
    assert (scenario.conditions.air.wind, scenario.events[0].fraction, scenario.neighbours.range) == (4, 0.8, 30)


def test_a_recording_of_version_1(first):
    recording = Recording.load(first / "recording.npz")
    assert (recording.scenario, recording.seed, recording.policy) == (
        load_scenario(first / "scenario.yaml"),
        1,
        "ffmpcc",
    )
    assert measure(recording.scenario, recording.state[..., :3])["sfte"] == pytest.approx(recording.metrics["sfte"])
    assert recording.channels["lag_error"].shape == recording.progress.shape


def test_a_benchmark_of_version_1(first):
    results = Results.load(first / "benchmark")
    assert [(row["policy"], row["arrived"]) for row in results.summary()] == [("ffmpcc", 2)]
    assert results.trials[1]["sfte"] == Recording.load(first / "recording.npz").metrics["sfte"]


def test_gains_of_version_1(first):
    assert make("ffmpcc", gains=first / "gains.yaml").gains["formation"] == 123


def test_weights_of_version_1(first):
    assert make(str(first / "weights.npz")).control_modes == ("rates",)
    np.testing.assert_allclose(Actor.load(first / "weights.npz")(np.full((1, 52), 3.0)), np.tanh(52 / 64 - 0.5))


def test_a_tuner_of_version_1_still_sees_what_it_was_trained_on(first):
    """The gains are those that the first release gave. Two of the inputs come from the estimator, which may improve."""
    for options, released, tolerance in (
        ({"estimator": False, "latency": 0}, [126.844, 73.535, 1.290], 1e-3),
        ({}, [127.1, 38.54, 1.335], 0.15),
    ):
        flight = fly(make(str(first / "tuner.npz"), **options), first / "scenario.yaml", seed=1)
        gains = [flight.channels[f"gain.{name}"][10, 0] for name in ("lag", "contour", "progress")]
        assert gains == pytest.approx(released, rel=tolerance)


def test_demonstrations_of_version_1_have_the_columns_of_today(first):
    stored = np.load(first / "demonstrations.npz")
    today = demonstrations("geometric", first / "scenario.yaml", control="rates", seed=1)
    for name in set(stored) - {"header"}:
        assert (today[name].dtype, today[name].shape[1:]) == (stored[name].dtype, stored[name].shape[1:]), name
    np.testing.assert_allclose(today["observations"][0], stored["observations"][0], atol=1e-5)


def test_a_training_of_version_1_resumes(first, cli, monkeypatch):
    saved, save = [], loop.save_checkpoint
    monkeypatch.setattr(loop, "CHECKPOINT_PERIOD", 0)
    monkeypatch.setattr(
        loop, "save_checkpoint", lambda kept, path: (saved.append(kept.state["steps"]), save(kept, path))
    )
    shutil.copytree(first / "training", "old")
    assert cli("train", "tuner", "--scenarios", 2, "--steps", 864, "--threads", 1, "--out", "old")[0] == 0
    stopped, ended = (np.load(folder / "checkpoint.npz") for folder in (first / "training", Path("old")))
    counts = [max(each[name] for name in each if name.endswith(".step")) for each in (stopped, ended)]
    assert counts[1] == 3 * counts[0]
    assert saved == [576, 864]
    assert Actor.load("old/policy.npz").about["processor_seconds"] is None  # that of its start is not known


def test_a_search_of_version_1_resumes(first, cli):
    shutil.copytree(first / "search", "old")
    assert cli("tune", first / "scenario.yaml", "--trials", 3, "--workers", 1, "--out", "old")[0] == 0
    stored, resumed = ((folder / "study.journal").read_text() for folder in (first / "search", Path("old")))
    assert resumed.startswith(stored)
    assert (stored.count('"failures"'), resumed.count('"failures"')) == (2, 3)


def test_the_costs_of_a_search_of_version_1_stay_in_score_1(first, cli):
    shutil.copytree(first / "search", "old")
    stored = len(Path("old/study.journal").read_text().splitlines())
    assert "(score 1)" in cli("tune", first / "scenario.yaml", "--trials", 10, "--workers", 1, "--out", "old")[1]
    lines = map(json.loads, Path("old/study.journal").read_text().splitlines()[stored:])
    arrived = [line["user_attrs"] for line in lines if line.get("user_attrs", {}).get("time")]
    shortest = shortest_time(load_scenario(first / "scenario.yaml"))
    assert arrived
    for each in arrived:
        assert each["cost"] == pytest.approx(min(each["time"] / shortest + each["sfte"] / 0.1, 30))


def test_each_benchmark_keeps_its_score_and_the_two_are_never_mixed(first, second, cli):
    old, new = (Results.load(folder / "benchmark") for folder in (first, second))
    assert (old.score, old.trials[1]["cost"], new.score) == (1, 18.71286557587097, 2)
    for results in (old, new):
        assert f"cost (score {results.score})" in str(results)
        assert {row["score"] for row in results.summary()} == {results.score}
    with pytest.raises(InputError, match="score 1 and in score 2"):
        Results(old.trials + new.trials)
    shutil.copytree(first / "benchmark", "old")
    assert cli("bench", first / "scenario.yaml", "--seeds", 3, "--out", "old")[0] == 2
    assert cli("report", "old")[0] == 0
    assert "cost (score 1)" in Path("old/report.html").read_text(encoding="utf-8")


def test_a_training_that_began_under_score_1_keeps_those_costs_apart(first, cli):
    shutil.copytree(first / "training", "old")
    header, arrays = load_archive("old/checkpoint.npz", "checkpoint", 1)
    header["state"]["curve"] = [{"steps": 288, "flights": 4, "cost": 2.5, "sfte": 0.1}]
    save_archive("old/checkpoint.npz", "checkpoint", 1, header, arrays, overwrite=True)
    said = cli("train", "tuner", "--scenarios", 2, "--steps", 864, "--threads", 1, "--out", "old")[2]
    assert "goes on under score 2" in said
    point = next(csv.DictReader(Path("old/curve.csv").read_text().splitlines()))
    assert (point["cost (score 1)"], point.get("cost", "")) == ("2.5", "")


def test_a_search_and_a_training_of_version_2_resume(first, second, cli):
    for name in ("search", "training"):
        shutil.copytree(second / name, name)
    out = cli("tune", first / "scenario.yaml", "--trials", 3, "--workers", 1, "--out", "search")[1]
    assert ("(score 2)" in out, "3 trials" in out) == (True, True)
    status, _, said = cli("train", "tuner", "--scenarios", 2, "--steps", 576, "--threads", 1, "--out", "training")
    assert (status, "score 1" in said) == (0, False)
    assert Actor.load("training/policy.npz").about["steps"] == 576


def test_a_leaderboard(second):
    standings = load_standings(second / "leaderboard")
    stored = json.loads((second / "leaderboard" / "leaderboard.json").read_text())
    assert [(row["policy"], row["arrived"]) for row in standings.rows] == [("ffmpcc", 2), ("ppo", 2)]
    for row, then in zip(standings.rows, stored["rows"], strict=True):
        assert {name: row[name] for name in then} == pytest.approx(then)
    assert standings.entries["ppo"]["step"]["seconds"] == stored["compute"][1]["step_seconds"]
    assert (standings.entries["ppo"]["tuned"], standings.rows[1]["centralised"]) == (False, False)


def test_a_leaderboard_of_version_2_keeps_its_entries_settings(data):
    folder = data / "formats" / "3" / "leaderboard"
    standings, stored = load_standings(folder), json.loads((folder / "leaderboard.json").read_text())
    for row, then in zip(standings.rows, stored["rows"], strict=True):
        assert {name: row[name] for name in then} == pytest.approx(then)
    entry = standings.entries["geometric"]
    assert (entry["control"], entry["settings"]["thrust_share"]) == ("rates", 0.211)
    assert entry["centralised"] == {"teams_8": False}


@pytest.mark.parametrize(("name", "harsh", "forest"), [("neural", 4.565, 4.853), ("adaptive", 4.025, 3.782)])
def test_weights_of_version_2_fly_as_they_did(second, name, harsh, forest):
    policy = make(str(second / f"{name}.npz"))
    assert fly(policy, "spiral_triangle_line", conditions="harsh").metrics["cost"] == pytest.approx(harsh, rel=0.02)
    assert fly(policy, "forest_window").metrics["cost"] == pytest.approx(forest, rel=0.05)


@pytest.fixture
def short_sine():
    return load_scenario("sine_triangle", "field").replace(rules={"time_limit": 0.6})


@pytest.mark.parametrize(
    ("name", "messages", "velocity"),
    [
        ("path", (0, False), [-0.7601, 0.9484, 0.4218]),
        ("message", (2, False), [2.3476, 1.6111, 0.5924]),
        ("pooled_message", (2, True), [-1.4776, 1.5194, 1.1128]),
    ],
)
def test_weights_of_version_3_fly_as_they_did(third, short_sine, name, messages, velocity):
    """Each is one layer of random weights, so the first drone's last velocity depends on what every input means."""
    policy = make(str(file := third / f"{name}_weights.npz"))
    assert (policy.control_modes, policy.message_size, policy.message_only) == (("acceleration",), *messages)
    assert fly(policy, short_sine, seed=1).state[-1, 0, 7:10] == pytest.approx(velocity, abs=1e-3)
    with pytest.raises(InputError, match=r"version 3.*up to 2\. Upgrade"):
        load_archive(file, "weights", 2)


def test_demonstrations_of_version_2_are_those_of_today(third, short_sine):
    header, stored = load_archive(third / "demonstrations.npz", "demonstrations", 2)
    assert (header["version"], header["flat"], header["control"]) == (2, "path", "acceleration")
    today = demonstrations(str(third / "path_weights.npz"), short_sine, flat="path", max_cycles=5, seed=1)
    assert today.keys() == stored.keys()
    for name, values in stored.items():
        np.testing.assert_allclose(today[name], values, atol=1e-4, err_msg=name)
