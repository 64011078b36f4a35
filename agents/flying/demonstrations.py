"""Flights of any policy as arrays, for imitation learning."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ffmpcc_env import InputError
from ffmpcc_env.core.schema import CONTROL_PERIOD
from ffmpcc_env.envs.actions import Actions
from ffmpcc_env.envs.vector import world_and_view
from ffmpcc_env.files.storage import PathLike, package_versions, refuse_to_overwrite, save_archive

from .environments import residual_env

FORMAT_VERSION = 1
FLAT, PROPOSED = slice(None, -4), slice(-4, None)  # of the residual environment's observation


def demonstrations(
    policy: Any,
    scenario: Any,
    num_envs: int | None = None,
    *,
    seed: int = 0,
    noise: float = 0.0,
    out: PathLike | None = None,
    overwrite: bool = False,
    on_step: Callable[[float], object] | None = None,
    **options: Any,
) -> dict[str, NDArray[Any]]:
    """Fly each world of a vector environment once, and return a row for each drone and step, flight by flight.

    `observations`, `next_observations` and `actions` are the flat ones. `rewards`, `terminated` and `truncated` are
    the step's; `world` and `drone` say whose it was, and `arrived` how its flight ended.

    Args:
        policy: a policy, or a name or a class as `make` takes it.
        scenario: one scenario, a list or a function, as `vector_env` takes it.
        num_envs: the number of worlds; by default one for each scenario.
        seed: world i is flown with `seed + i`; 0 by default.
        noise: the σ, in units of the flat action from 0 (the default) to 1, of a disturbance on the control that is
            flown but not on the one recorded. It shows how the policy recovers.
        out: an `.npz` file for the arrays. By default none is written.
        overwrite: replace a file that is there already. By default that is an error.
        on_step: is told the fraction of the flights that have ended, after every step. By default nothing is.
        **options: those of `vector_env`, such as `control`, and `control_rate` (Hz, 50 by default).
    """
    if not 0 <= noise <= 1:
        raise InputError(f"noise is a σ on the scale of the flat action, from 0 to 1, but is {noise!r}.")
    if out is not None and not overwrite:
        refuse_to_overwrite(Path(out))  # now, so that nothing is flown only to be lost
    if "autoreset_mode" in options:
        warnings.warn("autoreset_mode is ignored: each world is flown once.", stacklevel=2)
    env = residual_env(scenario, api="vector", policy=policy, scale=1.0, num_envs=num_envs, **options)
    seen, random, (world, view) = env.reset(seed=seed)[0], np.random.default_rng(seed), world_and_view(env)
    steps = []
    while (flying := world.flying).any():
        # The world is stepped through the view, so that flights which have ended stay ended.
        terms = view.step(world, Actions(random.normal(0, noise, env.action_space.shape)), lambda: None)
        following, (worlds, drones) = view.observe(world), np.nonzero(flying[:, None].repeat(world.team, axis=1))
        before, ended = seen[worlds, drones], ~world.flying[worlds]
        step = {
            "observations": before[:, FLAT],
            "actions": before[:, PROPOSED],
            "next_observations": following[worlds, drones, FLAT],
            "rewards": terms[worlds, drones].sum(axis=-1),
            "terminated": ended,
            "world": worlds,
            "drone": drones,
        }
        steps.append(step)
        seen = following
        if on_step:
            on_step(1 - float(flying.mean()))
    arrays = {name: np.concatenate([step[name] for step in steps]) for name in steps[0]}
    order = np.lexsort((arrays["drone"], arrays["world"]))
    arrays = {name: values[order] for name, values in arrays.items()}
    outcomes = np.array([env.metrics(index)["outcome"] for index in range(env.num_envs)])[arrays["world"]]
    arrays["arrived"], arrays["truncated"] = outcomes == "arrived", arrays["terminated"] & (outcomes == "time_limit")
    arrays["terminated"] &= ~arrays["truncated"]
    if out is not None:
        header = {"control": env.briefings[0].control, "seed": seed, "noise": noise, "versions": package_versions()}
        header |= {} if world.period == CONTROL_PERIOD else {"control_rate": 1 / world.period}
        header |= {"obstacles": True} if world.obstacle_tables else {}  # then the observations end with their entries
        header |= {"forces": True} if world.forces else {}  # then the actions alone do not explain the motion
        save_archive(out, "demonstrations", FORMAT_VERSION, header, arrays, overwrite)
    return arrays
