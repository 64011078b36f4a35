"""The policy `neural`. `test_shipped.py` checks its results on the paper's nine scenarios."""

import copy
import pickle

import numpy as np
import pytest

from ffmpcc_agents import fly, make
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_agents.learned.neural.inputs import ENCOUNTER_COLUMNS, NEIGHBOUR_COLUMNS, OWN_COLUMNS
from ffmpcc_env import InputError, generate_scenario, load_scenario, parallel_env, vector_env

LONG = {"type": "line", "length": 70}
ALONE = {"keyframes": [{"offsets": [[0, 0, 0]]}]}


def under_way(scenario, steps, **options):
    env, policy = parallel_env(scenario, control="rates", **options), make("neural")
    observations = env.reset(seed=0)[0]
    policy.reset(env.briefing)
    for _ in range(steps):
        observations = env.step(policy.act(observations))[0]
    return env, policy, observations


def first_inputs(scenario, position, velocity):
    """Return the networks' inputs at the first step of one drone with a level attitude."""
    env, policy = parallel_env(scenario, control="rates"), make("neural")
    observations = env.reset(seed=0, options={"states": [[*position, 1, 0, 0, 0, *velocity, 0, 0, 0]]})[0]
    policy.reset(env.briefing)
    policy.act(observations)
    return policy.last_inputs


def trunk(x, y):
    return {"type": "cylinder", "position": [x, y], "radius": 0.3}


def test_on_a_circle_it_reads_the_centripetal_acceleration(make_scenario):
    scenario = make_scenario(path={"type": "circle", "radius": 20}, formation=ALONE)
    course = scenario.course
    own = first_inputs(scenario, course.lane(0, 10), 12 * course.tangent(0, 10)).own[0]
    pull = (12**2 + 2.1**2) / 20  # it looks ahead as if a tenth of its speed cap were added across
    assert own[OWN_COLUMNS["velocity"]] == pytest.approx([12, 0, 0], abs=0.01)
    assert np.linalg.norm(own[OWN_COLUMNS["curve_accelerations"]].reshape(-1, 3), axis=1) == pytest.approx(
        pull, rel=0.01
    )
    assert own[OWN_COLUMNS["curve_load_ahead"]] == pytest.approx(pull / np.sqrt(40**2 - 9.81**2), rel=0.01)
    assert own[OWN_COLUMNS["speed_excess"]] == pytest.approx(12 / 21 - 1, abs=0.002)


@pytest.mark.parametrize(
    ("obstacle", "gap", "normal"),
    [
        (trunk(30, 0.9), 0.9 - 0.3 - 0.2, [0, -1, 0]),
        (trunk(30, -0.1), 0.1 - 0.3 - 0.2, [0, 1, 0]),
        ({"type": "sphere", "position": [30, 0.6, 9.2], "radius": 0.5}, 1 - 0.5 - 0.2, [0, -0.6, 0.8]),
        ({"type": "box", "position": [30, 2, 10], "size": [0.2, 5, 8]}, -0.5 - 0.2, [0, -1, 0]),
        ({"type": "box", "position": [30, 0, 9], "size": [0.2, 6, 2.6]}, -0.3 - 0.2, [0, 0, 1]),
    ],
)
def test_it_reads_the_gap_at_which_it_will_pass_an_obstacle(make_scenario, obstacle, gap, normal):
    scenario = make_scenario(path=LONG, formation=ALONE, obstacles=[obstacle, trunk(30, -4.5)])
    (encounter,) = first_inputs(scenario, [20, 0, 10], [15, 0, 0]).encounters.inputs
    assert encounter[ENCOUNTER_COLUMNS["gap"]] == pytest.approx(gap, abs=0.01)
    assert encounter[ENCOUNTER_COLUMNS["normal"]] == pytest.approx(normal, abs=0.01)
    assert encounter[ENCOUNTER_COLUMNS["time"]] == pytest.approx(10 / 15, abs=0.02)


