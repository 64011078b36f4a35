"""The evolution strategy that trains `ffmpcc_adaptive`."""

import numpy as np
import pytest

from ffmpcc_agents import make
from ffmpcc_agents.learned.adaptive.policy import MAP_SHAPE
from ffmpcc_agents.learned.adaptive.settings import OUTPUTS
from ffmpcc_agents.training import adaptive, loop
from ffmpcc_agents.training.learner import TrainingSettings
from ffmpcc_env import load_scenario

PROGRESS = OUTPUTS.index("progress")


def short(seed, index, conditions, area=None):
    trees = [{"type": "forest", "density": 1 / area}] if area else []
    return load_scenario("line_triangle").replace(
        path={"length": 5 + index % 3}, conditions=conditions, obstacles=trees
    )


def pairs(linear_map, count):
    group, found = adaptive.AntitheticPairs([short(0, index, "harsh", 20) for index in range(6)], 2, 1), []
    group.start(linear_map, np.random.default_rng(0))
    while len(found) < count:
        found += group.step(linear_map)
    return found


def test_the_flights_of_a_pair_differ_by_their_maps_alone(monkeypatch):
    monkeypatch.setattr(adaptive, "DEVIATIONS", np.zeros(MAP_SHAPE))
    found = pairs(np.zeros(MAP_SHAPE), 4)
    assert [each.difference for each in found] == [0.0] * 4
    assert len({each.flights[0]["cost"] for each in found}) == 4


def test_a_slow_map_learns_to_hurry(monkeypatch):
    spread = np.zeros(MAP_SHAPE)
    spread[-1, PROGRESS] = 0.3
    monkeypatch.setattr(adaptive, "DEVIATIONS", spread)
    monkeypatch.setattr(adaptive, "training_scenario", short)
    learner = adaptive.EvolutionStrategyLearner(TrainingSettings(seed=0, steps=1, scenarios=2, threads=1))
    learner.module.map.data[-1, PROGRESS] = -0.7
    learner.start(0)
    updates = [learner.update(0.0) for _ in range(8)]
    assert sum(len(each.flights) for each in updates) >= 4
    assert learner.linear_map[-1, PROGRESS] > -0.7
    assert np.count_nonzero(learner.linear_map) == 1


def test_a_near_miss_costs_more_than_a_wide_berth_and_less_than_a_hit():
    arrival = {"success": True, "cost": 5.0}
    none, wide, near = (adaptive.loss(arrival | {"min_clearance": gap}) for gap in (None, 0.5, 0.02))
    assert none == pytest.approx(wide, abs=1e-4)
    assert wide + 1 < near < adaptive.loss({"success": False, "cost": 100.0, "min_clearance": -0.01})


def test_it_resumes_and_its_file_flies_the_map_that_it_learned(monkeypatch, tmp_path):
    monkeypatch.setattr(adaptive, "training_scenario", short)
    maps = []

    def note(learner, state):
        maps.append(learner.linear_map)
        if len(maps) == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        loop.train("adaptive", tmp_path, steps=2100, scenarios=2, threads=1, on_update=note)
    loop.train("adaptive", tmp_path, steps=2100, scenarios=2, threads=1, on_update=note)
    assert len(maps) == 7
    assert maps[4].any()
    assert (maps[5] == maps[4]).all()  # no flight ends in the first update after a start
    assert make(str(tmp_path / "policy.npz")).linear_map == pytest.approx(maps[-1], abs=1e-6)


def test_no_two_seeds_share_a_course_and_none_is_kept_for_testing():
    names = {adaptive.training_scenario(seed, index, "paper").name for seed in (0, 1) for index in (0, 1)}
    assert names == {"medium_1000000", "hard_1000001", "medium_2000000", "hard_2000001"}
