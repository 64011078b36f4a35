"""Algorithm 1, and the neighbours' predicted positions that it works on."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ffmpcc_agents.mpc.additions.formation_term import discount_stale
from ffmpcc_agents.mpc.formation import (
    MEMBER,
    Team,
    ego_target,
    find_centres,
    formation_target,
    least_squares_heading,
    read_shape,
)
from ffmpcc_env import load_scenario
from ffmpcc_env.core.schema import MESSAGE
from ffmpcc_env.course.tables import CourseTables, make_course_tables
from ffmpcc_env.world.radio.messages import planned_motion


def team_at(course, tau, positions, ids=None):
    """Return a team with one stage. The subroutines run as plain Python, on record arrays."""
    courses = CourseTables(
        *(part.view(np.recarray) if part.dtype.names else part for part in make_course_tables([course]))
    )
    members = np.zeros(len(positions), MEMBER).view(np.recarray)
    members.id, members.weight = ids or range(len(positions)), 1
    team = Team(len(members), members, positions[None], np.empty_like(positions))
    read_shape(team, courses, 0, tau)
    return team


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
    team = team_at(course, 5.0, positions, heard)
    centres = find_centres(team, 0)
    target = ego_target(team, centres, least_squares_heading(team, 0, centres, path_heading=0.0, prior=0.0))
    np.testing.assert_allclose(target, centre + turn.apply(reference[0]), atol=1e-6)


def test_the_front_rule_is_the_papers_algorithm():
    positions = np.array([[25.0, 2, 10], [18, 5, 11], [17, -4, 9]])
    centre = positions.mean(axis=0)
    ahead = (positions[0] - centre) / np.linalg.norm(positions[0] - centre)
    team = team_at(load_scenario("line_triangle").course, 20.0, positions)
    np.testing.assert_allclose(formation_target(team, 0, path_heading=0.0, prior=3.0), centre + 10 / 3**0.5 * ahead)


def test_the_front_rule_stays_defined_in_a_line():
    course = load_scenario("line_triangle_line").course
    positions = course.places(50.0)[[1, 0, 2]] + [[0, 0, 0], [-0.01, 0.01, 0], [0, 0, 0]]
    team = team_at(course, 50.0, positions, [1, 0, 2])
    np.testing.assert_allclose(formation_target(team, 0, path_heading=0.0, prior=3.0), positions[0], atol=0.01)


def test_an_old_message_has_less_weight_and_a_very_old_one_leaves_the_team():
    team = team_at(load_scenario("line_triangle").course, 20.0, np.arange(9.0).reshape(3, 3))
    team.members.age = 0.0, 1.7, 0.7
    size, members, positions, _ = discount_stale(team)
    assert (members.id[:size].tolist(), members.weight[:size].tolist()) == ([0, 2], [1.0, 0.5])
    assert positions[0, :size].tolist() == [[0, 1, 2], [6, 7, 8]]


def test_a_plan_is_interpolated_in_time_and_carried_on_past_its_end():
    message = np.zeros(1, MESSAGE).view(np.recarray)[0]
    message.plan[:, 0] = np.arange(21.0) ** 2
    assert planned_motion(message, 0.12)[0][0] == pytest.approx(4 + 0.4 * 5)
    assert planned_motion(message, 1.1)[0][0] == pytest.approx(400 + 2 * 39)
