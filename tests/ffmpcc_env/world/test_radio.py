import numpy as np
import pytest

from ffmpcc_env import parallel_env, vector_env
from ffmpcc_env.envs.views import FlatView
from ffmpcc_env.world.radio.messages import MESSAGE_BYTES, PLAN_OMITTED
from ffmpcc_env.world.world import World


def listen(scenario, steps, worlds=1, key="age"):
    """(steps, worlds, drones, neighbours) of one entry of the messages held, or NaN for none, while hovering."""
    env = vector_env(scenario.replace(rules={"time_limit": 1000}), worlds, control="velocity")
    env.reset(seed=0)
    held = (env.step(np.zeros(env.action_space["control"].shape))[0]["neighbours"] for _ in range(steps))
    return np.array([np.where(each["heard"], each[key], np.nan) for each in held])


def radio(**settings):
    return {"base": "ideal", "radio": {"rate": 10, **settings}}


@pytest.mark.parametrize(("delay", "step"), [(0.0, 1), (0.02, 1), (0.021, 2), (0.13, 7), (1.0, 50)])
def test_a_message_is_invisible_until_its_delay_has_passed(make_scenario, delay, step):
    ages = listen(make_scenario(conditions=radio(delay=delay)), step + 10)
    assert np.isnan(ages[: step - 1]).all()
    np.testing.assert_allclose(ages[step - 1 :, 0, 0, 0], 0.02 * (step + np.arange(11) % 5))


def test_a_message_has_its_released_size():
    """docs/benchmark.md gives this size too. Every other test reads `MESSAGE_BYTES`."""
    assert MESSAGE_BYTES == 316


def test_each_link_draws_its_own_delay_evenly(make_scenario):
    first = np.isnan(listen(make_scenario(conditions=radio(rate=1, delay=[0.0, 0.08])), 5, 400)).sum(axis=0)
    np.testing.assert_allclose(np.bincount(first.ravel()) / first.size, 0.25, atol=0.03)
    assert abs(np.corrcoef(first[:, 1, 0], first[:, 2, 0])[0, 1]) < 0.15


def test_a_message_holds_what_was_seen_and_planned_when_it_was_sent(make_scenario):
    env = parallel_env(make_scenario(conditions="paper"))
    sent, _ = env.reset(seed=0)
    plan = np.arange(63.0).reshape(21, 3)
    for _ in range(3):
        actions = dict.fromkeys(env.agents, {"control": np.full(4, 3.0)}) | {
            "drone_2": {"control": np.full(4, 3.0), "plan": plan}
        }
        heard = env.step(actions)[0]["drone_0"]["neighbours"]
        plan = plan + 100
    state = sent["drone_1"]["state"]
    np.testing.assert_array_equal(heard["id"], [1, 2])
    np.testing.assert_array_equal(heard["state"][0], state)
    np.testing.assert_array_equal(heard["plan"][1], np.arange(63.0).reshape(21, 3))
    np.testing.assert_allclose(heard["plan"][0], state[:3] + 0.05 * np.arange(21)[:, None] * state[7:10])


@pytest.mark.parametrize(("loss", "burst", "run"), [(0.2, 3, 3), (0.5, 8, 8), (0.9, 3, 9)])
def test_losses_have_their_rate_and_their_burst_length(make_scenario, loss, burst, run):
    lost = ~(listen(make_scenario(conditions=radio(rate=50, loss=loss, burst=burst)), 500, 40) < 0.03)
    assert lost.mean() == pytest.approx(loss, abs=0.015)
    assert lost[:-1].sum() / (lost[:-1] & ~lost[1:]).sum() == pytest.approx(run, rel=0.06)


def test_a_late_message_never_replaces_a_newer_one(make_scenario):
    ages = listen(make_scenario(conditions=radio(delay=[0.0, 0.5])), 300, 10)[30:]
    sent = 0.02 * np.arange(len(ages))[:, None, None, None] - ages
    assert np.diff(sent, axis=0).min() > -1e-9
    assert np.diff(sent, axis=0).max() > 0.25  # some were overtaken


