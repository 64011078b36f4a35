import numpy as np
import pytest

from ffmpcc_env.obstacles.bvh import make_tree, segment_distances
from ffmpcc_env.obstacles.solids import OBSTACLE, signed_distance
from ffmpcc_env.scenario.scenario import mapped_obstacles
from ffmpcc_env.world.obstacles import obstacles_of


class Row:
    """A record with its fields as attributes, so that a subroutine runs as plain Python."""

    def __init__(self, record):
        vars(self).update({name: record[name] for name in OBSTACLE.names})


def least(obstacles, starts, ends):
    return segment_distances(make_tree(obstacles), len(obstacles), np.array(starts, float), np.array(ends, float))


def test_each_kind_has_the_centre_and_the_half_extents_that_its_settings_say(course):
    placed = obstacles_of(
        course(
            {"type": "cylinder", "position": [30, 2], "radius": 0.5, "height": 7},
            {"type": "cylinder", "position": [35, 2], "radius": 0.5},
            {"type": "sphere", "position": [40, 0, 10], "radius": 2, "mapped": True},
            {"type": "box", "position": [50, 0, 10], "size": [2, 4, 20], "yaw": 0.3},
        )
    )
    assert [placed[name].tolist() for name in ("kind", "id", "mapped")] == [[1, 1, 2, 3], [0, 1, 2, 3], [0, 0, 1, 0]]
    np.testing.assert_allclose(placed["position"], [[30, 2, 3.5], [35, 2, 7.75], [40, 0, 10], [50, 0, 10]])
    np.testing.assert_allclose(placed["size"], [[0.5, 0.5, 3.5], [0.5, 0.5, 7.75], [2, 2, 2], [1, 2, 10]])
    assert placed["yaw"].tolist() == [0, 0, 0, 0.3]


def test_the_surface_is_as_far_as_the_formulas_say_and_its_normal_is_the_gradient(course, scatter, distances):
    obstacles, random = obstacles_of(course(*scatter(12))), np.random.default_rng(0)
    inside = 0
    for index, obstacle in enumerate(obstacles):
        for point in obstacle["position"] + obstacle["size"] * random.normal(size=(40, 3)):
            distance, normal = signed_distance(Row(obstacle), tuple(point))
            around = distances(obstacles, [point + 1e-7 * np.eye(3), point - 1e-7 * np.eye(3)])[..., index]
            assert distance == pytest.approx(distances(obstacles, point)[index], abs=1e-12)
            np.testing.assert_allclose(normal, (around[0] - around[1]) / 2e-7, atol=1e-5)
            inside += distance < 0
        assert np.linalg.norm(signed_distance(Row(obstacle), tuple(obstacle["position"]))[1]) == pytest.approx(1)
    assert 50 < inside < 400
    assert signed_distance(Row(np.zeros(1, OBSTACLE)[0]), (0.0, 0.0, 0.0))[0] == np.inf


@pytest.mark.parametrize("count", [1, 8, 9, 200])
def test_the_tree_finds_the_least_distance_along_a_segment(count, course, scatter, distances):
    obstacles, random = obstacles_of(course(*scatter(count))), np.random.default_rng(count)
    starts = random.choice(obstacles)["position"] + random.normal(size=(20, 3)) * np.geomspace(0.1, 30, 20)[:, None]
    ends = starts + random.normal(size=(20, 3))
    sampled = distances(obstacles, np.linspace(starts, ends, 301)).min(axis=0)
    found, ids = least(obstacles, starts, ends)
    assert (found <= sampled.min(axis=1) + 1e-9).all()
    np.testing.assert_allclose(found, sampled.min(axis=1), atol=0.006)
    np.testing.assert_allclose(found, sampled[np.arange(20), ids], atol=0.006)


def test_obstacles_in_one_place_make_a_tree_too(course):
    obstacles = obstacles_of(course(*[{"type": "sphere", "position": [30, 0, 10], "radius": 1}] * 50))
    assert least(obstacles, [[20, 3, 10]], [[40, 3, 10]])[0] == pytest.approx(2)


@pytest.mark.parametrize("heading", ["tangent", 1.0])
def test_a_window_stands_across_the_path_whichever_way_the_formation_faces(heading, course):
    path = {"type": "sine", "length": 100, "amplitude": 8, "wavelength": 50, "heading": heading}
    centre = course(path=path).course.centre
    tangent = centre(41.01) - centre(40.99)
    window = {"type": "window", "position": centre(41).tolist(), "size": [4, 3], "mapped": True}
    walls, _, (opening,) = mapped_obstacles(course(window, path=path, shape=4))
    assert walls["yaw"] == pytest.approx([np.arctan2(tangent[1], tangent[0])] * 4, abs=1e-3)
    assert (opening.tau, opening.yaw, opening.width, opening.height) == pytest.approx((41, walls["yaw"][0], 4, 3), 1e-3)


def test_within_the_corridors_a_wall_is_open_at_its_window_and_nowhere_else(course, distances):
    path = {"type": "circle", "radius": 15}
    position = course(path=path).course.centre(30)
    scenario = course({"type": "window", "position": position.tolist(), "size": [4, 3]}, path=path, shape=10)
    walls, lanes = obstacles_of(scenario), scenario.course.places(np.linspace(10, 50, 200)).reshape(-1, 3)
    left, up = np.random.default_rng(0).uniform(-13, 13, (2, 3000, 1))
    points = position + left * [-np.sin(walls["yaw"][0]), np.cos(walls["yaw"][0]), 0] + up * [0, 0, 1]
    legal = np.linalg.norm(points[:, None] - lanes, axis=-1).min(axis=1) <= 5
    opening = ((abs(left) < 2) & (abs(up) < 1.5))[:, 0]
    assert (distances(walls, points).min(axis=1) > 0)[legal].tolist() == opening[legal].tolist()
    assert opening[legal].sum() > 20
    assert distances(walls, scenario.course.places(30 + 15 * np.pi)).min() > 5  # the far side of the circle


def test_a_wall_covers_a_corridor_that_is_narrower_than_the_steps_of_a_long_path(course, distances):
    window, long = {"type": "window", "position": [30.125, 0, 10], "size": [1, 1]}, {"type": "line", "length": 1000}
    walls = mapped_obstacles(course(window | {"mapped": True}, path=long, shape=4, rules={"corridor": 0.1})).obstacles
    assert (distances(walls, [[30.125, 2.1, 10], [30.125, -2.1, 10]]).min(axis=1) < 0).all()
