"""The fast forms in an MPC step, against the textbook's. Subroutines run here as plain Python."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from ffmpcc_agents.mpc.additions.team_progress import progress_near
from ffmpcc_agents.mpc.estimation import identification, motion_filter
from ffmpcc_agents.mpc.estimation.covariance import measurement_update
from ffmpcc_agents.mpc.runtime.trigonometry import cos_sin
from ffmpcc_agents.policy.observations import ObservationBatch
from ffmpcc_env import load_scenario
from ffmpcc_env.core.schema import MESSAGE, OWN_OBSERVATION
from ffmpcc_env.course.tables import make_course_tables
from ffmpcc_env.obstacles.solids import OBSTACLE


def covariance_of(random, size):
    root = random.normal(size=(size, size))
    return root @ root.T


@pytest.mark.parametrize("first", [0, 3])
def test_three_measurements_one_by_one_are_kalmans_joint_update(first):
    random = np.random.default_rng(first)
    mean, covariance, values = random.normal(size=9), covariance_of(random, 9), random.normal(size=3)
    seen = np.eye(9)[first : first + 3]
    innovation = seen @ covariance @ seen.T + 0.3**2 * np.eye(3)
    gain = covariance @ seen.T @ np.linalg.inv(innovation)
    expected = mean + gain @ (values - seen @ mean), covariance - gain @ seen @ covariance
    likelihood = multivariate_normal(seen @ mean, innovation).logpdf(values) + 1.5 * np.log(2 * np.pi)
    found = measurement_update(mean, covariance, first, tuple(values), 0.3, np.inf)
    assert found == pytest.approx(likelihood)
    np.testing.assert_allclose(mean, expected[0], atol=1e-12)
    np.testing.assert_allclose(covariance, expected[1], atol=1e-12)


def test_the_identification_filter_propagates_its_covariance_by_the_linearised_model():
    random = np.random.default_rng(0)
    covariance, model = covariance_of(random, identification.SIZE), np.eye(identification.SIZE)
    model[:6] = random.normal(size=(6, identification.SIZE))
    expected = model @ covariance @ model.T
    identification._propagate_covariance(covariance, model[:6].T)
    np.testing.assert_allclose(covariance, expected, atol=1e-10)


def test_the_motion_filter_propagates_its_covariance_as_under_a_constant_acceleration():
    random, period = np.random.default_rng(0), 0.3
    covariance, sensitivities, model = covariance_of(random, 14), random.normal(size=(5, 3)), np.eye(14)
    acceleration = np.hstack([np.eye(3), sensitivities.T])
    model[:3, 3:6], model[:3, 6:], model[3:6, 6:] = (
        period * np.eye(3),
        period**2 / 2 * acceleration,
        period * acceleration,
    )
    expected = model @ covariance @ model.T + np.diag(motion_filter.PROCESS_NOISE**2 * period)
    motion_filter._propagate_covariance(covariance, sensitivities, period)
    np.testing.assert_allclose(covariance, expected, atol=1e-10)


def test_the_table_of_the_circle_gives_the_cosine_and_the_sine():
    for angle in np.random.default_rng(0).uniform(-30, 30, 500):
        assert cos_sin(angle) == pytest.approx((np.cos(angle), np.sin(angle)), rel=0, abs=1e-14)


def test_the_progress_at_a_tau_is_found_from_near_and_from_far():
    course, random = load_scenario("sine_triangle_line").course, np.random.default_rng(0)
    courses = make_course_tables([course])
    lane = courses.lanes.view(np.recarray)[0, 1]
    for tau in [-1, 0, course.length, course.length + 1, *random.uniform(0, course.length, 50)]:
        progress = course.progress(1, tau)
        for near in (progress, progress + 0.3, progress - 40, np.nan):
            assert progress_near(courses.knots, lane, tau, near) == pytest.approx(progress, rel=0, abs=1e-9)


@pytest.mark.parametrize("chosen", [slice(1, 4, 2), [1, 3], np.array([False, True, False, True])])
def test_rows_are_taken_by_a_slice_by_indices_or_by_a_mask(chosen):
    seen = ObservationBatch(
        np.arange(4) + 10, np.zeros(4, OWN_OBSERVATION), np.zeros((4, 2), MESSAGE), np.zeros((4, 0), OBSTACLE)
    )
    seen.own["time"], seen.inbox["age"] = np.arange(4), np.arange(8).reshape(4, 2)
    rows, own, inbox, obstacles = seen.take(chosen)
    assert (rows.tolist(), own["time"].tolist(), inbox["age"].tolist()) == ([11, 13], [1, 3], [[2, 3], [6, 7]])
    assert obstacles.shape == (2, 0)
