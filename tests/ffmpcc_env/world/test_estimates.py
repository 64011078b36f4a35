"""What comes between the truth and a policy: delays, drift and clocks."""

import copy
import pickle

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ffmpcc_env import load_scenario, parallel_env
from ffmpcc_env.world.world import World

WEIGHT = 1.2 * 9.81
FREE = {"drag": [0, 0, 0], "motor_time_constant": 0}


def started(scenario, worlds=1, control="rotors", rate=50, **conditions):
    world = World([load_scenario(scenario, {"base": "ideal", **conditions})] * worlds, control, control_rate=rate)
    world.reset(seeds=range(worlds))
    return world


def step(world, control, count=1):
    for _ in range(count):
        world.step(np.broadcast_to(np.asarray(control, float), (*world.own.shape, 4)).copy())


def rotations(states):
    return Rotation.from_quat(np.roll(states.reshape(-1, 13)[:, 3:7], -1, axis=1))


@pytest.mark.parametrize("delay", [0.005, 0.02, 0.035, 0.1, 0.2])
def test_the_observed_state_is_that_of_the_delay_ago(delay):
    """A flight at 200 Hz under the same controls has the states between the steps of one at 50 Hz."""
    late, fine = started("spiral_triangle", sensing_delay=delay), started("spiral_triangle", rate=200)
    truth, seen = [np.append(fine.drones["state"][0, 1], 0)], []
    for k in range(40):
        control = (
            3.5 + 0.3 * np.sin(k / 4) * np.array([-1, -1.5, 1, 1.5]) + 0.2 * np.cos(k / 3) * np.array([1, 0, 0, 0])
        )
        step(late, control)
        seen.append(np.append(late.own["state"][0, 1], late.own["progress"][0, 1]))
        for _ in range(4):
            step(fine, control)
            truth.append(np.append(fine.drones["state"][0, 1], fine.drone_metrics["progress"][0, 1]))
    expected = np.array(truth)[np.maximum(4 * np.arange(1, 41) - round(delay * 200), 0)]
    assert late.flying.all() and expected[-1, 13] > 0.1 and np.abs(expected[:, 10:13]).max() > 2
    assert (np.abs(seen - expected).max(axis=0) < np.repeat([1e-6, 1e-5, 1e-4, 1e-3, 1e-4], [3, 4, 3, 3, 1])).all()
    assert (late.own["time"][0, 1], *late.own["control"][0, 1]) == pytest.approx((0.8, *control))


