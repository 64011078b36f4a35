"""Flying a policy to the end of a flight: one with everything recorded, or many at once."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import ffmpcc_env
from ffmpcc_env import Recording, Scenario, Truth
from ffmpcc_env.internal import (
    CONTROL_RATE,
    Array,
    ConditionsLike,
    Metrics,
    ScenarioLike,
    World,
    check_control,
    take_back,
)

from ..learned.rates import warn_of_rate
from ..policy.batch import BatchPolicy, Policy
from ..policy.stepping import default_control, seen_in, step_with
from .registry import checked_policy, make


def fly(
    policy: str | type | Policy,
    scenario: ScenarioLike,
    *,
    conditions: ConditionsLike | None = None,
    control: str | None = None,
    control_rate: float = CONTROL_RATE,
    forces: Callable[[Truth], ArrayLike] | None = None,
    states: ArrayLike | None = None,
    seed: int = 0,
    on_step: Callable[[float], object] | None = None,
) -> Recording:
    """Fly once. The recording's `metrics` also hold `solver_failures`, `solve_time` (s) and `wall_time` (s).

    Args:
        policy: a policy, or a name or a class as `make` takes it.
        scenario: a name, a file or a `Scenario`.
        conditions: "ideal", "paper", "field" or a table of changes. By default the scenario's own.
        control: "rotors", "rates" or "velocity". By default the policy's own choice.
        control_rate: actions a second (Hz), from 10 to 200; 50 by default.
        forces: a function that gets the `Truth` before every step, and returns the (drones, 3) forces (N, world
            frame). By default there is none.
        states: the (drones, 13) states to start from, in SI units. By default the team hovers at the start.
        seed: the same seed gives the same flight; 0 by default.
        on_step: is told the fraction of the course flown, after every step. By default nothing is.
    """
    pilot = make(policy) if isinstance(policy, str | type) else checked_policy(policy, policy)
    settings: Any = {"conditions": conditions, "control": control or default_control(pilot), "record": True}
    env = ffmpcc_env.parallel_env(scenario, control_rate=control_rate, forces=forces, **settings)
    observations, _ = env.reset(seed=seed, options={"states": states})
    warn_of_rate(pilot, env.briefing.control_period)
    take_back(pilot)
    _compile(pilot, ffmpcc_env.parallel_env(env.scenario, control_rate=control_rate, **settings), seed)
    pilot.reset(env.briefing)
    check_control(pilot, env.briefing.control)
    diagnostics: Callable[[], dict[str, Array]] = getattr(pilot, "diagnostics", dict)
    lengths, reports = env.briefing.course.lane_lengths, []
    start = time.perf_counter()
    while env.agents:
        before = time.perf_counter()
        actions = pilot.act(observations)
        reports.append(
            {"compute_time": np.full(len(lengths), (time.perf_counter() - before) / len(lengths)), **diagnostics()}
        )
        observations, *_, infos = env.step(actions)
        reports[-1]["bytes_sent"] = np.array([info["bytes_sent"] for info in infos.values()], float)
        if on_step:
            on_step(float(np.min([seen["progress"] for seen in observations.values()] / lengths)))
    wall_time = time.perf_counter() - start

    # The last sample has no action after it.
    channels = {
        name: np.array([*(report[name] for report in reports), np.full(len(lengths), np.nan)]) for name in reports[0]
    }
    recording = env.recording()
    summary: Any = {
        **recording.metrics,
        "solver_failures": int(np.nansum(channels["solver_failed"])) if "solver_failed" in channels else None,
        "solve_time": float(np.nanmean(channels["solve_time"])) if "solve_time" in channels else None,
        "wall_time": wall_time,
    }
    name = policy if isinstance(policy, str) else type(pilot).__name__
    return dataclasses.replace(recording, metrics=summary, channels=channels, policy=name)


def _compile(policy: Policy, env: ffmpcc_env.parallel_env, seed: int) -> None:
    """Take one step for nothing, so that compiling and loading do not count as flying. A user's policy sits it out."""
    observations, _ = env.reset(seed=seed)
    actions: Any = dict.fromkeys(env.agents, np.zeros(4))
    if isinstance(policy, BatchPolicy):
        policy.reset(env.briefing)
        actions = policy.act(observations)
    env.step(actions)


def fly_many(policy: BatchPolicy, scenarios: Sequence[Scenario], seeds: Sequence[int]) -> list[Metrics]:
    """One flight of each scenario, with the same figures as `fly` gives. Teams of one size fly in one batch."""
    results: dict[int, Metrics] = {}
    sizes = [(scenario.formation.team_size, scenario.neighbours.limit) for scenario in scenarios]
    for size in dict.fromkeys(sizes):
        chosen = [index for index, each in enumerate(sizes) if each == size]
        world = World([scenarios[index] for index in chosen], default_control(policy))
        world.reset(seeds=[seeds[index] for index in chosen])
        policy.reset(world.briefings)
        while world.flying.any():
            seen = seen_in(world)
            step_with(world, seen, *policy.decide(seen))
        results |= {index: world.metrics(place) for place, index in enumerate(chosen)}
    return [results[index] for index in range(len(scenarios))]
