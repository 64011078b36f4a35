"""FF-MPCC in closed loop. `studies/` has the same claims over more seeds."""

import copy

import numpy as np
import pytest

from ffmpcc_agents import fly, make
from ffmpcc_agents.benchmark.paper import published_table
from ffmpcc_agents.benchmark.suites import PAPER_SCENARIOS
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_agents.policy.batch import observe_batch, step_with
from ffmpcc_agents.solvers import SOLVERS
from ffmpcc_env import InputError, generate_scenario, load_scenario, parallel_env, vector_env
from ffmpcc_env.world.world import World


@pytest.fixture(scope="module")
def nine():
    return {name: fly("ffmpcc", name).metrics for name in PAPER_SCENARIOS}


def test_the_nine_scenarios_are_flown_at_least_as_well_as_in_the_paper(nine):
    for name, metrics in nine.items():
        paper = published_table()[name]
        assert (metrics["outcome"], metrics["solver_failures"]) == ("arrived", 0)
        assert metrics["sfte"] <= paper["ffmpcc_sfte"]
        assert metrics["mapde"] <= paper["ffmpcc_mapde"]
        assert metrics["completion_time"] <= paper["ffmpcc_time"]
        assert metrics["path_error_mean"] <= 0.3
        assert metrics["max_speed"] <= 22.5
    time, sfte, mapde = (
        np.mean([each[name] for each in nine.values()]) for name in ("completion_time", "sfte", "mapde")
    )
    assert (9 * time <= 72, sfte <= 0.12, mapde <= 0.045) == (True, True, True)


@pytest.mark.parametrize("progress", [4, 8, 12])
def test_an_eager_drone_does_not_wait_short_of_the_end(make_scenario, progress):
    scenario = make_scenario(
        path={"type": "sine", "length": 50, "amplitude": 8, "wavelength": 50},
        formation={"keyframes": [{"offsets": [[0, 0, 0]]}]},
        conditions="paper",
        rules={"time_limit": 8},
    )
    assert fly(make("mpcc", gains={"progress": progress}), scenario).metrics["outcome"] == "arrived"


@pytest.mark.parametrize(
    ("options", "control"),
    [
        ({"solver": "acados"}, "rotors"),
        ({"solver": "casadi"}, "rotors"),
        ({}, "rates"),
        ({"heading": "front"}, "rotors"),
    ],
)
def test_other_solvers_controls_and_headings_fly_alike(nine, options, control):
    metrics, usual = (
        fly(make("ffmpcc", **options), "line_triangle_line", control=control).metrics,
        nine["line_triangle_line"],
    )
    assert metrics["solver_failures"] == 0
    assert metrics["completion_time"] == pytest.approx(usual["completion_time"], rel=0.03)
    assert metrics["mapde"] == pytest.approx(usual["mapde"], rel=0.3)


def test_progress_and_the_formation_error_do_not_jump_at_a_cusp():
    flight = fly("ffmpcc", "sine_triangle_line_triangle")
    moved = np.linalg.norm(np.diff(flight.state[..., :3], axis=0), axis=-1)
    assert (np.abs(np.diff(flight.progress, axis=0)) <= 2 * moved + 1e-9).all()
    taus = np.array([flight.scenario.course.tau(drone, flight.progress[:, drone]) for drone in range(3)])
    assert np.ptp(taus, axis=0).max() < 2.5
    assert np.abs(np.diff(flight.formation_error[395:445], axis=0)).max() < 0.1
    assert flight.formation_error[395:445].max() < 0.35


def test_it_comes_to_rest_at_the_end_of_its_lane(make_scenario):
    scenario = make_scenario(path={"type": "line", "length": 40}, rules={"arrival_radius": 1e-9, "time_limit": 6})
    flight = fly("ffmpcc", scenario)
    np.testing.assert_allclose(flight.state[-1, :, :3], scenario.course.places(40.0), atol=0.05)
    assert np.abs(flight.state[-1, :, 7:]).max() < 0.05
    assert (flight.state[..., 0] - flight.state[-1, :, 0]).max() < 0.3


