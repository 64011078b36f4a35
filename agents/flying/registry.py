"""Finding and creating policies by name: shipped policies, weights files, and users' own "module:Name"."""

import copy
import functools
import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, overload

from ffmpcc_env import InputError
from ffmpcc_env.envs.actions import declared_format
from ffmpcc_env.files.errors import unknown_name

from ..baselines.named import SHIPPED, shipped
from ..learned.external_model import is_network
from ..policy.interface import MadePolicy
from ..policy.team import DronePolicy, Team

if TYPE_CHECKING:
    from ..mpc.ffmpcc import FfMpcc
    from ..mpc.runtime.receding import RecedingHorizon

TRAINED = ("ffmpcc_adaptive", "ffmpcc_learned", "neural", "ppo")
WEIGHTS = Path(__file__).parents[1] / "learned" / "weights"

PolicyName = str | Callable[..., Any]


class InstanceFactory:
    """A factory that returns copies of a policy object, so that the object can be used wherever a class is expected."""

    def __init__(self, policy: Any, module: str | None = None) -> None:
        self.policy = policy
        if module:
            self.__module__ = module  # tells `worker_pool` which file to upload to a cluster

    def __call__(self, **options: Any) -> Any:
        if options:
            raise InputError(f"a policy that is already made takes no options, but was given: {', '.join(options)}.")
        try:
            return copy.deepcopy(self.policy)
        except (TypeError, RuntimeError, copy.Error):  # sharing it is safe, because it is reset before each flight
            return self.policy


def is_policy(value: Any) -> bool:
    """Return whether `value` is an object (not a class) with the methods `reset` and `act`."""
    return not isinstance(value, type) and all(callable(getattr(value, name, None)) for name in ("reset", "act"))


def refuse_network(value: Any, name: object) -> None:
    """Raise InputError with advice if a bare neural network was given where a policy is needed."""
    if is_network(value):
        raise InputError(f"{name} is a network. Make a policy of it with ffmpcc_agents.from_flat(network, control).")


def policy_names() -> list[str]:
    """Return the names of the shipped policies, which `make`, `fly`, `bench` and `--policy` accept."""
    return [*SHIPPED, *TRAINED]


def find(name: PolicyName) -> Callable[..., Any]:
    """Return the factory (a class or function) that creates the policy `name`, in any form that `make` accepts.

    For "module:Name", the working folder is added to `sys.path` and the module is imported.
    """
    if is_policy(name):
        return InstanceFactory(name)
    refuse_network(name, f"the {type(name).__name__}")
    if callable(name):
        return name
    if name in TRAINED or str(name).endswith(".npz"):
        from ..learned.policies import StoredPolicyFactory

        return StoredPolicyFactory(WEIGHTS / f"{name}.npz" if name in TRAINED else name)
    if name in SHIPPED:
        return shipped(name)
    if ":" not in str(name):
        raise InputError(
            f"{unknown_name('policy', name, policy_names())} Or give module:Name, or a .npz file of weights."
        )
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
    if is_policy(found):
        return InstanceFactory(found, module_name)
    refuse_network(found, name)
    if not callable(found):
        if own_file.is_file() and own_file.resolve() != Path(getattr(module, "__file__", None) or "").resolve():
            raise InputError(f"{name}: Python has a module called {module_name} already. Rename {own_file}.")
        raise InputError(f"{name}: {module_name} has no policy, class or function called '{attribute}'.")
    return found  # type: ignore[no-any-return]


@overload
def make(
    name: Literal["ffmpcc", "ffmpcc_paper", "ffmpcc_adaptive", "ffmpcc_learned", "mpcc"], **options: Any
) -> "FfMpcc": ...
@overload
def make(name: Literal["pmm_nmpc"], **options: Any) -> "RecedingHorizon": ...
@overload
def make(name: PolicyName, **options: Any) -> MadePolicy: ...
def make(name: PolicyName, **options: Any) -> Any:
    """Create a policy from its name or class.

    Args:
        name: One of `policy_names()`, the path of a `.npz` file of weights, a class, or `"module:name"`. The last form
            imports a class, a function that returns a policy, or a policy object, which is copied. The module must be
            installed or lie in the working folder.
        **options: The policy's options, which are passed to its constructor. `docs/policies.md` lists those of the
            shipped policies, with their units and defaults.

    Returns:
        A policy for the whole team. Call `reset(briefing)` before each flight and `act(observations)` at each step, or
            pass it to `fly`. For a `DronePolicy` class, the result runs one instance of the class for each drone.

    Raises:
        InputError: If the name is unknown, a shipped policy's option is not valid, or the result is not a policy.
    """
    factory = find(name)
    if isinstance(factory, type) and issubclass(factory, DronePolicy):
        if options and factory.__init__ is object.__init__:
            raise InputError(f"the policy {factory.__name__} takes no options, but was given: {', '.join(options)}.")
        return Team(functools.partial(factory, **options), factory.control_modes, declared_format(factory))
    return checked_policy(factory(**options), name)


def checked_policy(policy: Any, name: object) -> Any:
    """Return `policy` if it can fly a team, or else raise InputError with advice. `name` is used in the message."""
    if isinstance(policy, DronePolicy):
        raise InputError(f"each drone needs a {type(policy).__name__} of its own. Give the class, not an instance.")
    if not is_policy(policy):
        refuse_network(policy, f"the {type(policy).__name__}")
        raise InputError(
            f"{name} is not a policy: give it reset(briefing) and act(observations), or subclass DronePolicy. "
            "For a function of flat observations, use from_flat."
        )
    return policy