def test_a_blackout_silences_its_drone_both_ways(make_scenario):
    ages = listen(make_scenario(events=[{"type": "blackout", "drone": 1, "start": 0.2, "duration": 0.4}]), 40)[:, 0]
    np.testing.assert_allclose(ages.max(axis=0), [[0.42, 0.02], [0.42, 0.42], [0.02, 0.42]])
    np.testing.assert_allclose(ages[-1], 0.02)


COLUMN = {"keyframes": [{"offsets": [[x, 0, 0] for x in (0, 2, 5, 9, 14)]}]}


def test_only_drones_within_range_are_heard(make_scenario):
    ids = listen(make_scenario(formation=COLUMN, neighbours={"range": 4.5}), 2, key="id")[-1, 0]
    assert [set(row[row >= 0]) for row in ids] == [{1}, {0, 2}, {1, 3}, {2}, set()]


def test_a_cap_keeps_the_nearest_neighbours(make_scenario):
    ids = listen(make_scenario(formation=COLUMN, neighbours={"limit": 2}), 3, key="id")[-1, 0]
    assert [set(row) for row in ids] == [{1, 2}, {0, 2}, {1, 3}, {2, 4}, {2, 3}]


def test_each_link_loses_its_own_messages_from_the_first_on(make_scenario):
    lost = np.isnan(listen(make_scenario(conditions=radio(loss=0.4, delay=[0, 0.04])), 2, 600))
    assert lost[-1].mean() == pytest.approx(0.4, abs=0.03)
    assert np.abs(np.corrcoef(lost[-1].reshape(600, 6).T) - np.eye(6)).max() < 0.15
    assert lost[0][~lost[-1]].mean() == pytest.approx(0.5, abs=0.04)  # being lost says nothing of the delay


def test_a_message_that_arrives_in_a_blackout_or_was_sent_in_one_is_gone(make_scenario):
    blackout = {"type": "blackout", "drone": 0, "start": 0.04, "duration": 0.08}
    ages = listen(make_scenario(conditions=radio(delay=0.06), events=[blackout]), 14)[:, 0]
    first_heard = np.isnan(ages).sum(axis=0) + 1
    assert first_heard.tolist() == [[13, 13], [3, 3], [3, 3]]


def test_a_reset_empties_the_air_and_the_inboxes(make_scenario):
    env = parallel_env(make_scenario(conditions=radio(rate=50, delay=0.1)), control="velocity")
    for _ in range(2):
        heard = [env.reset(seed=0)[0]] + [env.step(dict.fromkeys(env.agents, np.zeros(4)))[0] for _ in range(8)]
        assert [each["drone_0"]["neighbours"]["heard"].sum() for each in heard] == [0] * 5 + [2] * 4


def test_a_new_neighbour_takes_the_place_of_the_one_heard_longest_ago(make_scenario):
    formation = {"keyframes": [{"offsets": [[0, 0, 0], [0, 2, 0], [0, -3, 0], [0, 0, 4]]}]}
    env = parallel_env(make_scenario(formation=formation, neighbours={"limit": 2}), control="velocity")
    env.reset(seed=0)
    for _ in range(70):
        seen = env.step(dict.fromkeys(env.agents, np.zeros(4)) | {"drone_2": [0, -2, 0, 0]})[0]["drone_0"]["neighbours"]
    assert (sorted(seen["id"]), seen["age"].max()) == ([1, 3], pytest.approx(0.02))


def test_plans_that_are_written_out_late_are_those_that_would_have_been_sent():
    """Without any plans, messages go brief. With an array of plans that nobody uses, they go whole."""
    brief, whole = (World("sine_triangle", "rates", worlds=3, conditions="field") for _ in range(2))
    controls, unused = np.tile([14, 0.5, 0.3, 0.0], (3, 3, 1)), (np.ones((3, 3, 21, 3)), np.zeros((3, 3), bool))
    for world in (brief, whole):
        world.reset(seeds=range(3))
    for step in range(40):
        brief.step(controls, *(unused if step % 20 == 15 else ()))
        whole.step(controls, *unused)
        assert (FlatView().observe(brief) == FlatView().observe(whole)).all()
        if step % 13 == 12:
            assert (brief.lazy_channels.inbox["heard"] == PLAN_OMITTED).any()
            assert brief.channels.inbox.tobytes() == whole.channels.inbox.tobytes()
            assert (brief.channels.outbox["plan"] == whole.channels.outbox["plan"]).all()