@pytest.mark.parametrize("name", ["ffmpcc", "pmm_nmpc", "geometric"])
def test_one_drones_observation_leaves_the_others_actions_unchanged(name):
    env, policy, misled = parallel_env("line_triangle"), make(name), make(name)
    observations, _ = env.reset(seed=0)
    policy.reset(env.briefing), misled.reset(env.briefing)
    for step in range(25):
        changed = copy.deepcopy(observations)
        changed["drone_1"]["state"][:3] += np.nan if step == 15 and name != "geometric" else 0.5
        changed["drone_1"]["neighbours"]["plan"] += 1
        actions, others = policy.act(observations), misled.act(changed)
        np.testing.assert_equal([actions["drone_0"], actions["drone_2"]], [others["drone_0"], others["drone_2"]])
        with pytest.raises(AssertionError):
            np.testing.assert_equal(actions["drone_1"], others["drone_1"])
        observations = env.step(actions)[0]


@pytest.mark.parametrize("name", ["ffmpcc", "pmm_nmpc", "geometric"])
def test_a_vector_environment_is_flown_in_one_batch_as_each_world_is_alone(name, make_scenario):
    scenarios = [
        make_scenario(conditions="field"),
        make_scenario(path={"type": "line", "length": 8}, vehicle={"mass": 1.0}),
    ]
    env, policy, finished = vector_env(scenarios), make(name), {0: [], 1: []}
    observations, _ = env.reset(seed=5)
    policy.reset(env.briefings)
    while not finished[0] or len(finished[1]) < 2:
        observations, _, terminated, *_ = env.step(policy.act(observations))
        for world in np.flatnonzero(terminated):
            finished[world].append(env.metrics(world))
    for world in (0, 1):
        alone = fly(name, scenarios[world], seed=5 + world).metrics
        assert finished[world][0] == {key: alone[key] for key in finished[world][0]}
    assert finished[1][0]["success"]
    assert finished[1][1] == finished[1][0]  # ideal conditions: after its autoreset the flight repeats


def test_a_batch_of_many_worlds_has_each_worlds_own_solution_and_cost():
    """Only a batch of many drones is reordered for the solver, and has its parameters filled in where they are kept."""

    def solution(scenarios):
        env, policy = vector_env(scenarios, conditions="ideal"), make("ffmpcc", threads=1)
        observations, _ = env.reset(seed=0)
        policy.reset(env.briefings)
        for _ in range(12):
            observations = env.step(policy.act(observations))[0]
        return policy.solution()

    scenarios = ["line_triangle", "sine_triangle", "spiral_triangle", "sine_triangle_line"]
    together = solution(scenarios)
    for world, scenario in enumerate(scenarios):
        alone = solution([scenario])
        np.testing.assert_array_equal(together.states[world], alone.states[0])
        np.testing.assert_array_equal(together.cost[world], alone.cost[0])


def test_a_copy_of_the_policy_goes_on_identically():
    env, policy = parallel_env("line_triangle"), make("ffmpcc", solver="acados")
    observations, _ = env.reset(seed=0)
    policy.reset(env.briefing)
    for _ in range(10):
        observations = env.step(policy.act(observations))[0]
    twin = copy.deepcopy(policy)
    np.testing.assert_equal(policy.act(observations), twin.act(observations))


class Failing:
    """A solver that fails for all the drones during some steps."""

    def __init__(self, solver, steps):
        self.solver, self.steps, self.step = solver, steps, 0

    def solve(self, batch):
        if self.step in self.steps:
            batch.parameters[:] = np.nan
        return self.solver.solve(batch)