@pytest.mark.parametrize(("apart", "sides"), [(1.5, [1, 1]), (12, [1, -1])])
def test_two_trunks_that_leave_no_way_between_them_are_passed_on_one_side(make_scenario, apart, sides):
    scenario = make_scenario(path=LONG, formation=ALONE, obstacles=[trunk(26, -0.55), trunk(26 + apart, 0.45)])
    encounters = first_inputs(scenario, [20, 0, 10], [15, 0, 0]).encounters.inputs
    assert encounters[:, ENCOUNTER_COLUMNS["normal"]][:, 1] == pytest.approx(sides)
    assert fly("neural", scenario).metrics["min_clearance"] > 0.1


def test_a_neighbour_that_is_ahead_is_read_as_a_lead_in_the_course():
    _, policy, observations = under_way(load_scenario("line_triangle", "ideal"), 60)
    ahead = copy.deepcopy(observations)
    ahead["drone_0"]["neighbours"]["plan"][1, :, 0] += 0.65
    leads = []
    for each in (observations, ahead):
        (clone := copy.deepcopy(policy)).act(each)
        leads.append(clone.last_inputs.neighbours.inputs[:, NEIGHBOUR_COLUMNS["lead"].start])
    assert leads[1] - leads[0] == pytest.approx([0, 0.65 / 1.3, 0, 0, 0, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("ages", "weights"), [((0.02, 0.1), [0.5, 0.5]), ((0.02, 0.7), [2 / 3, 1 / 3]), ((0.7, 2), [0.5]), ((2, 2), [])]
)
def test_an_old_message_counts_less_and_then_not_at_all(ages, weights):
    _, policy, observations = under_way("line_triangle", 60)
    observations["drone_0"]["neighbours"]["age"][:] = ages
    policy.act({"drone_0": observations["drone_0"]})
    assert policy.last_inputs.neighbours.weights == pytest.approx(weights)


def test_a_world_that_starts_anew_on_another_course_and_vehicle_is_flown_as_by_a_new_policy():
    env, used, new = vector_env("line_triangle", 2, control="rates"), make("neural"), make("neural")
    observations = env.reset(seed=0)[0]
    used.reset(env.briefings)
    for _ in range(60):
        observations = env.step(used.act(observations))[0]
    other = load_scenario("spiral_triangle_line").replace(vehicle="x500")
    observations = env.reset(seed=1, options={"scenario": other})[0]
    new.reset(env.briefings)
    for _ in range(60):
        actions = used.act(observations)
        np.testing.assert_equal(actions, new.act(observations))
        observations = env.step(actions)[0]


def test_it_flies_no_faster_than_it_can_see(make_scenario):
    scenario = make_scenario(path=LONG, formation=ALONE, obstacles=[trunk(50, 0.2)], sensing_range=6)
    metrics = fly("neural", scenario).metrics
    assert metrics["outcome"] == "arrived"
    assert metrics["max_speed"] == pytest.approx(6 / 0.8, rel=0.1)


def test_the_order_of_its_neighbours_does_not_matter():
    _, policy, observations = under_way(generate_scenario(1, "hard", 6), 70)
    shuffled = copy.deepcopy(observations)
    for each in shuffled.values():
        each["neighbours"] = {key: values[[3, 0, 4, 2, 1]] for key, values in each["neighbours"].items()}
    actions, again = copy.deepcopy(policy).act(observations), policy.act(shuffled)
    for agent in actions:
        assert again[agent]["control"] == pytest.approx(actions[agent]["control"], abs=1e-3)


def test_a_drones_action_comes_from_its_own_observation_and_a_pickle_goes_on_alike():
    _, policy, observations = under_way("forest", 120)
    alone = pickle.loads(pickle.dumps(policy)).act({"drone_4": observations["drone_4"]})["drone_4"]
    together = policy.act(observations)["drone_4"]
    assert all((alone[key] == together[key]).all() for key in ("control", "plan"))


def test_its_plan_comes_true():
    env, policy, observations = under_way(
        load_scenario("spiral_triangle_line").replace(conditions={"actuation_delay": 0.04}), 20
    )
    plans, states = [], []
    while env.agents:
        actions = policy.act(observations)
        plans.append([each["plan"] for each in actions.values()])
        states.append(env.truth().states)
        observations = env.step(actions)[0]
    plans, states = np.array(plans), np.array(states)
    for point, steps, most in ((0, 0, 0.03), (4, 10, 0.06), (10, 25, 0.2), (20, 50, 0.7)):
        misses = plans[: len(plans) - steps, :, point] - states[steps:, :, :3]
        assert np.linalg.norm(misses, axis=-1).mean() < most


@pytest.mark.parametrize("control", ["rates", "rotors"])
def test_it_flies_every_named_vehicle_with_latency(control):
    outdoors, late = load_scenario("spiral_triangle_line"), {"sensing_delay": 0.04, "actuation_delay": 0.02}
    scenarios = [outdoors.replace(vehicle=name) for name in ("paper", "hummingbird", "x500")]
    scenarios += [load_scenario("indoor_spiral").replace(vehicle=name) for name in ("crazyflie", "crazyflie_brushless")]
    scenarios += [outdoors.replace(vehicles=["x500", "paper", "hummingbird"])]
    flights = fly_many(make("neural"), [each.replace(conditions=late) for each in scenarios], range(6), control)
    assert [each["outcome"] for each in flights] == ["arrived"] * 6
    assert max(each["sfte"] for each in flights) < 0.15


def test_it_flies_teams_of_any_size_through_events_swaps_and_windows():
    scenarios = [generate_scenario(0, "medium", drones) for drones in (1, 2, 12)]
    scenarios += map(load_scenario, ("circle_swarm", "sine_blackout", "sine_slow_member", "windows_ring", "swap"))
    flights = fly_many(make("neural"), scenarios, range(8))
    assert [each["outcome"] for each in flights] == ["arrived"] * 8
    assert max(each["sfte"] or 0 for each in flights[:-1]) < 0.2
    assert flights[-1]["min_separation"] > 0.6  # lanes that cross must be left


@pytest.mark.parametrize("mine", [["drone_1"], ["drone_0", "drone_2"]])
def test_it_weights_a_team_with_ffmpcc(mine):
    env, learned, mpc = parallel_env("spiral_triangle_line"), make("neural"), make("ffmpcc")
    observations = env.reset(seed=0)[0]
    learned.reset(env.briefing)
    mpc.reset(env.briefing)
    while env.agents:
        theirs = {agent: observations.pop(agent) for agent in mine}
        observations = env.step(mpc.act(observations) | learned.act(theirs))[0]
    metrics = env.metrics()
    assert (metrics["sfte"] < 0.1, metrics["completion_time"] < 1.1 * 5.46) == (True, True)


def test_it_takes_over_in_mid_flight_and_slows_down_for_the_end():
    states = fly("ffmpcc", "spiral_triangle").state
    flight = fly("neural", "spiral_triangle", states=states[len(states) // 2])
    assert (flight.metrics["outcome"], flight.metrics["sfte"] < 0.15) == ("arrived", True)
    assert np.linalg.norm(flight.state[-1, :, 7:10], axis=1).max() < 9


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
@pytest.mark.parametrize("step", [0, 50])
def test_one_senseless_observation_or_message_does_no_harm(value, step):
    env, policy, observations = under_way("line_triangle", step)
    observations["drone_0"]["state"][:] = np.nan
    observations["drone_1"]["neighbours"]["plan"][0] = value
    while env.agents:
        observations = env.step(policy.act(observations))[0]
    assert (env.metrics()["outcome"], env.metrics()["sfte"] < 0.2) == ("arrived", True)


def test_what_it_cannot_use_is_refused_or_warned_of():
    with pytest.raises(InputError, match="takes no options, but was given: latency"):
        make("neural", latency=0.1)
    with pytest.raises(InputError, match="rates or rotors"):
        make("neural").reset(vector_env("line_triangle", control="velocity").briefings)
    with pytest.warns(UserWarning, match="trained at 50 Hz"):
        assert fly("neural", "line_triangle", control_rate=100).metrics["outcome"] == "arrived"
