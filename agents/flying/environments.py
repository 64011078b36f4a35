"""Environments in which the learner acts through a base policy: gain tuning and residual control."""

from typing import Any

from ffmpcc_env import InputError, parallel_env, vector_env
from ffmpcc_env.envs.single import SingleAgentEnv
from ffmpcc_env.envs.views import is_path
from ffmpcc_env.files.errors import unknown_name

from ..baselines.named import SHIPPED
from ..integrations.base_policy_views import BasePolicyView, GainTuningView, PathResidualView, ResidualView
from ..policy.batch import default_control
from .registry import checked_policy, make

APIS: dict[str, Any] = {"pettingzoo": parallel_env, "gymnasium": SingleAgentEnv, "vector": vector_env}


def _policy_and_name(policy: Any) -> tuple[Any, str | None]:
    """Return the policy object, and its name if it is a shipped policy that was given by name."""
    name = policy if isinstance(policy, str) and policy in SHIPPED else None
    return make(policy) if isinstance(policy, str | type) else checked_policy(policy, policy), name


def _environment(view: BasePolicyView, scenario: Any, api: str, options: dict[str, Any]) -> Any:
    """Create the environment of `api` around `view`. The control mode defaults to the base policy's."""
    if api not in APIS:
        raise unknown_name("api", api, APIS)
    if "flat" in options:
        raise InputError("an environment with a policy underneath has spaces of its own. Leave out `flat`.")
    if options.get("message_only"):
        raise InputError("the policy underneath needs its neighbours' states and plans. Leave out message_only.")
    return APIS[api](scenario, flat=view, **{"control": default_control(view.policy)} | options)


def gain_tuning_env(
    scenario: Any = "sine_triangle", *, api: str = "pettingzoo", policy: Any = "ffmpcc", hold: int = 1, **options: Any
) -> Any:
    """Create an environment in which an MPC policy flies the drones, and the learner's action sets its gains.

    A drone's action has one entry in [-1, 1] for each of `policy.gains`. An entry a multiplies that gain by 10 to the
    power a, so an action of zeros flies with the unchanged gains.

    Args:
        scenario: The scenario, in any form that the environment chosen by `api` accepts.
        api: The interface: "pettingzoo" (one agent for each drone), "gymnasium" (one agent for the whole team) or
            "vector" (many worlds at once, as in `vector_env`).
        policy: The MPC policy, as an object or a name. It must not have a tuner of its own.
        hold: The number of control periods for which each action is held, which is the length of one step.
        **options: Further arguments of the chosen environment, except `flat`.

    Returns:
        An environment with the chosen interface. Each drone observes the features that a gain tuner receives.
    """
    return _environment(GainTuningView(*_policy_and_name(policy), hold), scenario, api, options)


def residual_env(
    scenario: Any = "sine_triangle",
    *,
    api: str = "pettingzoo",
    policy: Any = "ffmpcc",
    scale: float = 0.25,
    flat: bool | str = True,
    **options: Any,
) -> Any:
    """Create an environment for residual learning, in which the learner's action corrects a base policy's control.

    The drone executes the base policy's control plus `scale` times the action, both on the scale of the flat action. So
    an action of zeros flies the base policy.

    Args:
        scenario: The scenario, in any form that the environment chosen by `api` accepts.
        api: The interface: "pettingzoo" (one agent for each drone), "gymnasium" (one agent for the whole team) or
            "vector" (many worlds at once, as in `vector_env`).
        policy: The base policy: a policy object, or a name or class that `make` accepts.
        scale: The factor by which the learner's action is multiplied, above 0 and at most 2.
        flat: The view whose observations and actions the learner gets: True (the default) or "path".
        **options: Further arguments of the chosen environment.

    Returns:
        An environment with the chosen interface. Each drone observes the flat observation, followed by the four numbers
            of the control that the base policy proposes.
    """
    view = PathResidualView if is_path(flat) else ResidualView
    if not flat:
        raise InputError('a residual is added to a flat action. Give flat=True or flat="path", or leave out `flat`.')
    return _environment(view(*_policy_and_name(policy), scale), scenario, api, options)
