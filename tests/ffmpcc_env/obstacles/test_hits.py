import numpy as np
import pytest
from scipy.sparse.csgraph import laplacian
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import ffmpcc_env
from ffmpcc_env import InputError, Recording, load_scenario, measure
from ffmpcc_env.world.obstacles import obstacles_of

FOREST = {"type": "forest", "density": 0.05}


def straight(scenario, step=0.4):
    """Return positions along the lanes, by default at 20 m/s."""
    return scenario.course.places(np.arange(0, scenario.course.length, step))


def drive(env, seed=0, speed=8):
    """Fly along x, ignoring obstacles. Return the first drone's infos at each step, and the last terminations."""
    env.reset(seed=seed)
    steps = []
    while env.agents:
        _, _, terminated, _, infos = env.step(dict.fromkeys(env.agents, np.array([speed, 0, 0, 0])))
        steps.append(infos["drone_0"])
    return steps, terminated


@pytest.mark.parametrize(
    "beside",
    [
        lambda gap: {"type": "cylinder", "position": [30.2, gap + 0.01], "radius": 0.01},
        lambda gap: {"type": "cylinder", "position": [30.2, 0], "radius": 0.01, "height": 10 - gap},
        lambda gap: {"type": "sphere", "position": [30.2, 0, 10.01 + gap], "radius": 0.01},
        lambda gap: {"type": "box", "position": [30.2, -gap - 0.02**0.5, 10], "size": [0.2] * 3, "yaw": np.pi / 4},
    ],
)
@pytest.mark.parametrize(("gap", "outcome"), [(0.199, "obstacle"), (0.201, "arrived")])
def test_a_graze_between_two_samples_is_a_hit_and_a_millimetre_more_is_not(beside, gap, outcome, course, distances):
    scenario = course(beside(gap))
    assert distances(obstacles_of(scenario), straight(scenario)).min() > 0.21
    metrics = measure(scenario, straight(scenario))
    assert (metrics["outcome"], metrics["min_clearance"]) == (outcome, pytest.approx(gap - 0.2, abs=1e-6))


def test_a_drone_of_no_size_does_not_slip_through_a_thin_wall(course):
    scenario = course({"type": "window", "position": [30.2, 3, 10], "size": [1, 1]}, rules={"collision_distance": 0})
    metrics = measure(scenario, straight(scenario))
    assert (metrics["outcome"], metrics["min_clearance"]) == ("obstacle", pytest.approx(-0.1, abs=1e-6))


def test_the_least_clearance_is_exact_however_far_off_and_none_without_obstacles(course, scatter, distances):
    for entries in (scatter(5), scatter(20, seed=1), [{"type": "sphere", "position": [30, 90, 10], "radius": 1}]):
        scenario = course(*entries, shape=4)
        metrics, least = (
            measure(scenario, straight(scenario)),
            distances(obstacles_of(scenario), straight(scenario, 0.01)),
        )
        assert (metrics["outcome"], metrics["min_clearance"]) == ("arrived", pytest.approx(least.min() - 0.2, abs=1e-3))
    for scenario in (course(), course(FOREST | {"density": 0})):
        assert measure(scenario, straight(scenario))["min_clearance"] is None


def test_a_hit_is_a_failure_for_the_whole_team(course):
    scenario = course({"type": "sphere", "position": [10, 0, 10], "radius": 1}, shape=4)
    steps, terminated = drive(ffmpcc_env.parallel_env(scenario, control="velocity"))
    metrics = steps[-1]["metrics"]
    assert (metrics["outcome"], metrics["success"], metrics["completion_time"]) == ("obstacle", False, None)
    assert (all(terminated.values()), steps[-1]["reward_terms"]["failure"], metrics["cost"] > 100) == (True, -10, True)
    options = {"control": "velocity", "infos": "numeric", "reward_weights": "score"}
    steps, _ = drive(ffmpcc_env.parallel_env(scenario, **options))
    assert (steps[-1]["outcome"], steps[-1]["min_clearance"]) == (6, metrics["min_clearance"])
    earned = sum(value for step in steps for name, value in step.items() if name.startswith("reward_"))
    assert earned == pytest.approx(20 - metrics["cost"])


