import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ffmpcc_agents.mpc.formation import Heading, formation_target
from ffmpcc_agents.mpc.model import MEMBER
from ffmpcc_env import load_scenario
from ffmpcc_env.core.schema import MESSAGE
from ffmpcc_env.course.tables import CourseTables, make_course_tables
from ffmpcc_env.world.radio.messages import planned_motion


def target(course, tau, positions, rule, prior=0.0, ids=None):
    """The subroutines run as plain Python on record arrays."""
    courses = CourseTables(
        *(part.view(np.recarray) if part.dtype.names else part for part in make_course_tables([course]))
    )
    members = np.zeros(len(positions), MEMBER).view(np.recarray)
    members.id, members.trust = ids or range(len(positions)), 1
    return formation_target(courses, 0, tau, members, len(members), positions, rule, prior)


@pytest.mark.parametrize("seed", range(8))
def test_without_its_prior_the_fit_is_the_least_squares_one(make_scenario, seed):
    random = np.random.default_rng(seed)
    shape = random.normal(0, 4, (6, 3))
    heard = [4, 0, 1, 3]
    positions = (
        Rotation.from_euler("z", random.uniform(-3, 3)).apply(shape[heard]) + random.normal(0, 0.5, (4, 3)) + [5, 0, 10]
    )
    reference, centre = shape[heard] - shape[heard].mean(axis=0), positions.mean(axis=0)
    turn = Rotation.align_vectors((positions - centre) * [1, 1, 0], reference * [1, 1, 0])[0]
    course = make_scenario(formation={"keyframes": [{"offsets": shape}]}).course
    np.testing.assert_allclose(
        target(course, 5.0, positions, Heading.FIT, ids=heard), centre + turn.apply(reference[0]), atol=1e-6
    )


def test_the_front_rule_is_the_papers_algorithm():
    positions = np.array([[25.0, 2, 10], [18, 5, 11], [17, -4, 9]])
    centre = positions.mean(axis=0)
    ahead = (positions[0] - centre) / np.linalg.norm(positions[0] - centre)
    np.testing.assert_allclose(
        target(load_scenario("line_triangle").course, 20.0, positions, Heading.FRONT), centre + 10 / 3**0.5 * ahead
    )


def test_the_front_rule_stays_defined_in_a_line():
    course = load_scenario("line_triangle_line").course
    positions = course.places(50.0)[[1, 0, 2]] + [[0, 0, 0], [-0.01, 0.01, 0], [0, 0, 0]]
    np.testing.assert_allclose(
        target(course, 50.0, positions, Heading.FRONT, 3.0, ids=[1, 0, 2]), positions[0], atol=0.01
    )


def test_a_plan_is_interpolated_in_time_and_carried_on_past_its_end():
    message = np.zeros(1, MESSAGE).view(np.recarray)[0]
    message.plan[:, 0] = np.arange(21.0) ** 2
    assert planned_motion(message, 0.12)[0][0] == pytest.approx(4 + 0.4 * 5)
    assert planned_motion(message, 1.1)[0][0] == pytest.approx(400 + 2 * 39)
