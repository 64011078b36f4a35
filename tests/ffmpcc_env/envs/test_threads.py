"""Threads share a step's worlds, and change nothing but its time."""

import copy
import multiprocessing
import pickle

import numpy as np
import pytest

from ffmpcc_env import InputError, load_scenario, vector_env
from ffmpcc_env.core.threads import run_in_parallel
from ffmpcc_env.world import world

WORLDS = 203  # enough for three threads, and no multiple of a register


def sideways(truth):
    return 0.1 * truth.states[..., 7:10]


def flown(env, steps):
    """All that the steps return. The drones tumble, so flights end and start anew."""
    random, results = np.random.default_rng(0), []
    for _ in range(steps):
        results.append(env.step(random.uniform(-1, 1, (WORLDS, 3, 4))))
    return pickle.dumps([results, env.truth()]), sum(result[2].sum() for result in results)


def among_trunks():
    return load_scenario("line_triangle").replace(obstacles=[{"type": "forest", "density": 0.05}])


CASES = {
    "flat": lambda: {"flat": True},
    "flat, drawn": lambda: {"flat": True, "scenario": ["line_triangle", "sine_blackout"] * WORLDS},
    "flat, same step": lambda: {"flat": True, "autoreset_mode": "SameStep"},
    "Dict, pushed": lambda: {"conditions": "field", "forces": sideways},
    "mixed": lambda: {"scenario": [among_trunks(), load_scenario("sine_blackout", "harsh")], "flat": True},
}


@pytest.mark.parametrize("case", CASES)
def test_any_number_of_threads_gives_the_same_bits(case, monkeypatch):
    in_blocks, results = world.run_in_blocks, []
    for threads in (1, 2, 3) if case == "flat" else (1, 2):
        used = {1}

        def noted(calls, count, block, threads, chore, used=used):
            used.add(threads)
            in_blocks(calls, count, block, threads, chore)

        monkeypatch.setattr(world, "run_in_blocks", noted)
        env = vector_env(num_envs=WORLDS, threads=threads, max_cycles=60, **CASES[case]())
        env.reset(seed=5)
        results.append(flown(env, 70))
        assert max(used) == threads
    assert len(set(results)) == 1
    assert results[0][1] > 10


def test_a_copy_a_pickle_and_a_forked_child_continue_alike():
    env = vector_env(num_envs=WORLDS, flat=True, threads=2)
    env.reset(seed=0)
    flown(env, 3)
    twins = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    methods = multiprocessing.get_all_start_methods()
    with multiprocessing.get_context("fork" if "fork" in methods else "spawn").Pool(1) as pool:
        child = pool.apply_async(last_observations, [env]).get(60)
    expected = last_observations(env)
    assert all((each == expected).all() for each in (child, *map(last_observations, twins)))


def last_observations(env):
    return [env.step(np.full((WORLDS, 3, 4), 0.1))[0] for _ in range(5)][-1]


def test_a_step_that_fails_in_a_reset_leaves_an_environment_that_goes_on():
    def draw(rng):
        if refusals:
            raise InputError(refusals.pop())
        return line

    line, refusals = load_scenario("line_triangle"), []
    env, actions = vector_env(draw, 130, flat=True, threads=2, max_cycles=1), np.zeros((130, 3, 4))
    first = env.reset(seed=0)[0]
    env.step(actions)
    refusals.append("not now")
    with pytest.raises(InputError, match="not now"):
        env.step(actions)
    assert (env.reset(seed=0)[0] == first).all()


def test_an_error_in_another_thread_is_raised_here_and_the_thread_serves_on():
    with pytest.raises(ZeroDivisionError):
        run_in_parallel(lambda part: 1 / (part.start - 8), 16, 2, 8)
    assert run_in_parallel(lambda part: (part.start, part.stop), 20, 2, 8) == [(0, 8), (8, 24)]


@pytest.mark.parametrize("threads", [0, -1, 1.5, "2", None, True])
def test_a_bad_number_of_threads_is_refused(threads):
    with pytest.raises(InputError, match="threads must be a whole number from 1 up"):
        vector_env(threads=threads)


def test_threads_are_refused_with_another_simulator():
    with pytest.raises(InputError, match="Leave out threads="):
        vector_env(num_envs=2, simulator="rotorpy", threads=2)
