import numpy as np
import pytest
from scipy.spatial.transform import Rotation


@pytest.fixture(scope="session")
def distances():
    """Return the (..., n) distances from (..., 3) points to n obstacles, by brute force with textbook formulas."""

    def measure(obstacles, points):
        gaps, size = np.asarray(points)[..., None, :] - obstacles["position"], obstacles["size"]
        turns = Rotation.from_rotvec(np.outer(obstacles["yaw"], [0, 0, 1])).as_matrix()
        local = np.abs(np.einsum("nij,...ni->...nj", turns, gaps))
        across = np.stack([np.hypot(gaps[..., 0], gaps[..., 1]), local[..., 2]], axis=-1) - size[:, 1:]

        def beyond(excess):
            return np.linalg.norm(excess.clip(0), axis=-1) + excess.max(axis=-1).clip(max=0)

        each = [beyond(across), np.linalg.norm(gaps, axis=-1) - size[:, 0], beyond(local - size)]
        return np.select([obstacles["kind"] == kind for kind in (1, 2, 3)], each, np.inf)

    return measure


@pytest.fixture(scope="session")
def scatter():
    """Return small cylinders, spheres and boxes around the first 60 m of the x axis, some of them mapped."""

    def draw(count, seed=0, mapped=0.3):
        random, entries = np.random.default_rng(seed), []
        for index in range(count):
            position, size = random.uniform([8, -30, 2], [50, 30, 18]).tolist(), random.uniform(0.1, 0.8, 3).tolist()
            entry = [
                {"type": "cylinder", "position": position[:2], "radius": size[0] / 2, "height": position[2]},
                {"type": "sphere", "position": position, "radius": size[0]},
                {"type": "box", "position": position, "size": size, "yaw": random.uniform(-4, 4)},
            ][index % 3]
            entries.append(entry | {"mapped": bool(random.random() < mapped)})
        return entries

    return draw


@pytest.fixture(scope="session")
def course(make_scenario):
    """Make a straight 60 m course at a height of 10 m with obstacles, for one drone unless a shape is given."""

    def make(*obstacles, shape=None, **changes):
        frame = {"offsets": [[0, 0, 0]]} if shape is None else {"shape": "triangle", "size": shape}
        table = {"path": {"type": "line", "length": 60}, "formation": {"keyframes": [frame]}, "obstacles": obstacles}
        return make_scenario(**table | changes)

    return make
