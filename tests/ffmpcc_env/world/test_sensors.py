"""A policy is told no more than its sensors and its radio would tell it."""

import numpy as np
import pytest

from ffmpcc_env import parallel_env
from ffmpcc_env.world.sensors.own_state import _small_rotation


@pytest.fixture(scope="module")
def cruise(make_scenario):
    """The observations and the truth along a line, with a radio that sends at every step."""
    conditions = {"base": "paper", "noise": {"position": 0.1}, "radio": {"rate": 50, "delay": 0}}
    env = parallel_env(make_scenario(conditions=conditions), control="velocity", record=True)
    seen = [env.reset(seed=0)[0]]
    while env.agents:
        seen.append(env.step(dict.fromkeys(env.agents, [3, 0, 0, 9]))[0])
    return seen, env.recording()


def stacked(seen, pick):
    return np.array([[pick(each) for each in step.values()] for step in seen])


def test_observed_progress_has_the_noise_of_the_observed_position(cruise):
    seen, flight = cruise
    along = stacked(seen, lambda each: each["state"][0]) - flight.state[..., 0]
    expected = np.clip(flight.progress + along, 0, 15)
    np.testing.assert_allclose(stacked(seen, lambda each: each["progress"]), expected, atol=1e-9)
    assert (flight.progress + along).min() < 0 < along.std() - 0.09


def test_noise_is_new_at_every_step_and_for_every_drone(cruise):
    seen, flight = cruise
    noise = (stacked(seen, lambda each: each["state"]) - flight.state)[..., [0, 1, 2, 7, 8, 9, 10, 11, 12]]
    noise /= noise.std(axis=(0, 1))
    assert abs((noise[1:] * noise[:-1]).mean()) < 0.05
    assert abs((noise[:, 0] * noise[:, 1]).mean()) < 0.08


def test_a_message_carries_what_its_sender_observed_and_not_the_truth(cruise):
    seen, _ = cruise
    for key in ("state", "progress"):
        heard = [step["drone_0"]["neighbours"][key][1] for step in seen[1:]]
        np.testing.assert_array_equal(heard, [step["drone_2"][key] for step in seen[:-1]])


def test_a_drone_sees_the_time_and_its_last_control_as_it_was_clipped(cruise):
    seen, flight = cruise
    np.testing.assert_allclose(stacked(seen, lambda each: each["time"])[:, 1], flight.time)
    np.testing.assert_array_equal([step["drone_1"]["control"] for step in seen[:2]], [[0, 0, 0, 0], [3, 0, 0, 3]])


def test_the_series_for_attitude_noise_is_the_rotation_on_both_sides_of_its_limit():
    for angle in (0.0, 0.01, 0.199, 0.201, 3.0):
        axis = np.array([2.0, -1.0, 2.0]) / 3
        expected = [np.cos(angle / 2), *np.sin(angle / 2) * axis]
        np.testing.assert_allclose(_small_rotation(tuple(angle * axis)), expected, rtol=0, atol=3e-16)
