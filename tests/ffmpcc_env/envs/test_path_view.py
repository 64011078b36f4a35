"""`flat="path"` against closed forms and SciPy's least squares, and in every environment."""

import gymnasium
import numpy as np
import pytest
from pettingzoo.test import parallel_api_test
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import ffmpcc_agents
from ffmpcc_env import InputError, load_scenario, parallel_env, training_scenarios, vector_env
from ffmpcc_env.envs.path_view import PATH_PARTS, PATH_SIZE

PATH = {"flat": "path", "control": "acceleration"}
# The default vehicle's units, from its 48 N of thrust, 1.2 kg, 21 m/s and tilt gain of 9/s.
SPEED, ACCELERATION, RESPONSE = 21.0, np.sqrt(40.0**2 - 9.81**2), 1 / 9
ERROR, SLIP, LENGTH = ACCELERATION * RESPONSE**2, ACCELERATION * RESPONSE / 2, SPEED**2 / ACCELERATION


def parts(observations):
    return {name: observations[..., part] for name, part in PATH_PARTS.items()}


def feedback_law(observations):
    """A PD law on the place error, with feed-forward, that flies at about half of what the vehicle can do."""
    seen = parts(observations)
    used = np.maximum(seen["speeds"].max(-1) / 0.9, np.sqrt(seen["accelerations"].max(-1) / 0.3))
    action = 0.35 * seen["place_error"] + 0.45 * seen["slip"] + seen["place_acceleration"][..., 3:6]
    action += seen["direction"][..., :3] * np.clip(1 - used, -0.5, 0.3)[..., None]
    action[..., 2] *= 2  # the vertical action has a smaller unit
    return np.concatenate([action, np.zeros_like(action[..., :1])], axis=-1)


def states_at(course, tau, pace):
    """Return the level states of a team that is exactly in formation at τ, and moves along at this pace."""
    states = np.zeros((course.drones, 13))
    states[:, :3], states[:, 3] = course.places(tau), 1
    states[:, 7:10] = pace * (course.places(tau + 0.05) - course.places(tau - 0.05)) / 0.1
    return states


def true_view(scenario, states):
    """Return the parts of each drone's view of these states with perfect sensors and radio, from `state()`."""
    env = parallel_env(scenario, **PATH)
    env.reset(seed=0, options={"states": states})
    return parts(env.state().reshape(len(states), -1))


def test_on_a_circle_the_entries_are_those_of_circular_motion(make_scenario):
    offsets = [[0, 4, 0], [0, 0, 0], [0, -4, 0]]
    scenario = make_scenario(path={"type": "circle", "radius": 20}, formation={"keyframes": [{"offsets": offsets}]})
    course, pace = scenario.course, 10.0
    seen = true_view(scenario, states_at(course, 20.0, pace))
    left = np.sign(course.heading(21.0) - course.heading(20.0))
    radii, turn_rate = 20 - left * np.array([4, 0, -4]), pace / 20
    close = {"atol": 2e-3}
    np.testing.assert_allclose(seen["place_error"], 0, atol=5e-3)
    np.testing.assert_allclose(seen["slip"], 0, atol=5e-3)
    np.testing.assert_allclose(seen["pace"], pace / SPEED, **close)
    np.testing.assert_allclose(seen["velocity"], np.outer(radii * turn_rate / SPEED, [1, 0, 0]), **close)
    inwards = np.outer(radii * turn_rate**2 / ACCELERATION, [0, left, 0])
    np.testing.assert_allclose(seen["place_acceleration"][:, :3], inwards, **close)
    np.testing.assert_allclose(seen["direction"][:, :3], np.outer(radii / 24, [1, 0, 0]), **close)
    np.testing.assert_allclose(seen["speeds"], 24 * turn_rate / SPEED, **close)
    np.testing.assert_allclose(seen["accelerations"], 24 * turn_rate**2 / ACCELERATION, **close)
    np.testing.assert_allclose(seen["stretch"], 24 / 20 - 1, **close)
    np.testing.assert_allclose(seen["nearest"][0, :4], np.array([1, 0, -1, 0]) / (1 + (4 / 1.5) ** 4), **close)


@pytest.mark.parametrize("tau", [5.0, 20.0, 23.0, 24.4, 27.0])  # the inner lane runs backwards around 24.4 m
def test_the_teams_place_is_the_least_squares_fit_also_in_a_cusp(tau):
    scenario = load_scenario("sine_triangle")
    course, states = scenario.course, states_at(scenario.course, tau, 5.0)
    states[:, :3] += np.random.default_rng(1).normal(0, 0.1, (3, 3))
    fit = least_squares(lambda at: (course.places(at[0]) - states[:, :3]).ravel(), [tau], diff_step=1e-3).x[0]
    errors = Rotation.from_euler("z", -course.heading(fit)).apply(course.places(fit) - states[:, :3])
    env = parallel_env(scenario, conditions="ideal", **PATH)
    env.reset(seed=0)
    env._world.drones["state"][0] = states  # `reset` would look for the drones near the start of their lanes
    env._world.drone_metrics["progress"][0] = [course.progress(drone, tau + 0.3) for drone in range(3)]
    seen = parts(env.state().reshape(3, -1))
    np.testing.assert_allclose(seen["place_error"] * ERROR, errors, atol=0.04)
    np.testing.assert_allclose(seen["team_error"][0] * ERROR, errors[1:].mean(axis=0), atol=0.04)
    np.testing.assert_allclose(seen["team_spread"][0] * ERROR, np.sqrt((errors[1:] ** 2).sum() / 2), atol=0.04)
    np.testing.assert_allclose(seen["pace"] * SPEED, 5.0, rtol=0.1)


