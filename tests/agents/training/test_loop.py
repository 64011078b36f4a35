"""The training loop, with a toy learner: checkpoints, resuming and the learning curve."""

import csv

import numpy as np
import pytest
import torch

from ffmpcc_agents.learned.network import NetworkSet
from ffmpcc_agents.training import loop
from ffmpcc_agents.training.learner import Recipe, UpdateResult, make_torch_mlp, to_numpy_mlp
from ffmpcc_agents.training.loop import smoothed
from ffmpcc_agents.training.recipes import RECIPES
from ffmpcc_env import InputError
from ffmpcc_env.files.storage import load_archive


class Toy:
    """A learner that fits a constant. Each update is 10 steps and one flight, whose cost is the update's number."""

    mishap = None  # is called in the middle of an update

    def __init__(self, run):
        self.module = make_torch_mlp([2, 3, 1])
        self.optimiser = torch.optim.Adam(self.module.parameters())

    def start(self, steps):
        self.updates = steps // 10

    def update(self, fraction_done):
        self.updates += 1
        self.optimiser.zero_grad()
        (self.module(torch.ones(2)) - fraction_done).square().sum().backward()
        self.optimiser.step()
        if self.mishap:
            self.mishap()
        return UpdateResult(10, [{"cost": self.updates}])

    def save(self, path, origin):
        NetworkSet({"net": to_numpy_mlp(self.module)}, {"task": "toy", **origin}).save(path, overwrite=True)


@pytest.fixture(autouse=True)
def toy(monkeypatch):
    monkeypatch.setitem(RECIPES, "toy", Recipe(Toy, steps=200, quick_steps=30, scenarios=1, curves=("cost",)))
    monkeypatch.setattr(loop, "save_figure", lambda *_, **__: None)


def stored(folder):
    return NetworkSet.load(f"{folder}/policy.npz", {"toy": {"net": (2, 1)}})


def test_ctrl_c_in_the_middle_of_an_update_keeps_the_one_before_and_resumes_to_the_same_weights(cli, monkeypatch):
    def interrupt(self):
        if self.updates == 8:
            raise KeyboardInterrupt

    assert cli("train", "toy", "--out", "whole")[0] == 0
    with monkeypatch.context() as patch:
        patch.setattr(Toy, "mishap", interrupt)
        assert cli("train", "toy", "--out", "parts")[0] == 130
    assert load_archive("parts/checkpoint.npz", "checkpoint", 1)[0]["state"]["steps"] == 70
    assert cli("train", "toy", "--out", "parts")[0] == 0
    np.testing.assert_equal(stored("parts").parts["net"].weights, stored("whole").parts["net"].weights)


def test_a_training_that_diverges_says_so_and_keeps_its_last_sound_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(Toy, "mishap", lambda self: self.updates == 3 and self.module[0].bias.data.fill_(np.nan))
    with pytest.raises(InputError, match="diverged: after 30 steps"):
        loop.train("toy", tmp_path)
    header, arrays = load_archive(tmp_path / "checkpoint.npz", "checkpoint", 1)
    assert (header["state"]["steps"], all(np.isfinite(each).all() for each in arrays.values())) == (20, True)


def test_checkpoints_go_by_time_and_the_callbacks_time_is_not_counted(tmp_path, monkeypatch):
    now, saved, seen = [0.0], [], []

    def wait(seconds):
        now[0] += seconds

    class Clock:
        perf_counter, process_time = (lambda: now[0]), (lambda: 2 * now[0])

    monkeypatch.setattr(loop, "time", Clock)
    monkeypatch.setattr(Toy, "mishap", lambda self: wait(1.5))
    monkeypatch.setattr(loop, "save_checkpoint", lambda kept, path: saved.append(kept.state["steps"]))
    origin = loop.train(
        "toy", tmp_path, threads=1, on_update=lambda learner, state: (seen.append(state["steps"]), wait(100))
    )
    assert (saved, seen) == ([70, 140, 200], list(range(10, 201, 10)))
    assert (origin["seconds"], origin["processor_seconds"], origin["threads"]) == (30, 60, 1)
    curve = list(csv.DictReader((tmp_path / "curve.csv").read_text().splitlines()))
    assert [float(point["processor_seconds"]) for point in curve] == list(range(3, 61, 3))


def test_short_rounds_are_merged_and_no_flight_is_lost(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "MAX_CURVE_POINTS", 3)
    loop.train("toy", tmp_path)
    curve = csv.DictReader((tmp_path / "curve.csv").read_text().splitlines())
    points = [(int(point["steps"]), int(point["flights"]), float(point["cost"])) for point in curve]
    assert points == [(70, 7, 4), (140, 7, 11), (200, 6, 17.5)]


def test_quick_takes_the_recipes_steps_and_refuses_others(cli):
    assert "30 steps" in cli("train", "toy", "--quick")[1]
    assert stored("results/toy").about["command"] == "ffmpcc train toy --seed 0 --quick"
    status, _, error = cli("train", "toy", "--quick", "--steps", 30)
    assert (status, "either it or --steps" in error) == (2, True)


def test_the_smoothed_curve_is_the_mean_of_the_flights_nearby():
    rng = np.random.default_rng(0)
    steps, flights, values = np.cumsum(rng.integers(1, 9, 300)), rng.integers(1, 5, 300), rng.normal(size=300)
    near = [np.abs(steps - step) <= min(step / 3, steps[-1] / 20) for step in steps]
    expected = [np.average(values[each], weights=flights[each]) for each in near]
    np.testing.assert_allclose(smoothed(steps, flights, values), expected, atol=1e-12)
