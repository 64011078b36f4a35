import numpy as np
import pytest

from ffmpcc_env import load_scenario
from ffmpcc_env.world.world import World


def starts(scenario, worlds):
    world = World([scenario] * worlds, "velocity")
    world.reset(seeds=range(worlds))
    return world, world.drones["state"][..., :3].copy()


def test_a_start_with_two_drones_in_collision_is_drawn_again_and_no_other(data):
    scenario = load_scenario(data / "cases" / "start_collision.yaml")
    world, drawn = starts(scenario, 20)
    first_draws = starts(scenario.replace(rules={"collision_distance": 0}), 20)[1]
    assert np.flatnonzero((drawn != first_draws).any(axis=(1, 2))).tolist() == [4, 6, 11, 15]
    world.step(np.zeros((20, 9, 4)))
    assert world.flying.all()


@pytest.mark.parametrize("changes", [{"path": {"type": "line", "altitude": 0.3}}, {"rules": {"corridor": 0.4}}])
def test_no_drone_starts_underground_or_outside_the_corridor(make_scenario, changes):
    scenario = make_scenario(**changes, conditions={"base": "ideal", "start_offset": 0.3})
    world, drawn = starts(scenario, 200)
    world.step(np.zeros((200, 3, 4)))
    assert world.flying.all()
    assert (drawn - scenario.course.places(0.0)).std() > 0.15