def test_beyond_the_end_the_place_stays_at_the_end(make_scenario):
    scenario = make_scenario()
    states = states_at(scenario.course, 14.0, 3.0)
    states[:, 0] += 3
    env = parallel_env(scenario, **PATH)
    env.reset(seed=0)
    env._world.drones["state"][0], env._world.drone_metrics["progress"][0] = states, 15.0
    seen = parts(env.state().reshape(3, -1))
    np.testing.assert_allclose(seen["place_error"] * ERROR, [[-2, 0, 0]] * 3, atol=0.02)
    np.testing.assert_allclose(seen["remaining"], -np.sqrt(2 / (2 * LENGTH)), rtol=0.03)


def test_an_obstacle_has_its_proximity_distance_and_direction_in_the_path_frame(make_scenario):
    north = {"type": "waypoints", "points": [[0, 0, 10], [0, 20, 10]]}
    ball = {"type": "sphere", "position": [-4, 3, 10], "radius": 1}
    env = parallel_env(
        make_scenario(path=north, formation={"keyframes": [{"offsets": [[0, 0, 0]]}]}, obstacles=[ball]), **PATH
    )
    states = [[0, 0, 10, *Rotation.from_euler("xz", [0.3, 2]).as_quat(scalar_first=True), 0, 0, 0, 0, 0, 0]]
    seen = env.reset(seed=0, options={"states": states})[0]["drone_0"]
    expected = [1 / (1 + 4 / (0.1 * LENGTH)), 4 / LENGTH, 0.6, 0.8, 0] + [0] * 45
    np.testing.assert_allclose(seen[PATH_SIZE:], expected, atol=1e-5)
    np.testing.assert_allclose(env.state()[PATH_SIZE + 7 :], expected, atol=1e-5)


def flight(scenario, steps, **options):
    env = vector_env(scenario, **PATH | options)
    seen = [env.reset(seed=0)[0]]
    random = np.random.default_rng(0)
    for _ in range(steps):
        seen.append(env.step(3 * feedback_law(seen[-1]) + random.normal(0, 0.5, env.action_space.shape))[0])
    return np.array(seen)


@pytest.mark.parametrize("control", ["acceleration", "velocity", "rates"])
def test_the_task_is_the_same_at_every_heading(make_scenario, control):
    points = np.array([[0, 0, 10], [6, 0, 10], [10, 3, 11], [12, 9, 11]])
    views = [
        flight(make_scenario(path={"type": "waypoints", "points": turn.apply(points)}), 20, control=control)
        for turn in (Rotation.identity(), Rotation.from_euler("z", 2.3))
    ]
    assert np.abs(parts(views[0])["velocity"]).max() > 0.02
    np.testing.assert_allclose(*views, atol=2e-3)


def test_a_drone_knows_of_its_team_only_what_the_radio_brings(make_scenario):
    def first_drones_view(events):
        env = vector_env([make_scenario(events=events)] * 2, **PATH)
        env.reset(seed=[0, 0])
        actions = np.zeros((2, 3, 4))
        actions[1, 1:, 0] = 0.5
        return [env.step(actions)[0][:, 0] for _ in range(15)][-1]

    silent, talking = first_drones_view([{"type": "blackout", "start": 0}]), first_drones_view([])
    np.testing.assert_array_equal(silent[0], silent[1])
    assert parts(silent)["team_heard"].max() == 0 and parts(talking)["team_heard"].min() > 0.99
    assert parts(talking)["place_error"][1, 0] > parts(talking)["place_error"][0, 0] + 0.1


def test_a_teammate_that_has_gone_silent_fades_from_the_fit(make_scenario):
    env = vector_env(make_scenario(events=[{"type": "blackout", "start": 0.1, "drone": 2}]), **PATH)
    env.reset(seed=0)
    actions = np.zeros((1, 3, 4))
    actions[0, :2, 0] = 0.05  # the silent drone stays behind
    seen = parts([env.step(actions)[0][0, 0] for _ in range(100)][-1])
    assert env.truth().progress[0, 0] > 3 and abs(seen["place_error"][0]) * ERROR < 0.05
    assert seen["team_heard"] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("name", "vehicle"),
    [
        ("sine_triangle_line_triangle", "paper"),
        ("spiral_triangle_line", "x500"),
        ("spiral_triangle_line", "hummingbird"),
        ("indoor_spiral", "crazyflie"),
        ("figure_eight_vee", "paper"),
    ],
)
def test_one_linear_law_flies_every_vehicle_and_team(name, vehicle):
    env = vector_env(load_scenario(name).replace(vehicle=vehicle), **PATH)
    seen, ended = env.reset(seed=0)[0], False
    assert seen.shape[-1] == PATH_SIZE
    while not ended:
        seen, _, terminated, truncated, _ = env.step(feedback_law(seen))
        ended = terminated[0] or truncated[0]
    assert env.metrics(0)["success"] and env.metrics(0)["sfte"] < 0.12


