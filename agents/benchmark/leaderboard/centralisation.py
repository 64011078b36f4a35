"""A test of whether a policy is centralised, which means that its drones share information without using the radio.

A decentralised policy computes each drone's action from that drone's observations alone. The test records the
observations of a flight, and replays them to the policy with some drones' observations replaced by those of another
flight. If the action of a drone whose observations were not replaced changes, the policy is centralised.
"""

import contextlib
import copy
import functools
import itertools
import random
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env import Briefing, parallel_env
from ffmpcc_env.compiler import Array
from ffmpcc_env.core.schema import PLAN_POINTS
from ffmpcc_env.envs.actions import action_parts, declared_format

from ..trials import Trial

LONGEST_FLIGHT = 15.0  # the longest time that is recorded (s)
LAG = 0.5  # the delay (s) of the other flight, which puts the replaced drones in clearly different places
ROUNDING = 1e-6  # actions with a root-mean-square difference below this count as equal
REPLAYS = 4  # the number of original and of altered replays, for a policy whose actions are random

Observations = list[dict[str, Any]]  # by step, and then by agent


class Replay(NamedTuple):
    """A policy's response to recorded observations."""

    actions: Array  # (steps, drones, action size); it ends early if the policy raised an exception
    next_draws: list[float]  # the next number of each global random generator, which shows how many the policy drew


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the global random generators so that a policy that uses them is repeatable, and restore them afterwards."""
    torch = sys.modules.get("torch")
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    with torch.random.fork_rng(devices=[]) if torch else contextlib.nullcontext():
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        if torch:
            torch.default_generator.manual_seed(seed)
        try:
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])  # noqa: NPY002


def _record(trial: Trial, seed: int) -> tuple[Briefing, Observations]:
    """Fly for up to `LONGEST_FLIGHT`, or until the policy raises, and return the briefing and the observations."""
    messages = {}
    with contextlib.suppress(Exception, SystemExit), _seeded(seed):
        messages = declared_format(trial.entry.make()).arguments
    with contextlib.closing(parallel_env(trial.scenario, control=trial.control or "rotors", **messages)) as env:
        observations, _ = env.reset(seed=seed)
        recorded: Observations = []
        with contextlib.suppress(Exception, SystemExit), _seeded(seed):
            policy = trial.entry.make()
            policy.reset(env.briefing)
            while env.agents and len(recorded) * env.briefing.control_period < LONGEST_FLIGHT:
                recorded.append(observations)
                observations = env.step(policy.act(_copied(observations)))[0]
        return env.briefing, recorded


def _copied(observations: Any) -> Any:
    """Copy observations, because a policy may modify them. This is several times faster than `copy.deepcopy`."""
    if isinstance(observations, dict):
        return {key: _copied(value) for key, value in observations.items()}
    return copy.copy(observations)


def _as_numbers(action: Any, message_size: int) -> Array:
    """Flatten an action's control, plan, broadcast request and message into one vector."""
    control, plan, broadcast, message = action_parts(action, "the policy")
    parts = control, np.zeros((PLAN_POINTS, 3)) if plan is None else plan, -1 if broadcast is None else broadcast
    said = np.zeros(message_size) if message is None else message
    row = np.concatenate([np.ravel(np.asarray(each, float)) for each in (*parts, said)])
    return np.where(np.isfinite(row), row, 0.0)


def _replay(trial: Trial, briefing: Briefing, observations: Observations, seed: int) -> Replay:
    """Give recorded observations to a new instance of the trial's policy, and return its actions as a `Replay`."""
    steps, torch = [], sys.modules.get("torch")
    with _seeded(seed):
        with contextlib.suppress(Exception, SystemExit):
            policy = trial.entry.make()
            policy.reset(briefing)
            message_size = declared_format(policy).message_size
            for step in observations:
                actions = policy.act(_copied(step))
                steps.append(np.array([_as_numbers(actions[agent], message_size) for agent in step]))
        draws = [random.random(), np.random.random(), float(torch.rand(())) if torch else 0.0]  # noqa: NPY002
    return Replay(np.array(steps), draws)


def _groups(drones: int) -> list[list[int]]:
    """Return groups of drones such that, for any two drones, some group contains the first but not the second."""
    if drones <= 4:
        return [[drone] for drone in range(drones)]
    bits = range((drones - 1).bit_length())
    return [[drone for drone in range(drones) if drone >> bit & 1 == value] for bit in bits for value in (0, 1)]


def _spliced(own: Observations, other: Observations, kept: list[int], lag: int) -> Observations:
    """Mix two flights: `kept` drones get their `own` observations, and the rest get `other`, `lag` steps earlier."""
    spliced = []
    for index, step in enumerate(own):
        earlier = other[min(max(index - lag, 0), len(other) - 1)]
        spliced.append(
            {
                agent: observation if drone in kept else earlier[agent] | {"time": observation["time"]}
                for drone, (agent, observation) in enumerate(step.items())
            }
        )
    return spliced


def _distance(first: Replay, second: Replay) -> Array:
    """Return, for each drone, the root-mean-square difference between its actions in two replays."""
    steps = min(len(first.actions), len(second.actions))
    return np.asarray(np.sqrt(np.mean((first.actions[:steps] - second.actions[:steps]) ** 2, axis=(0, 2))))


def _is_too_short(*replays: Replay) -> bool:
    return min(len(each.actions) for each in replays) < 2


def is_centralised(trial: Trial) -> bool | None:
    """Return whether a drone's action depends on another drone's observations, or None if the policy raises too soon.

    The test uses the trial's scenario and the built-in physics. A policy whose randomness cannot be seeded is replayed
    several times. It counts as centralised only if the replacement changes an action by more than twice the variation
    between unaltered replays.
    """
    (briefing, own), (_, other) = (_record(trial, seed) for seed in (trial.seed, trial.seed + 1))
    replay = functools.partial(_replay, trial, briefing)
    first, again = replay(own, 0), replay(own, 0)
    if not other or _is_too_short(first, again):
        return None
    repeats_itself = _distance(first, again).max() <= ROUNDING
    with_other_seeds = functools.cache(lambda: [replay(own, seed) for seed in range(1, REPLAYS)])
    answer: bool | None = False
    for kept in _groups(briefing.course.drones):
        spliced = _spliced(own, other, kept, round(LAG / briefing.control_period))
        unchanged, changed = [first, again], [replay(spliced, 0)]
        # If the replaced drones drew a different count of random numbers, the kept drones received different numbers
        # too, so the policy must be treated as random.
        if not repeats_itself or changed[0].next_draws != first.next_draws:
            unchanged = [first, *with_other_seeds()]
            changed = [replay(spliced, REPLAYS + seed) for seed in range(REPLAYS)]
        if _is_too_short(*unchanged, *changed):
            answer = None
            continue
        chance = np.max([_distance(*pair) for pair in itertools.combinations(unchanged, 2)], axis=0)
        effect = np.min([_distance(*pair) for pair in itertools.product(unchanged, changed)], axis=0)
        if (effect > 2 * chance + ROUNDING)[kept].any():
            return True
    return answer
