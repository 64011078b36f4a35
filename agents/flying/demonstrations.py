"""Recording a policy's flights as arrays of transitions, for imitation learning."""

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

FIRST_VERSION, FORMAT_VERSION = 1, 2  # version 2 allows flat="path" and acceleration control
FLAT, PROPOSED = slice(None, -4), slice(-4, None)  # the two parts of the residual environment's observation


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
    """Fly a policy once in each world of a vector environment, and return its transitions for imitation learning.

    Args:
        policy: The policy to imitate: a policy object, or a name or class that `make` accepts.
        scenario: One scenario, a list of scenarios or a function `draw(rng)` that returns one, as for `vector_env`.
        num_envs: The number of worlds, and so of flights. By default there is one for each scenario.
        seed: The first random seed. World i is flown with `seed + i`.
        noise: The standard deviation, from 0 to 1 in units of the flat action, of Gaussian noise on the executed
            actions. The recorded actions have no noise, so the data shows how the policy recovers from errors.
        out: An `.npz` file in which to save the arrays. By default no file is written.
        overwrite: Whether to replace `out` if it exists. By default that raises `InputError`.
        on_step: A function that is called after every step with the fraction of the flights that have ended.
        **options: Further arguments of `vector_env`, such as `control`, `control_rate` (Hz) and `flat`, which is True
            by default and may be "path".

    Returns:
        A dictionary of arrays with one row for each drone and step, sorted by world, then drone, then time.
            `observations`, `actions` and `next_observations` are in the flat format. `rewards`, `terminated` and
            `truncated` are the results of the step. `world` and `drone` are the row's indices, and `arrived` says
            whether that flight ended with the team's arrival.
    """
    if not 0 <= noise <= 1:
        raise InputError(f"noise is a σ on the scale of the flat action, from 0 to 1, but is {noise!r}.")
    if out is not None and not overwrite:
        refuse_to_overwrite(Path(out))  # check before flying, so that no work is lost
    if options.get("message_size"):
        raise InputError("demonstrations hold no learned messages. Leave out message_size.")
    if "autoreset_mode" in options:
        warnings.warn("autoreset_mode is ignored: each world is flown once.", stacklevel=2)
    env = residual_env(scenario, api="vector", policy=policy, scale=1.0, num_envs=num_envs, **options)
    seen, random, (world, view) = env.reset(seed=seed)[0], np.random.default_rng(seed), world_and_view(env)
    steps = []
    while (flying := world.flying).any():
        # Step through the view instead of `env.step`, which would reset the flights that have ended.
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
        # The observations then end with obstacle entries.
        header |= {"obstacles": True} if world.obstacle_tables else {}
        header |= {"forces": True} if world.forces else {}  # the actions alone then do not explain the motion
        header |= {"flat": "path"} if "flat" in view.describe() else {}
        version = FORMAT_VERSION if "flat" in header or header["control"] == "acceleration" else FIRST_VERSION
        save_archive(out, "demonstrations", version, header, arrays, overwrite)
    return arrays
