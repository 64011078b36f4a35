"""Flying a policy to the end of a flight: one with everything recorded, or many at once."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import ffmpcc_env
from ffmpcc_env import InputError, Recording, Scenario, Simulator, Truth, load_scenario
from ffmpcc_env.compiler import Array
from ffmpcc_env.core.schema import CONTROL_RATE, Metrics
from ffmpcc_env.envs.actions import check_control
from ffmpcc_env.envs.shared_policy import reclaim_policy
from ffmpcc_env.scenario.conditions import ConditionsLike
from ffmpcc_env.scenario.loading import ScenarioLike
from ffmpcc_env.simulators.bridge import make_bridge
from ffmpcc_env.simulators.registry import SimulatorLike, accepted_mode, make_simulator
from ffmpcc_env.world.world import World

from ..learned.compatibility import warn_if_rate_differs
from ..policy.batch import BatchPolicy, default_control, observe_batch, step_with
from ..policy.interface import Policy
from .overrides import VehicleLike, parse_overrides, with_vehicle
from .registry import checked_policy, make


def fly(
    policy: str | type | Policy,
    scenario: ScenarioLike,
    *,
    conditions: ConditionsLike | None = None,
    vehicle: VehicleLike | None = None,
    simulator: SimulatorLike | None = None,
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
        conditions: "ideal", "paper", "field", "harsh", a table of changes, or both as in "paper,sensing_delay=0.04".
            By default the scenario's own.
        vehicle: every drone's: a name, a `Vehicle`, or changes as for `conditions`. By default the scenario's own.
        simulator: other physics in place of ours: "rotorpy", "crazyflow", or a `Simulator` or its class. By default
            ours.
        control: "rotors", "rates" or "velocity". By default the policy's own choice.
        control_rate: actions a second (Hz), from 10 to 200; 50 by default.
        forces: a function that gets the `Truth` before every step, and returns the (drones, 3) forces (N, world
            frame). By default there is none.
        states: the (drones, 13) states to start from, in SI units, or (drones, 17) with the rotor thrusts. By default
            the team hovers at the start.
        seed: the same seed gives the same flight; 0 by default.
        on_step: is told the fraction of the course flown, after every step. By default nothing is.
    """
    pilot = make(policy) if isinstance(policy, str | type) else checked_policy(policy, policy)
    physics = None if simulator is None else make_simulator(simulator)
    loaded = load_scenario(with_vehicle(load_scenario(scenario), vehicle), parse_overrides(conditions))
    settings: Any = {"control": control or control_in(physics, pilot), "control_rate": control_rate, "record": True}
    with contextlib.closing(ffmpcc_env.parallel_env(loaded, forces=forces, simulator=physics, **settings)) as env:
        warn_if_rate_differs(pilot, env.briefing.control_period)
        reclaim_policy(pilot)
        _compile(pilot, ffmpcc_env.parallel_env(env.scenario, **settings), seed)
        pilot.reset(env.briefing)
        check_control(pilot, env.briefing.control)
        observations, _ = env.reset(seed=seed, options={"states": states})  # last, as real drones do not wait
        recording = _recorded(pilot, env, observations, on_step)
    return dataclasses.replace(recording, policy=policy if isinstance(policy, str) else type(pilot).__name__)


def control_in(simulator: Simulator | None, policy: object) -> str:
    """The first of a policy's control modes that the simulator can be flown in."""
    modes = getattr(policy, "control_modes", ())
    return next(
        (mode for mode in modes if simulator and accepted_mode(simulator, mode) is not None), default_control(policy)
    )


def _recorded(
    pilot: Policy, env: ffmpcc_env.parallel_env, observations: Any, on_step: Callable[[float], object] | None
) -> Recording:
    """Fly to the end. The recording gets what the policy reports, and how long it takes."""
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
    return dataclasses.replace(recording, metrics=summary, channels=channels)


def _compile(policy: Policy, env: ffmpcc_env.parallel_env, seed: int) -> None:
    """Take one step for nothing, so that compiling and loading do not count as flying. A user's policy sits it out."""
    observations, _ = env.reset(seed=seed)
    actions: Any = dict.fromkeys(env.agents, np.zeros(4))
    if isinstance(policy, BatchPolicy):
        policy.reset(env.briefing)
        actions = policy.act(observations)
    env.step(actions)


def fly_many(
    policy: BatchPolicy,
    scenarios: Sequence[Scenario],
    seeds: Sequence[int],
    control: str | None = None,
    control_rate: float = CONTROL_RATE,
    simulator: Simulator | None = None,
) -> list[Metrics]:
    """One flight of each scenario, with the same figures as `fly` gives. Teams of one size fly in one batch."""
    results: dict[int, Metrics] = {}
    control = control or control_in(simulator, policy)
    # A network's observations must be as wide as they would be in a flight by itself.
    sizes = [(each.formation.team_size, each.neighbours.limit, bool(each.obstacles)) for each in scenarios]
    for size in dict.fromkeys(sizes):
        chosen, bridge = [index for index, each in enumerate(sizes) if each == size], make_bridge(simulator, control)
        with contextlib.closing(bridge) if bridge else contextlib.nullcontext():
            world = World([scenarios[index] for index in chosen], control, control_rate=control_rate, physics=bridge)
            if bridge:
                bridge.serve(len(world))
            world.reset(seeds=[seeds[index] for index in chosen])
            _fly_out(policy, world)
        results |= {index: world.metrics(place) for place, index in enumerate(chosen)}
    return [results[index] for index in range(len(scenarios))]


def _fly_out(policy: BatchPolicy, world: World) -> None:
    """Neither the policy nor the world computes for a flight that has ended."""
    policy.reset(world.briefings)
    while world.flying.any():
        seen = observe_batch(world)
        controls, plans = policy.decide(seen)
        if not (np.isfinite(controls).all() and (plans is None or np.isfinite(plans).all())):
            raise InputError("the policy gave NaN or infinity in a control or a plan.")
        step_with(world, seen, controls, plans)
