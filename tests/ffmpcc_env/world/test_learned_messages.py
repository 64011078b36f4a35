"""The radio's learned messages, in the world itself. `envs/test_messages.py` tests them through the environments."""

import copy

import numpy as np
import pytest

from ffmpcc_env.world.radio.learned import HEADER_KEYS, MessageFormat
from ffmpcc_env.world.world import World

WORLDS, DRONES = 3, 5
BAD_RADIO = {"rate": 25, "delay": [0.0, 0.2], "loss": 0.4, "delay_bursts": {"share": 0.2, "delay": 0.3}}
RADIOS = {
    "ideal": {},
    "late and lossy": {"conditions": {"radio": BAD_RADIO, "clock_offset": 0.01}},
    "a fixed delay of whole steps": {"conditions": {"radio": {"rate": 50, "delay": 0.1}}},
    "few slots": {"conditions": {"radio": BAD_RADIO, "start_offset": 0.5}, "neighbours": {"limit": 2}},
    "a long blackout": {"events": [{"type": "blackout", "start": 0.1, "duration": 0.5, "drone": 1}]},
}


@pytest.fixture
def team(make_scenario):
    formation = {"drones": DRONES, "keyframes": [{"shape": "line", "spacing": 2}]}
    return lambda **changes: make_scenario(formation=formation, **changes)


def started(scenario, *message_format):
    world = World(scenario, "velocity", worlds=WORLDS, message_format=MessageFormat(*message_format))
    world.reset(seeds=range(WORLDS))
    return world


def step(world, rng, on_request=False):
    """Fly at random. Each drone's message is its measured position, which an ordinary broadcast holds too."""
    controls, requests = rng.normal(0, 2, (WORLDS, DRONES, 4)), rng.integers(-1, 2, (WORLDS, DRONES))
    positions = world.own["state"][..., :3].copy()
    world.step(controls, None, None, requests if on_request else None, positions if world.learned_messages else None)


@pytest.mark.parametrize("on_request", [False, True])
@pytest.mark.parametrize("only", [False, True])
@pytest.mark.parametrize("radio", RADIOS)
def test_a_message_arrives_exactly_when_an_ordinary_broadcast_would(team, radio, only, on_request):
    plain, talking = started(team(**RADIOS[radio])), started(team(**RADIOS[radio]), 3, only)
    for index in range(70):
        for world in (plain, talking):
            step(world, np.random.default_rng(index), on_request and index > 10)
            if index == 45:
                world.reset(np.array([False, True, False]))
        inbox, learned = plain.channels.inbox, talking.learned_messages
        assert (learned.received == inbox["state"][..., :3]).all()
        assert all((learned.headers[key] == inbox[key]).all() for key in ("id", "age"))
        assert ((learned.headers["heard"] != 0) == inbox["heard"]).all()
    assert inbox["heard"].mean() > 0.5
    assert (talking.truth().states == plain.truth().states).all()
    assert (talking.sent == plain.sent // 316 * (12 + (8 if only else 316))).all()


def test_messages_under_way_survive_another_world_taking_a_slower_radio(team):
    fast, slow = (team(conditions={"radio": {"rate": 50, "delay": delay}}) for delay in (0.06, 0.3))
    plain, talking = started(fast), started(fast, 3)
    for index in range(40):
        for world in (plain, talking):
            step(world, np.random.default_rng(index))
            if index == 12:
                world.reset(np.array([False, True, False]), scenarios=slow)
        assert (talking.learned_messages.received == plain.channels.inbox["state"][..., :3]).all()
    assert talking.learned_messages.received.any(axis=-1).all()


def test_with_message_only_the_inbox_of_states_stays_empty_and_no_state_is_on_the_air(team):
    world = started(team(), 3, True)
    empty = world.channels.inbox.copy()
    plans = np.ones((WORLDS, DRONES, 21, 3))
    world.step(np.ones((WORLDS, DRONES, 4)), plans, np.ones((WORLDS, DRONES), bool))
    assert world.learned_messages.headers["heard"].all()
    assert (world.channels.inbox == empty).all()
    for box in (world.channels.outbox, world.learned_messages.headers):
        assert not any(box[key].any() for key in box.dtype.names if key not in HEADER_KEYS)


@pytest.mark.parametrize("only", [False, True])
def test_a_copy_continues_with_the_messages_that_are_under_way(team, only):
    world = started(team(**RADIOS["late and lossy"]), 3, only)
    for index in range(10):
        step(world, np.random.default_rng(index))
    twin = copy.deepcopy(world)
    for index in range(10):
        for each in (world, twin):
            step(each, np.random.default_rng(index))
        assert (twin.learned_messages.received == world.learned_messages.received).all()
        assert (twin.learned_messages.headers["age"] == world.learned_messages.headers["age"]).all()