def test_the_reward_charges_for_the_clearance_that_is_lacking_to_a_metre(course):
    def terms(*obstacles):
        env = ffmpcc_env.parallel_env(course(*obstacles), control="velocity", max_cycles=1)
        return drive(env, speed=0)[0][0]["reward_terms"]

    near, far = (terms({"type": "sphere", "position": [0, aside, 10], "radius": 1}) for aside in (1.6, 2.3))
    assert (near.pop("clearance"), far.pop("clearance")) == (pytest.approx(-2 * 0.6 * 0.02), 0)
    assert near == far == terms()


def test_a_start_offset_never_puts_a_drone_into_an_obstacle_or_behind_it(course):
    wall = {"type": "box", "position": [0, 0.5, 10], "size": [20, 0.1, 20]}
    env = ffmpcc_env.vector_env(course(wall, conditions={"start_offset": 1}), 200)
    env.reset(seed=0)
    assert 0.2 < env.truth().states[..., 1].max() < 0.25


def test_a_recording_keeps_its_obstacles_and_measure_finds_the_same_hit(course, tmp_path):
    scenario = course({"type": "window", "position": [50, 0, 10], "size": [8, 3]}, FOREST, shape=4, conditions="field")
    env = ffmpcc_env.parallel_env(scenario, control="velocity", record=True)
    env.reset(seed=7)
    drive(env, seed=None)
    env.recording().save(tmp_path / "flight.npz")
    flight = Recording.load(tmp_path / "flight.npz")
    assert flight.obstacles.tobytes() == env.recording().obstacles.tobytes()
    assert (flight.metrics["outcome"], flight.obstacles["kind"][:5].tolist()) == ("obstacle", [3, 3, 3, 3, 1])
    again = measure(flight.scenario, flight.state[..., :3], seed=flight.seed, episode=flight.episode)
    assert [again[name] for name in ("outcome", "min_clearance", "shape_error", "cost")] == [
        flight.metrics[name] for name in ("outcome", "min_clearance", "shape_error", "cost")
    ]
    with pytest.raises(InputError, match=r"has a forest.*seed"):
        measure(flight.scenario, flight.state[..., :3])


def test_stored_files_open_with_their_obstacles_or_with_none(data, distances):
    assert len(Recording.load(data / "formats/1/recording.npz").obstacles) == 0
    flight = Recording.load(data / "formats/2/obstacles.npz")
    assert flight.scenario == load_scenario(data / "formats/2/obstacles.yaml")
    least = distances(flight.obstacles, flight.state[..., :3]).min() - 0.2
    assert flight.metrics["min_clearance"] == pytest.approx(least, abs=1e-3)
    drawn = obstacles_of(flight.scenario, flight.seed)  # a log is scored by its seed, so that must keep its forest
    np.testing.assert_allclose(drawn["position"], flight.obstacles["position"], atol=1e-6)


def test_shape_error_is_the_difference_of_the_normalised_laplacians(make_scenario):
    random = np.random.default_rng(0)
    for drones in (3, 4, 9):
        shape = random.uniform(-6, 6, (drones, 3))
        scenario = make_scenario(formation={"keyframes": [{"offsets": shape.tolist()}]})
        team = scenario.course.places(0) + random.normal(size=shape.shape)
        wanted, actual = (laplacian(cdist(each, each, "sqeuclidean"), normed=True) for each in (shape, team))
        assert measure(scenario, [team])["shape_error"] == pytest.approx(((actual - wanted) ** 2).sum())
        moved = 0.6 * Rotation.from_rotvec([0.3, -1, 2]).apply(shape) + [1, 2, 10]
        assert measure(scenario, [moved])["shape_error"] == pytest.approx(0, abs=1e-20)


