"""Flying a policy to the end of a flight: `fly` records one flight, and `fly_many` returns the metrics of a batch."""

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
from ffmpcc_env.envs.actions import check_control, declared_format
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
    """Fly one policy through one scenario, and record the flight.

    Args:
        policy: A policy object, or a name or class that `make` accepts. If it has the attributes `message_size` and
            `message_only`, the environment gets them as arguments.
        scenario: A shipped scenario's name, a scenario file or a `Scenario`.
        conditions: The wind, noise, radio and delays: a preset ("ideal", "paper", "field" or "harsh"), a dictionary of
            changes, or a preset with changes as in "paper,sensing_delay=0.04". By default the scenario's own conditions
            are used.
        vehicle: The vehicle for all drones: a name, a `Vehicle`, or changes as in "crazyflie,mass=0.035". By default
            the scenario's own vehicles are used.
        simulator: An external simulator to use instead of the built-in physics: "rotorpy", "crazyflow", "px4", or a
            `Simulator` object or class. Options may follow a name, as in "px4,position=mocap".
        control: The control mode: "rotors", "rates", "velocity" or "acceleration". By default it is the policy's
            preferred mode.
        control_rate: How often the policy acts (Hz), from 10 to 200.
        forces: A function that applies external forces. It receives the `Truth` before every step, and returns the
            forces as a (drones, 3) array (N, world frame).
        states: The initial states in SI units, as a (drones, 13) array of position, attitude quaternion, velocity and
            body rates, or (drones, 17) with the rotor thrusts. By default the team hovers at the start.
        seed: The random seed. The same seed gives the same flight.
        on_step: A function that is called after every step with the fraction of the course that the last drone has
            completed.

    Returns:
        The `Recording` of the flight, whether or not the team arrived. Besides the environment's metrics, its `metrics`
            hold `solver_failures` (a count), `solve_time` (the mean for one drone's solve, in seconds) and `wall_time`
            (the duration of the flight loop, in seconds). The first two are None for a policy without a solver.
    """
    instance = make(policy) if isinstance(policy, str | type) else checked_policy(policy, policy)
    physics = None if simulator is None else make_simulator(simulator)
    loaded = load_scenario(with_vehicle(load_scenario(scenario), vehicle), parse_overrides(conditions))
    settings: Any = {
        "control": control or choose_control_mode(physics, instance),
        "control_rate": control_rate,
        "record": True,
        **declared_format(instance).arguments,
    }
    with contextlib.closing(ffmpcc_env.parallel_env(loaded, forces=forces, simulator=physics, **settings)) as env:
        warn_if_rate_differs(instance, env.briefing.control_period)
        reclaim_policy(instance)
        _warm_up(instance, ffmpcc_env.parallel_env(env.scenario, **settings), seed)
        instance.reset(env.briefing)
        check_control(instance, env.briefing.control)
        # Reset last, because a real-time simulator starts running at once.
        observations, _ = env.reset(seed=seed, options={"states": states})
        recording = _record_flight(instance, env, observations, on_step)
    return dataclasses.replace(recording, policy=policy if isinstance(policy, str) else type(instance).__name__)


def choose_control_mode(simulator: Simulator | None, policy: object) -> str:
    """Return the first of the policy's control modes that the simulator supports, or else the policy's default mode."""
    modes = getattr(policy, "control_modes", ())
    return next(
        (mode for mode in modes if simulator and accepted_mode(simulator, mode) is not None), default_control(policy)
    )


def _record_flight(
    instance: Policy, env: ffmpcc_env.parallel_env, observations: Any, on_step: Callable[[float], object] | None
) -> Recording:
    """Fly to the end, and return the recording with the policy's diagnostics and computing times added."""
    diagnostics: Callable[[], dict[str, Array]] = getattr(instance, "diagnostics", dict)
    lengths, reports = env.briefing.course.lane_lengths, []
    start = time.perf_counter()
    while env.agents:
        before = time.perf_counter()
        actions = instance.act(observations)
        reports.append(
            {"compute_time": np.full(len(lengths), (time.perf_counter() - before) / len(lengths)), **diagnostics()}
        )
        observations, *_, infos = env.step(actions)
        reports[-1]["bytes_sent"] = np.array([info["bytes_sent"] for info in infos.values()], float)
        if on_step:
            on_step(float(np.min([seen["progress"] for seen in observations.values()] / lengths)))
    wall_time = time.perf_counter() - start

    # No action follows the last sample, so its channels are NaN.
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


def _warm_up(policy: Policy, env: ffmpcc_env.parallel_env, seed: int) -> None:
    """Take one step in a spare environment, so that compiling and loading kernels is not timed as part of the flight.

    Only a `BatchPolicy` takes part. Any other policy is a user's, and is not called.
    """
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
    """Fly each scenario once with its seed, and return the environment's metrics for each, in order.

    The metrics equal those of `fly`. Scenarios whose observations have the same size are flown together in one batch.
    """
    results: dict[int, Metrics] = {}
    control = control or choose_control_mode(simulator, policy)
    # Batch only scenarios with equal observation sizes, because a network needs the same input size as in a single
    # flight.
    sizes = [(each.formation.team_size, each.neighbours.limit, bool(each.obstacles)) for each in scenarios]
    for size in dict.fromkeys(sizes):
        chosen, bridge = [index for index, each in enumerate(sizes) if each == size], make_bridge(simulator, control)
        with contextlib.closing(bridge) if bridge else contextlib.nullcontext():
            world = World(
                [scenarios[index] for index in chosen],
                control,
                control_rate=control_rate,
                physics=bridge,
                message_format=declared_format(policy),
            )
            if bridge:
                bridge.serve(len(world))
            world.reset(seeds=[seeds[index] for index in chosen])
            _fly_batch(policy, world)
        results |= {index: world.metrics(place) for place, index in enumerate(chosen)}
    return [results[index] for index in range(len(scenarios))]


def _fly_batch(policy: BatchPolicy, world: World) -> None:
    """Step the batch of worlds, `world`, until every flight has ended. Flights that have ended are skipped."""
    policy.reset(world.briefings)
    while world.flying.any():
        seen = observe_batch(world, messages=policy.message_size > 0)
        controls, plans = policy.decide(seen)
        if not (np.isfinite(controls).all() and (plans is None or np.isfinite(plans).all())):
            raise InputError("the policy gave NaN or infinity in a control, a plan or a message.")
        step_with(world, seen, controls, plans)