def test_the_view_does_not_move_a_team_that_does_nothing(make_scenario):
    env = vector_env(make_scenario(), **PATH)
    env.reset(seed=0)
    for _ in range(50):
        env.step(np.zeros((1, 3, 4)))
    assert env.truth().progress.max() < 1e-6


def test_an_action_is_turned_into_the_world_and_limited_in_its_horizontal_length(make_scenario):
    north = make_scenario(path={"type": "waypoints", "points": [[0, 0, 10], [0, 10, 10]]})
    env = parallel_env(north, record=True, **PATH)
    env.reset(seed=0)
    env.step(dict(zip(env.agents, [[0.3, -0.2, 0.1, 0.5], [1, 1, 0, 0], [0, 7, -7, 7]], strict=True)))
    expected = np.array([[0.2, 0.3, 0.1, 0.5], [-(0.5**0.5), 0.5**0.5, 0, 0], [-1, 0, -1, 1]])
    np.testing.assert_allclose(env.recording().controls[0], expected * [ACCELERATION, ACCELERATION, 9.81, 3], atol=1e-6)


def test_threads_and_resets_change_nothing(make_scenario):
    scenario = make_scenario(conditions="field", rules={"time_limit": 0.1})
    np.testing.assert_array_equal(*(flight(scenario, 8, num_envs=144, threads=count) for count in (1, 2)))


def test_every_environment_has_the_same_view(make_scenario):
    scenario = make_scenario(path={"type": "circle", "radius": 8}, conditions="field")
    action = np.random.default_rng(0).uniform(-0.3, 0.3, (3, 4))
    worlds, parallel = vector_env(scenario, **PATH), parallel_env(scenario, **PATH)
    team = gymnasium.make("ffmpcc/Formation-v0", scenario=scenario, **PATH)
    teams = gymnasium.make_vec("ffmpcc/Formation-v0", 1, scenario=scenario, **PATH)
    others = ffmpcc_agents.from_flat(lambda rows: action[[0, 2]], **PATH)
    one = gymnasium.make("ffmpcc/Formation-v0", scenario=scenario, drone=1, teammates=others, **PATH)
    for env in (worlds, parallel, team, teams, one):
        env.reset(seed=4)
    for _ in range(10):
        expected = worlds.step(action[None])[0][0]
        seen = parallel.step(dict(zip(parallel.agents, action, strict=True)))[0]
        np.testing.assert_array_equal(list(seen.values()), expected)
        np.testing.assert_array_equal(team.step(action.ravel())[0], expected.ravel())
        np.testing.assert_array_equal(teams.step(action.reshape(1, -1))[0][0], expected.ravel())
        np.testing.assert_allclose(one.step(action[1])[0], expected[1], atol=1e-6)
    np.testing.assert_array_equal(parallel.state(), worlds.state()[0])
    assert parallel.state() in parallel.state_space and expected.ravel() in teams.single_observation_space


def test_pettingzoos_own_test_passes(make_scenario):
    with pytest.warns(UserWarning, match="ignores the option"):
        parallel_api_test(parallel_env(make_scenario(), **PATH), 20)


def test_another_name_for_a_view_is_refused():
    with pytest.raises(InputError, match='True, False or "path"'):
        vector_env(flat="lane")


def extremes(scenario):
    """Return a course's greatest curvature (1/m), its greatest sideways offset (m), and the greatest stretch."""
    course = scenario.course
    taus = np.arange(0, course.length, 0.5)
    stretch = np.linalg.norm(np.diff(course.places(taus), axis=0), axis=-1).max() / 0.5
    return np.abs(np.diff(course.heading(taus))).max() / 0.5, np.abs(course.shape(taus)[..., 1]).max(), stretch


def test_the_training_scenarios_cover_the_nine_without_containing_them():
    shapes = ("triangle", "triangle_line", "triangle_line_triangle")
    nine = [load_scenario(f"{path}_{shape}") for path in ("line", "sine", "spiral") for shape in shapes]
    scenarios = training_scenarios(48)
    hardest = np.max([extremes(each) for each in nine], axis=0)
    assert (np.array([extremes(each) for each in scenarios]) >= hardest).all(axis=1).any()
    assert not {each.path for each in nine} & {each.path for each in scenarios}
    assert training_scenarios(2) == scenarios[:2]
    assert not {each.path for each in training_scenarios(4, seed=1)} & {each.path for each in scenarios}
    assert vector_env(training_scenarios(2, drones=5), **PATH).reset(seed=0)[0].shape == (2, 5, PATH_SIZE)


@pytest.mark.parametrize("arguments", [{"count": 0}, {"count": 2.5}, {"seed": -1}, {"drones": 0}, {"drones": None}])
def test_bad_arguments_for_training_scenarios_are_refused(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        training_scenarios(**arguments)
