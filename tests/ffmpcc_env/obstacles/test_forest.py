import numpy as np
import pytest
from scipy.spatial import KDTree

import ffmpcc_env
from ffmpcc_env.world.obstacles import obstacles_of


def forest(density, **more):
    return {"type": "forest", "density": density, **more}


def flown(scenario, seed, resets=0, **options):
    env = ffmpcc_env.parallel_env(scenario, record=True)
    env.reset(seed=seed, options=options)
    for _ in range(resets):
        env.reset()
    return env.recording().obstacles


@pytest.mark.parametrize(("density", "seeds"), [(0.02, 400), (0.25, 20)])
def test_trunks_stand_evenly_from_the_lanes_to_the_edge_of_the_corridor(density, seeds, course):
    scenario = course(forest(density), path={"type": "circle", "radius": 40}, shape=4)
    trunks = np.concatenate([obstacles_of(scenario, seed) for seed in range(seeds)])
    lanes = scenario.course.places(np.linspace(0, scenario.course.length, 1000))[..., :2]
    middle = lanes.mean(axis=(0, 1))
    outwards, radii = np.linalg.norm(trunks["position"][:, :2] - middle, axis=1), np.linalg.norm(lanes - middle, axis=2)
    edges = np.linspace(radii.min() - 5.6, radii.max() + 5.6, 8)
    np.testing.assert_allclose(np.histogram(outwards, edges)[0] / np.diff(np.pi * edges**2) / seeds, density, rtol=0.05)
    assert edges[0] - 2.5 < outwards.min() < outwards.max() < edges[-1] + 2.5
    np.testing.assert_allclose(np.quantile(trunks["size"][:, 0], [0, 0.25, 0.5, 1]), [0.2, 0.25, 0.3, 0.4], atol=0.003)


def test_no_drone_can_fly_over_or_under_a_trunk(course):
    scenario = course(forest(0.02), path={"type": "spiral", "radius": 15, "rise": 12}, shape=4)
    trunks, lanes = obstacles_of(scenario), scenario.course.places(np.linspace(0, scenario.course.length, 200))
    assert (trunks["position"][:, 2] == trunks["size"][:, 2]).all()
    assert 2 * trunks["size"][:, 2].min() > lanes[..., 2].max() + 5


@pytest.mark.parametrize(("density", "radius"), [(0.27, [0.2, 0.4]), (0.039, [0.05, 2.5]), (0.53, 0.1)])
def test_the_densest_forests_are_reached_and_keep_their_gap(density, radius, course):
    scenario = course(forest(density, radius=radius), path={"type": "line", "length": 2000})
    trunks = obstacles_of(scenario)
    places, radii = trunks["position"][:, :2], trunks["size"][:, 0]
    first, second = KDTree(places).query_pairs(2 * radii.max() + 1, output_type="ndarray").T
    assert (np.linalg.norm(places[first] - places[second], axis=1) - radii[first] - radii[second]).min() >= 0.8
    assert (abs(places - [1000, 0]) < [990, 5]).all(axis=1).sum() / 19_800 == pytest.approx(density, rel=0.06)


def test_only_the_ends_of_the_lanes_and_the_fixed_obstacles_are_kept_clear(course, distances):
    scenario = course({"type": "window", "position": [30, 0, 10], "size": [1, 1]}, forest(0.25), shape=4)
    trunks = np.concatenate([obstacles_of(scenario, seed)[4:] for seed in range(20)])
    ends = distances(trunks, scenario.course.places([0, 60])).min(axis=-1)
    assert 2 <= ends.min() <= ends.max() < 2.2
    assert (
        0.8
        <= (abs(trunks["position"][:, 0] - 30) - 0.1 - trunks["size"][:, 0])[abs(trunks["position"][:, 1]) < 7].min()
        < 0.85
    )


def test_a_roof_does_not_clear_the_forest_under_it(course):
    roof = {"type": "box", "position": [30, 0, 14], "size": [200, 200, 1]}
    assert len(obstacles_of(course(roof, forest(0.05)))) - 1 == len(obstacles_of(course(forest(0.05)))) > 30


def test_a_forest_comes_from_the_seed_and_the_episode_and_not_from_the_conditions(course):
    scenario = course(forest(0.05), shape=4)
    first = flown(scenario, 3)
    assert (
        first.tobytes()
        == flown(scenario.replace(conditions="field"), 3).tobytes()
        == obstacles_of(scenario, 3).tobytes()
    )
    for other in (flown(scenario, 4), flown(scenario, 3, resets=1)):
        assert not set(first["position"][:, 0]) & set(other["position"][:, 0])
    assert first["id"].tolist() == list(range(len(first)))


def test_a_start_of_ones_own_is_cleared_of_trunks(course, distances):
    scenario = course(forest(0.05))
    usual = flown(scenario, 0)
    x, y, _ = usual["position"][abs(usual["position"][:, :2] - [30, 0]).max(axis=1).argmin()]
    cleared = flown(scenario, 0, states=[[x, y, 10, 1] + [0] * 9])
    assert distances(cleared, [x, y, 10]).min() >= 0.8
    assert set(cleared["position"][:, 0]) == set(usual["position"][:, 0]) - {x}
