import numpy as np
import pytest
from scipy.spatial.distance import pdist

from ffmpcc_env.obstacles.adaptation.passages import min_separations, squeeze_shape


@pytest.mark.parametrize("seed", range(20))
def test_any_shape_fits_any_room_with_its_drones_apart(seed):
    random = np.random.default_rng(seed)
    shape = (random.normal(0, 5, (random.integers(2, 65), 3)) * random.integers(0, 2, 3)).round()
    room = random.uniform(0, 3, 2) * random.integers(0, 2, 2)
    narrow = squeeze_shape(shape, room, 1.5)
    assert (np.abs(narrow[:, 1:]) <= room + 1e-6).all() and pdist(narrow).min() > 1.495


def test_a_line_abreast_closes_up_in_two_ranks_and_not_in_a_long_echelon():
    line = np.outer(np.arange(9), [0, 2.0, 0])
    narrow = squeeze_shape(line, np.array([3.6, 0]), 1.5)
    assert np.diff(narrow[:, 1]) == pytest.approx(0.9) and np.ptp(narrow[:, 0]) == pytest.approx(1.2)


def test_a_nearly_flat_shape_is_flattened_and_keeps_its_size():
    shape = np.array([[5, 0, 0.3], [-3, 5, -0.3], [-3, -5, -0.3]])
    assert squeeze_shape(shape, np.array([9, 0.1]), 1.5) == pytest.approx(shape * [1, 1, 1 / 3])


def test_the_closest_pass_between_key_frames_is_not_that_at_them():
    offsets = np.array([[[0, 0, 0], [0, 2, 0]], [[0, 0, 0], [2, 0, 0]], [[0, 0, 0], [3, 0, 0]]], float)
    assert min_separations(offsets) == pytest.approx([np.sqrt(2), 2])
