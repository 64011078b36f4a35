import numpy as np
import pytest

from ffmpcc_env import InputError, load_scenario, parallel_env
from ffmpcc_env.course.formation import SHAPES, named_shape, pair_distances
from ffmpcc_env.course.validation import closest_approach, course_diagnostics


@pytest.mark.parametrize(("path", "length"), [("line", 60.0), ("spiral", 62.93), ("sine", 195.19)])
def test_the_paths_have_the_papers_lengths(path, length):
    assert load_scenario(f"{path}_triangle").course.length == pytest.approx(length, abs=0.005)


def test_lanes_around_a_circle_have_their_closed_form_lengths(make_scenario):
    offsets = [[0, 3, 0], [0, -3, 1], [4, 0, 0]]
    course = make_scenario(
        path={"type": "circle", "radius": 10, "laps": 2}, formation={"keyframes": [{"offsets": offsets}]}
    ).course
    np.testing.assert_allclose(course.lane_lengths, 4 * np.pi * np.array([7, 13, np.hypot(10, 4)]), rtol=1e-4)


def test_a_lane_is_parametrised_by_arc_length():
    course = load_scenario("spiral_triangle_line").course
    for drone, length in enumerate(course.lane_lengths):
        progress, step = np.linspace(0, length, 300, retstep=True)
        np.testing.assert_allclose(
            np.linalg.norm(np.diff(course.lane(drone, progress), axis=0), axis=1), step, rtol=0.03
        )


@pytest.mark.parametrize("name", ["sine_triangle_line_triangle", "line_triangle_line"])
def test_the_maps_between_tau_and_progress_invert_each_other_and_give_the_shape(name):
    course = load_scenario(name).course
    tau = np.random.default_rng(0).uniform(0, course.length, 500)
    for drone in range(3):
        progress = course.progress(drone, tau)
        np.testing.assert_allclose(course.tau(drone, progress), tau, atol=1e-9)
        error = np.linalg.norm(course.lane(drone, progress) - course.places(tau)[:, drone], axis=1)
        assert np.median(error) < 1e-3
        assert error.max() < 0.1  # at a cusp


def test_shapes_are_linear_between_keyframes_and_held_outside():
    course = load_scenario("line_triangle_line").course
    triangle = np.array([[10, 0, 0], [-5, 5 * 3**0.5, 0], [-5, -5 * 3**0.5, 0]]) / 3**0.5
    line = np.array([[0, 0, 0], [0, 4.33, 0], [0, -4.33, 0]])
    np.testing.assert_allclose(
        course.shape([0, 24, 27, 36, 60]), [triangle, triangle, 0.75 * triangle + 0.25 * line, line, line], atol=1e-9
    )


@pytest.mark.parametrize("name", SHAPES)
def test_named_shapes_are_centred_and_sized_for_any_count(name):
    for count in (1, 2, 3, 7, 27, 64):
        spaced, sized = named_shape(name, count, None, 2.0), named_shape(name, count, 9.0, None)
        assert spaced.shape == (count, 3)
        np.testing.assert_allclose(spaced.mean(axis=0), 0, atol=1e-9)
        assert count == 1 or (pair_distances(spaced).min(), pair_distances(sized).max()) == pytest.approx((2, 9))


@pytest.mark.parametrize("seed", range(10))
def test_assigned_slots_keep_lanes_apart(make_scenario, seed):
    """Moves with the least sum of squares stay 1/√2 of the spacing apart (Turpin, Michael and Kumar's bound)."""
    random = np.random.default_rng(seed)
    count, shapes = int(random.integers(2, 30)), random.choice(list(SHAPES), 2)
    frames = [
        {"at": at, "offsets": random.permutation(named_shape(shape, count, None, 2.0))}
        for at, shape in enumerate(shapes)
    ]
    course = make_scenario(formation={"keyframes": frames, "assign": True}).course
    assert closest_approach(course, between_keyframes=True)[0] >= 2**0.5 - 1e-9


def test_a_fixed_heading_does_not_turn_the_shape(make_scenario):
    course = make_scenario(path={"type": "circle", "heading": np.pi / 2}).course
    np.testing.assert_allclose(course.places(20.0)[0] - course.centre(20.0), [0, 4 / 3**0.5, 0], atol=1e-9)


@pytest.mark.parametrize(
    "points",
    [
        [[0, 0, 5], [10, 0, 5], [10, 0, 10], [10, 0, 15], [10, 0, 20], [10, 10, 20]],
        [[0, 0, 5], [0, 0, 25]],
        [[0, 0, 5], [20, 0, 5], [0, 0, 5]],
        [[0, 0, 5], [20, 0, 5], [5, 0, 5]],
        [[0, 0, 5], [0, 0, 5], [10, 0, 5], [10, 0, 5], [20, 5, 5]],
    ],
)
def test_lanes_are_continuous_on_climbs_reversals_and_repeats(make_scenario, points):
    course = make_scenario(path=points).course
    tau, step = np.linspace(0, course.length, 2000, retstep=True)
    assert np.linalg.norm(np.diff(course.places(tau), axis=0), axis=-1).max() < 12 * step


def test_scale_altitude_and_large_coordinates_only_move_the_course(make_scenario):
    points = np.array([[0, 0, 5], [10, 3, 6], [20, -4, 8.0]])
    plain = make_scenario(path=2 * points).course
    moved = make_scenario(
        path={"type": "waypoints", "points": points + [458_000, 5_550_000, 0], "scale": 2, "altitude": 10}
    ).course
    tau = np.linspace(0, plain.length, 50)
    np.testing.assert_allclose(moved.places(tau) - [458_000, 5_550_000, 0], plain.places(tau), atol=1e-5)


def test_a_function_is_a_path(make_scenario):
    course = make_scenario(path=lambda u: (10 * np.cos(2 * np.pi * u), 10 * np.sin(2 * np.pi * u), 8)).course
    assert course.length == pytest.approx(20 * np.pi, rel=1e-5)


@pytest.mark.parametrize("closed", [False, True])
def test_smoothing_recovers_a_noisy_circle(make_scenario, closed):
    angle = np.linspace(0, 2 * np.pi, 600, endpoint=False)
    points = 20 * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle + 0.5])
    points += np.random.default_rng(0).normal(0, 0.1, points.shape)
    course = make_scenario(path={"type": "waypoints", "points": points, "smoothing": 0.1, "closed": closed}).course
    assert course.length == pytest.approx(40 * np.pi, rel=0.01)
    assert np.abs(np.linalg.norm(course.centre(np.linspace(0, course.length, 200))[:, :2], axis=1) - 20).max() < 0.25


def messages(scenario):
    return " ".join(diagnostic.message for diagnostic in course_diagnostics(scenario.course, 0.4))


def test_hazards_are_found_where_they_are():
    assert messages(load_scenario("spiral_triangle_line")) == ""
    assert "cusp" in messages(load_scenario("sine_triangle_line"))
    assert "pass 0.00 m from each other, 30.0 m along" in messages(load_scenario("swap"))


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"path": [[0, 0, 2], [20, 0, -1]]}, "1.00 m under the ground"),
        ({"formation": {"keyframes": [{"shape": "line", "spacing": 0.3}]}}, "0.30 m apart"),
        (
            {"path": np.arange(300)[:, None] * [0.2, 0, 0] + np.random.default_rng(0).normal(10, 0.1, (300, 3))},
            "smoothing",
        ),
    ],
)
def test_a_course_that_cannot_be_flown_is_refused_before_take_off(make_scenario, changes, reason):
    with pytest.raises(InputError, match=reason):
        parallel_env(make_scenario(**changes))