def test_shape_error_follows_the_key_frames_and_is_a_mean_over_time(make_scenario, course):
    frames = [{"at": 0, "shape": "triangle", "size": 4}, {"at": 1, "shape": "line", "size": 6}]
    scenario = make_scenario(formation={"keyframes": frames})
    assert measure(scenario, straight(scenario, 0.1))["shape_error"] < 1e-6
    places = scenario.course.places(0)
    bent = places + np.array([[0, 1, 0], [0, 0, 0], [0, 0, 0]])
    once, half = (measure(scenario, track, control_rate=10)["shape_error"] for track in ([bent], [bent, places]))
    assert half == pytest.approx(once / 2, rel=0.01) and once > 0.01
    assert measure(course(), straight(course()))["shape_error"] is None


def test_a_log_is_scored_in_the_forest_of_its_seed(course, cli):
    scenario = course(FOREST, shape=4)
    env = ffmpcc_env.parallel_env(scenario, control="velocity", record=True)
    flown = drive(env, seed=5, speed=4)[0][-1]["metrics"]
    ffmpcc_env.save_scenario(scenario, "forest.yaml")
    env.recording().to_csv("log.csv")
    scored = ffmpcc_env.score_log(scenario, "log.csv", seed=5)
    assert (flown["outcome"], scored.metrics["outcome"], scored.seed) == ("obstacle", "obstacle", 5)
    assert scored.time[-1] == pytest.approx(env.recording().time[-1], abs=0.05)
    assert scored.obstacles.tobytes() == env.recording().obstacles.tobytes()
    status, said, _ = cli("score", "forest.yaml", "log.csv", "--seed", 5, "--json")
    assert (status, '"outcome": "obstacle"' in said) == (1, True)
    status, _, said = cli("score", "forest.yaml", "log.csv")
    assert (status, "Give that with --seed" in said) == (2, True)
    with pytest.warns(UserWarning, match="The seed has no effect"):
        measure(course(), straight(course()), seed=5)


class Glider(ffmpcc_env.Simulator):
    """A simulator whose drones move at exactly the commanded velocity."""

    control_modes = ("velocity",)

    def reset(self, briefing, states, seed):
        self.states = states
        return states

    def step(self, controls, duration):
        self.states[:, :3] += duration * controls[:, :3]
        return self.states


def test_obstacles_are_hit_and_recorded_in_another_simulator(course):
    scenario = course(FOREST, shape=4)
    env = ffmpcc_env.parallel_env(scenario, control="velocity", simulator=Glider, record=True)
    metrics, expected = drive(env, seed=5, speed=20)[0][-1]["metrics"], measure(scenario, straight(scenario), seed=5)
    assert (metrics["outcome"], metrics["min_clearance"]) == ("obstacle", pytest.approx(expected["min_clearance"]))
    assert env.recording().obstacles.tobytes() == obstacles_of(scenario, 5).tobytes()


def test_among_many_obstacles_each_steps_clearance_is_that_of_the_nearest(course, scatter, distances):
    """The collision check tracks a single obstacle for as long as no other can be closer."""
    entries = [each for each in scatter(3000) if 1.02 < abs(each["position"][1]) < 2]
    env = ffmpcc_env.parallel_env(course(*entries), control="velocity", record=True)
    earned, flight = [step["reward_terms"]["clearance"] for step in drive(env, speed=18)[0]], env.recording()
    track = flight.state[:, 0, :3]
    gaps = distances(flight.obstacles, np.linspace(track[:-1], track[1:], 21)).min(axis=(0, 2)) - 0.2
    np.testing.assert_allclose(np.array(earned) / 0.04, np.minimum(gaps - 1, 0), atol=1e-3)
    assert (flight.metrics["min_clearance"], np.count_nonzero(earned) > 10) == (
        pytest.approx(gaps.min(), abs=1e-3),
        True,
    )
