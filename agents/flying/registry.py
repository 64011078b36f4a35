"""Policies by name."""

import functools
import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ffmpcc_env import InputError
from ffmpcc_env.internal import unknown

from ..baselines.named import SHIPPED, shipped
from ..policy.team import DronePolicy, Team

TRAINED = ("ffmpcc_learned", "ppo")
WEIGHTS = Path(__file__).parents[1] / "learned" / "weights"

PolicyName = str | Callable[..., Any]


def policy_names() -> list[str]:
    """The names of the policies that ship."""
    return [*SHIPPED, *TRAINED]


def find(name: PolicyName) -> Callable[..., Any]:
    """The class or the function behind a name."""
    if callable(name):
        return name
    if name in TRAINED or str(name).endswith(".npz"):
        from ..learned.policies import Stored

        return Stored(WEIGHTS / f"{name}.npz" if name in TRAINED else name)
    if name in SHIPPED:
        return shipped(name)
    if ":" not in str(name):
        raise InputError(f"{unknown('policy', name, policy_names())} Or give module:Name, or a .npz file of weights.")
    module_name, _, attribute = name.partition(":")
    module_name = module_name.removesuffix(".py")
    if not all(part.isidentifier() for part in module_name.split(".")):
        raise InputError(f"{name}: give a policy as module:Name, with the module in the working folder or installed.")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        module = importlib.import_module(module_name)
    except (ImportError, SyntaxError) as error:
        raise InputError(f"{name}: cannot import {module_name}: {error}.") from None
    found, own_file = getattr(module, attribute, None), Path(f"{module_name}.py")
    if not callable(found):
        if own_file.is_file() and own_file.resolve() != Path(getattr(module, "__file__", None) or "").resolve():
            raise InputError(f"{name}: Python has a module called {module_name} already. Rename {own_file}.")
        raise InputError(f"{name}: {module_name} has no class or function called '{attribute}'.")
    return found  # type: ignore[no-any-return]


def make(name: PolicyName, **options: Any) -> Any:
    """A policy, from the name of one that ships, from a `.npz` file of weights, from `"module:Name"`, or from a class.

    `docs/policies.md` lists the options of each. A `DronePolicy` is made once for each drone.
    """
    factory = find(name)
    if isinstance(factory, type) and issubclass(factory, DronePolicy):
        if options and factory.__init__ is object.__init__:
            raise InputError(f"the policy {factory.__name__} takes no options, but was given: {', '.join(options)}.")
        return Team(functools.partial(factory, **options), factory.control_modes)
    return checked_policy(factory(**options), name)


def checked_policy(policy: Any, name: object) -> Any:
    if isinstance(policy, DronePolicy):
        raise InputError(f"each drone needs a {type(policy).__name__} of its own. Give the class, not an instance.")
    if not (callable(getattr(policy, "reset", None)) and callable(getattr(policy, "act", None))):
        raise InputError(
            f"{name} is not a policy: give it reset(briefing) and act(observations), or subclass DronePolicy."
        )
    return policy
