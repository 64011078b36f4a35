"""An experiment that finds out whether a policy bypasses the radio.

A decentralised policy computes each drone's action from that drone's observations alone. The experiment records the
observations of a flight, and then shows them to the policy again while some drones' are replaced with those of another
flight. If the action of a drone whose own observations were kept changes, the policy is centralised.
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
from ffmpcc_env.envs.actions import action_parts

from ..trials import Trial

LONGEST_FLIGHT = 15.0  # seconds that are recorded
LAG = 0.5  # seconds by which the other flight is behind, so that the replaced drones are clearly elsewhere
ROUNDING = 1e-6  # actions that differ by less than this, as a root mean square, are the same
REPLAYS = 4  # of each kind, for a policy whose actions are random

Observations = list[dict[str, Any]]  # by step, and then by agent


class Replay(NamedTuple):
    """What a policy did when it was shown recorded observations."""

    actions: Array  # (steps, drones, numbers), up to the step at which it raised
    next_draws: list[float]  # of the global random generators, which shows how far it advanced them


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the global generators, so that a policy which draws from them repeats itself, and restore them after."""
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
    """Fly until the flight ends or the policy raises, and return what the drones observed."""
    with contextlib.closing(parallel_env(trial.scenario, control=trial.control or "rotors")) as env:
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
    """A policy may write into what it is given. This is several times as quick as `copy.deepcopy`."""
    if isinstance(observations, dict):
        return {key: _copied(value) for key, value in observations.items()}
    return copy.copy(observations)


def _as_numbers(action: Any) -> Array:
    """The control, the plan and the broadcast request of one action, in one row."""
    control, plan, broadcast = action_parts(action, "the policy")
    parts = control, np.zeros((PLAN_POINTS, 3)) if plan is None else plan, -1 if broadcast is None else broadcast
    row = np.concatenate([np.ravel(np.asarray(each, float)) for each in parts])
    return np.where(np.isfinite(row), row, 0.0)


def _replay(trial: Trial, briefing: Briefing, observations: Observations, seed: int) -> Replay:
    """Show the observations to a new instance of the policy."""
    steps, torch = [], sys.modules.get("torch")
    with _seeded(seed):
        with contextlib.suppress(Exception, SystemExit):
            policy = trial.entry.make()
            policy.reset(briefing)
            for step in observations:
                actions = policy.act(_copied(step))
                steps.append(np.array([_as_numbers(actions[agent]) for agent in step]))
        draws = [random.random(), np.random.random(), float(torch.rand(())) if torch else 0.0]  # noqa: NPY002
    return Replay(np.array(steps), draws)


def _groups(drones: int) -> list[list[int]]:
    """Groups of drones such that, for any two drones, some group has the first and lacks the second."""
    if drones <= 4:
        return [[drone] for drone in range(drones)]
    bits = range((drones - 1).bit_length())
    return [[drone for drone in range(drones) if drone >> bit & 1 == value] for bit in bits for value in (0, 1)]


def _spliced(own: Observations, other: Observations, kept: list[int], lag: int) -> Observations:
    """The kept drones observe what they did in their own flight, and the rest what they did earlier in the other."""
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
    """For each drone, the root mean square of the difference between its actions in two replays."""
    steps = min(len(first.actions), len(second.actions))
    return np.asarray(np.sqrt(np.mean((first.actions[:steps] - second.actions[:steps]) ** 2, axis=(0, 2))))


def _is_too_short(*replays: Replay) -> bool:
    return min(len(each.actions) for each in replays) < 2


def is_centralised(trial: Trial) -> bool | None:
    """Whether a drone's action depends on another drone's observations, in this trial's scenario and our physics.

    The answer is None if the policy raises too soon to tell. A policy whose random numbers cannot be made to repeat is
    replayed several times, and is centralised only if the replacement changes an action twice as much as chance does.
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
        # If the replaced drones drew more or fewer random numbers, the kept ones got other numbers too.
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