@pytest.mark.parametrize("rate", [10, 200])
def test_each_drone_has_its_own_two_delays(make_scenario, rate):
    scenario = make_scenario(vehicle=FREE)
    world = started(scenario, 30, rate=rate, sensing_delay=0.2, actuation_delay=0.1, delay_spread=0.04)
    step(world, WEIGHT / 4 + 3, rate // 2)
    acting, sensing = world.drones["actuation_delay"], world.drones["sensing_delay"]
    np.testing.assert_allclose(world.drones["state"][..., 9], 10 * (0.5 - acting), atol=1e-9)
    np.testing.assert_allclose(world.own["state"][..., 9], 10 * (0.5 - acting - sensing), atol=1e-9)


def test_delays_are_drawn_evenly_and_independently_for_each_flight():
    world = started("line_triangle", 1000, base="harsh")
    first = np.array([world.drones[name].ravel() for name in ("sensing_delay", "actuation_delay")])
    np.testing.assert_allclose([first.min(axis=1), first.max(axis=1)], [[0.02, 0.01], [0.04, 0.03]], atol=1e-4)
    np.testing.assert_allclose(first.std(axis=1), 0.01 / 3**0.5, rtol=0.03)
    world.reset()
    assert np.abs(np.corrcoef(first, world.drones["sensing_delay"].ravel()) - np.eye(3)).max() < 0.06


def test_a_delay_varies_by_no_more_than_its_length():
    drones = started("line_triangle", 300, sensing_delay=0.004, delay_spread=0.01).drones
    assert (drones["sensing_delay"].min(), drones["sensing_delay"].max()) == pytest.approx((0, 0.008), abs=1e-4)
    assert not drones["actuation_delay"].any()


def test_a_start_under_way_is_seen_as_it_would_have_been(make_scenario):
    scenario = make_scenario(vehicle=FREE, conditions={"base": "ideal", "sensing_delay": 0.07})
    states = np.hstack([scenario.course.places(5.0), np.tile([1, 0, 0, 0, 10, 0, 0, 0, 0, 0], (3, 1))])
    env = parallel_env(scenario)
    seen = env.reset(seed=0, options={"states": states})[0]
    for _ in range(8):
        own, truth = seen["drone_1"], env.truth()
        assert (own["state"][0], own["progress"]) == pytest.approx((truth.states[1, 0] - 0.7, truth.progress[1] - 0.7))
        seen = env.step(dict.fromkeys(env.agents, np.full(4, WEIGHT / 4)))[0]


def test_drift_has_its_sigma_and_its_correlation_time():
    drift = {"position": 0.05, "velocity": 0.2, "attitude": 0.02, "time": 0.4}
    world, errors = started("line_triangle", 700, drift=drift), []
    for _ in range(2):
        true, seen = world.drones["state"].reshape(-1, 13), world.own["state"].reshape(-1, 13)
        turn = (rotations(seen) * rotations(true).inv()).as_rotvec()
        errors.append(np.hstack([(seen - true)[:, :3], (seen - true)[:, 7:10], turn]) / np.repeat([0.05, 0.2, 0.02], 3))
        np.testing.assert_allclose(world.own["progress"].ravel(), np.maximum((seen - true)[:, 0], 0), atol=1e-9)
        step(world, WEIGHT / 4, 20)
    np.testing.assert_allclose(np.std(errors, axis=1), 1, atol=0.05)
    np.testing.assert_allclose((errors[0] * errors[1]).mean(axis=0), np.exp(-1), atol=0.07)
    assert np.abs(np.corrcoef(errors[0].T) - np.eye(9)).max() < 0.07


def test_the_sensors_table_splits_the_observed_position_into_truth_and_error():
    world, positions = (
        started("line_triangle", control="velocity", base="harsh", sensing_delay=0.04, delay_spread=0),
        [],
    )
    for _ in range(20):
        step(world, [5, 0, 0, 0])
        positions.append(world.drones["state"][..., :3].copy())
    np.testing.assert_allclose(world.sensors["position"], positions[-3], atol=1e-12)
    np.testing.assert_allclose(world.sensors["position"] + world.sensors["error"], world.own["state"][..., :3])


@pytest.mark.parametrize("limit", [None, 1])
def test_clocks_change_the_age_that_is_read_and_nothing_else(make_scenario, limit):
    scenario = make_scenario(neighbours={"limit": limit})
    exact, off = (started(scenario, 300, "velocity", base="field", clock_offset=each) for each in (0, 0.03))
    clocks, clipped = off.channels.clocks, False
    assert clocks.std() == pytest.approx(0.03, rel=0.08)
    for _ in range(25):
        step(exact, 0)
        step(off, 0)
        true, read = exact.channels.inbox, off.channels.inbox
        for name in ("id", "heard", "state"):
            np.testing.assert_array_equal(read[name], true[name])
        skewed = true["age"] + clocks[..., None] - clocks[np.arange(300)[:, None, None], true["id"]]
        np.testing.assert_allclose(read["age"], np.maximum(skewed, 0) * true["heard"], atol=1e-12)
        clipped |= (skewed * true["heard"] < 0).any()
    assert clipped and off.own.tobytes() == exact.own.tobytes()


def test_a_recording_has_the_true_ages(make_scenario, hover):
    env = parallel_env(make_scenario(), conditions={"clock_offset": 0.01}, control="velocity", record=True)
    env.reset(seed=0)
    assert hover(env)[0]["drone_0"]["neighbours"]["age"] != pytest.approx([0.02, 0.02])
    np.testing.assert_allclose(env.recording().message_age[1], 0.02)


def test_radio_delays_come_in_bursts_of_the_given_share_and_length(make_scenario):
    radio = {"rate": 10, "delay_bursts": {"share": 0.25, "delay": 0.06, "length": 4}}
    world, late = started(make_scenario(rules={"time_limit": 100}), 100, "velocity", radio=radio), []
    for _ in range(60):
        step(world, 0, 2)
        inbox = world.channels.inbox
        late.append(((inbox["age"] > 0.05) | (inbox["heard"] == 0)).ravel())
        step(world, 0, 3)
        np.testing.assert_allclose(inbox["age"], 0.1)
    late = np.array(late)
    assert late.mean() == pytest.approx(0.25, abs=0.02)
    assert late[:-1].sum() / (late[:-1] & ~late[1:]).sum() == pytest.approx(4, rel=0.06)


def test_a_burst_longer_than_the_radios_period_loses_no_message(make_scenario):
    world = started(make_scenario(), control="velocity", radio={"delay_bursts": {"share": 1, "delay": 0.5}})
    step(world, 0, 24)
    assert not world.channels.inbox["heard"].any()
    for _ in range(30):
        step(world, 0)
        np.testing.assert_allclose(world.channels.inbox["age"], 0.5)


@pytest.mark.parametrize("correlation", [0, 0.6, 1])
def test_gusts_are_as_alike_across_the_team_as_is_asked(correlation):
    world = started("line_triangle", 1000, air={"gust": 1.5, "gust_time": 0.1, "gust_correlation": correlation})
    step(world, WEIGHT / 4, 10)
    gusts = world.drones["wind"].transpose(1, 0, 2).reshape(3, -1)
    np.testing.assert_allclose(gusts.std(axis=1), 1.5, rtol=0.04)
    np.testing.assert_allclose(np.corrcoef(gusts)[np.triu_indices(3, 1)], correlation, atol=0.05)


def test_a_harsh_flight_is_the_same_in_any_batch_after_any_flight_and_in_a_copy():
    harsh, paper = load_scenario("line_triangle", "harsh"), load_scenario("line_triangle")
    alone, mixed = World([harsh], "velocity"), World([paper, harsh], "velocity")
    later, plain = World([paper], "velocity"), World([paper], "velocity")
    mixed.reset(seeds=[1, 2])
    later.reset(seeds=[3])
    for world in (mixed, later):
        step(world, 1, 13)
    alone.reset(seeds=[7])
    plain.reset(seeds=[5])
    mixed.reset(seeds=[5, 7])
    later.reset(seeds=[7], scenarios=harsh)
    for world in (alone, plain, mixed, later):
        step(world, [4, 0, 0, 1], 15)
    worlds = [alone, mixed, later, copy.deepcopy(alone), pickle.loads(pickle.dumps(mixed))]
    for world in (*worlds, plain):
        step(world, [4, 0, 0, 1], 15)
    assert len({world.own[-1].tobytes() + world.channels.inbox[-1].tobytes() for world in worlds}) == 1
    assert mixed.own[0].tobytes() == plain.own[0].tobytes()


def test_other_physics_flies_under_our_sensing_delay(make_scenario):
    class Rails:
        def adapt(self, scenario):
            return scenario.replace(name="on rails")

        def reset(self, world, chosen):
            world.drones["state"][chosen, :, 7] = 3.0

        def move(self, world, chosen, controls, forces):
            world.flights["step"][chosen] += 1
            world.drones["state"][chosen, :, 0] += 3.0 * world.period

    world = World([make_scenario(conditions={"base": "ideal", "sensing_delay": 0.05})], "rotors", physics=Rails())
    world.reset(seeds=[0])
    assert (world.own["state"][..., 7] == 3).all() and world.scenarios[0].name == "on rails"
    step(world, 0, 10)
    np.testing.assert_allclose(world.own["progress"], 3 * 0.15)