@pytest.mark.parametrize("control", ["rotors", "rates"])
@pytest.mark.parametrize(
    "steps", [range(40, 41), range(40, 46), range(30, 130), range(20)], ids=["once", "briefly", "long", "at_first"]
)
def test_a_solver_failure_never_reaches_the_vehicle(control, steps):
    policy, scenario = make("ffmpcc"), load_scenario("line_triangle")
    policy._solver = solver = Failing(policy._ready_solver(), steps)
    flight = fly(policy, scenario, control=control, on_step=lambda _: setattr(solver, "step", solver.step + 1))
    assert (flight.metrics["outcome"], flight.metrics["solver_failures"]) == ("arrived", 3 * len(steps))
    assert flight.metrics["path_error_max"] < (0.6 if len(steps) < 10 else 3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_state_measured_outside_its_limits_leaves_the_problem_feasible(solver):
    env, policy = parallel_env("line_triangle"), make("ffmpcc", solver=solver)
    observations, _ = env.reset(seed=0)
    policy.reset(env.briefing)
    observations = env.step(policy.act(observations))[0]
    observations["drone_0"]["state"][10:] = [7.5, -7, 4.5]
    observations["drone_1"]["thrust_limit"][...] = 6.0
    policy.act(observations)
    assert not policy.diagnostics()["solver_failed"].any()


def test_the_estimator_finds_each_vehicles_mass_and_cuts_the_error():
    scenario = load_scenario("spiral_triangle", "field")
    world, policy = World([scenario] * 4, "rotors"), make("ffmpcc")
    world.reset(seeds=range(4))
    policy.reset(world.briefings)
    while world.flying.any():
        seen = observe_batch(world)
        step_with(world, seen, *policy.decide(seen))
    np.testing.assert_allclose(policy._estimates.bodies["mass"], world.bodies["mass"].ravel(), rtol=0.04)
    without = fly_many(make("ffmpcc", estimator=False), [scenario] * 4, range(4))
    assert np.mean([world.metrics(i)["mapde"] for i in range(4)]) < 0.85 * np.mean([each["mapde"] for each in without])


def test_delay_compensation_is_what_copes_with_a_slow_radio():
    scenario = load_scenario("line_triangle", {"radio": {"delay": 0.1}}).replace(rules={"time_limit": 6})
    assert fly("ffmpcc", scenario).metrics["success"]
    assert not fly(make("ffmpcc", delay_compensation=False), scenario).metrics["success"]


def test_the_team_slows_down_for_a_weaker_member(nine):
    metrics = fly("ffmpcc", "sine_slow_member").metrics
    assert metrics["completion_time"] > 1.05 * nine["sine_triangle"]["completion_time"]
    assert metrics["mapde"] < 0.3


def test_the_team_comes_through_a_blackout():
    assert fly("ffmpcc", "sine_blackout").metrics["outcome"] == "arrived"


@pytest.mark.parametrize("solver", SOLVERS)
def test_two_drones_swap_places_without_colliding(solver):
    metrics = fly(make("ffmpcc", solver=solver), "swap").metrics
    assert metrics["success"]
    assert metrics["min_separation"] >= 0.8


@pytest.mark.parametrize("offset", [[3, 0, 0], [0, 0, 3], [0, 3, 0]])
def test_a_swap_needs_the_avoidance_along_any_axis(offset):
    pair = np.array([offset, np.negative(offset)])
    scenario = load_scenario("swap", "ideal").replace(
        formation={"keyframes": [{"at": 0.3, "offsets": pair}, {"at": 0.7, "offsets": -pair}]}
    )
    metrics = fly("ffmpcc", scenario).metrics
    assert (metrics["outcome"], metrics["min_separation"] >= 0.8) == ("arrived", True)
    assert fly(make("ffmpcc", clearance=0), scenario).metrics["outcome"] == "collision"


AWKWARD = {
    "short": {"path": {"type": "line", "length": 2}},
    "tiny_circle": {"path": {"type": "circle", "radius": 0.5, "laps": 2}},
    "alone": {"formation": {"drones": 1, "keyframes": [{"shape": "line", "size": 1}]}},
    "vertical": {"path": [[0, 0, 5], [0, 0, 25]]},
    "dive": {"path": [[0, 0, 60], [0, 0, 30], [0, 0, 3]]},
    "there_and_back": {"path": [[0, 0, 5], [20, 0, 5], [0, 0, 5]]},
    "hairpin": {"path": [[0, 0, 5], [20, 0, 5], [21, 0.5, 5], [20, 1, 5], [0, 1, 5]]},
    "pivot": {"path": {"type": "circle", "radius": 4}, "formation": {"keyframes": [{"shape": "line", "size": 8}]}},
    "utm": {"path": [[458_000, 5_550_000, 9], [458_030, 5_550_020, 12], [458_060, 5_550_000, 9]]},
    "off_centre": {
        "path": {"type": "spiral"},
        "formation": {"keyframes": [{"offsets": [[0, 0, 0], [-4, 2, 0], [-8, -3, 1]]}]},
    },
    "out_of_range": {"neighbours": {"range": 1}},
    "heavy": {"path": {"type": "spiral"}, "vehicle": {"mass": 3.8}},
    "small": {
        "vehicle": {
            "mass": 0.033,
            "arm_length": 0.046,
            "inertia": [1.7e-5, 1.7e-5, 2.9e-5],
            "torque_coefficient": 0.006,
            "drag": [0.01, 0.01, 0.01],
            "min_rotor_thrust": 0,
            "max_rotor_thrust": 0.15,
            "max_speed": 3,
        }
    },
    "large": {
        "vehicle": {
            "mass": 12,
            "arm_length": 0.5,
            "inertia": [0.6, 0.6, 1.1],
            "torque_coefficient": 0.04,
            "drag": [1, 1, 2],
            "motor_time_constant": 0.1,
            "max_rotor_thrust": 70,
            "max_collective_thrust": 260,
        }
    },
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_courses_and_other_vehicles_fly_with_the_default_gains(name, make_scenario):
    metrics = fly("ffmpcc", make_scenario(**AWKWARD[name], conditions="paper")).metrics
    assert metrics["outcome"] == "arrived"
    assert metrics["path_error_mean"] < 0.3


@pytest.mark.parametrize("scale", [1, 3])
def test_every_leg_of_a_path_to_and_fro_is_flown(data, scale):
    flight = fly("ffmpcc", load_scenario(data / "cases" / "false_arrival.yaml").replace(path={"scale": scale}))
    x = flight.state[:, 0, 0] / scale
    assert flight.metrics["outcome"] == "arrived"
    assert np.count_nonzero(np.diff(x > 0.5)) >= 19
    assert np.abs(np.diff(x)).sum() > 16.5


def test_generated_and_shipped_scenarios_arrive():
    scenarios = [generate_scenario(seed, "hard") for seed in range(900, 906)]
    scenarios += [load_scenario(name) for name in ("figure_eight_vee", "tower_cube", "circle_swarm")]
    assert [each["outcome"] for each in fly_many(make("ffmpcc"), scenarios, range(9))] == ["arrived"] * 9


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"gains": {"formaton": 1}}, "Did you mean 'formation'"),
        ({"gains": {"lag": -1}}, "from 0 to"),
        ({"gains": {"lag": float("nan")}}, "from 0 to"),
        ({"solver": "acadoss"}, "Did you mean 'acados'"),
        ({"estimater": False}, "Did you mean 'estimator'"),
    ],
)
def test_bad_options_are_named(options, complaint):
    with pytest.raises(InputError, match=complaint):
        make("ffmpcc", **options)


def test_velocity_control_is_refused_with_the_modes_that_work():
    with pytest.raises(InputError, match="rotors or rates"):
        fly("ffmpcc", "line_triangle", control="velocity")


def test_a_team_that_comes_to_rest_in_a_cusp_goes_on():
    scenario = load_scenario("sine_triangle_line_triangle", {"sensing_delay": 0.04})
    scenario = scenario.replace(vehicle="hummingbird", rules={"time_limit": 20})
    assert fly("ffmpcc", scenario, control="rates", simulator="rotorpy", seed=2).metrics["success"]
