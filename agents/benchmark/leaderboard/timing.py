"""Measuring the processor time of a policy's step, relative to the baseline's."""

import itertools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from ffmpcc_env import load_scenario, parallel_env
from ffmpcc_env.envs.actions import declared_format
from ffmpcc_env.world.world import World

from ...policy.batch import BatchPolicy, observe_batch, step_with
from ..batches import can_fly_batches
from ..suites import PAPER_SCENARIOS
from ..trials import PolicyEntry

SEEDS = 7  # flights of each of the paper's nine scenarios, which gives 189 drones in all
ROUNDS, ROUND = 15, 10  # rounds, and steps per round; a learned tuner sets its gains once per round

Steps = Iterator[tuple[float, int]]  # for each step: the policy's processor time (s), and the number of drones


def _in_a_batch(policy: BatchPolicy, control: str) -> Steps:
    """Fly a batch of the paper's scenarios, and yield each step's processor time (s) and number of drones."""
    world = World(
        [load_scenario(name, "paper") for name in PAPER_SCENARIOS] * SEEDS,
        control,
        message_format=declared_format(policy),
    )
    world.reset(seeds=range(len(world)))
    policy.reset(world.briefings)
    while world.flying.any():
        seen, start = observe_batch(world, messages=policy.message_size > 0), time.process_time()
        decided = policy.decide(seen)
        yield time.process_time() - start, len(seen.rows)
        if not np.isfinite(decided[0]).all():
            return
        step_with(world, seen, *decided)


def _in_one_team(policy: Any, control: str) -> Steps:
    """Fly a policy that cannot be batched once, and yield each step's processor time (s) and number of drones."""
    env = parallel_env(load_scenario("sine_triangle", "paper"), control=control, **declared_format(policy).arguments)
    policy.reset(env.briefing)
    observations, _ = env.reset(seed=0)
    while env.agents:
        start = time.process_time()
        actions = policy.act(observations)
        yield time.process_time() - start, len(observations)
        observations, *_ = env.step(actions)


def time_step(entry: tuple[PolicyEntry, str], baseline: tuple[PolicyEntry, str]) -> dict[str, Any] | None:
    """Measure the processor time of one drone's step. Each argument is an entry and its control mode.

    The result has `seconds`, the ratio `over_baseline`, and `batched`. It is None if the policy raises or fails at
    once. The two policies take turns, so that load on the machine slows both equally. The first round includes
    compiling, and is not counted.
    """
    try:
        sides = [entry] if entry[0].label == baseline[0].label else [entry, baseline]
        flights = [(_in_a_batch if can_fly_batches(each) else _in_one_team)(each.make(), mode) for each, mode in sides]
        rounds = [[list(itertools.islice(flight, ROUND)) for flight in flights] for _ in range(ROUNDS)]
    except (Exception, SystemExit):  # the error is reported by its trials
        return None
    counted = [each for each in rounds[1:] if all(each)]
    if not counted:
        return None
    sums = [np.concatenate(side).sum(axis=0) for side in zip(*counted, strict=True)]
    own, other = (float(seconds / drones) for seconds, drones in (sums[0], sums[-1]))
    ratio = own / other if other else None  # Windows counts processor time in ticks of 16 ms
    return {"seconds": own, "over_baseline": ratio, "batched": can_fly_batches(entry[0])}
