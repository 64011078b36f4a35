"""Environments in which a policy flies underneath the learner: gain tuning, and residual control."""

from typing import Any

from ffmpcc_env import InputError, parallel_env, vector_env
from ffmpcc_env.envs.single import SingleAgentEnv
from ffmpcc_env.files.errors import unknown_name

from ..baselines.named import SHIPPED
from ..integrations.base_policy_views import BasePolicyView, GainTuningView, ResidualView
from ..policy.batch import default_control
from .registry import checked_policy, make

APIS: dict[str, Any] = {"pettingzoo": parallel_env, "gymnasium": SingleAgentEnv, "vector": vector_env}


def _made(policy: Any) -> tuple[Any, str | None]:
    """The policy, and its name if it is one that ships."""
    name = policy if isinstance(policy, str) and policy in SHIPPED else None
    return make(policy) if isinstance(policy, str | type) else checked_policy(policy, policy), name


def _environment(view: BasePolicyView, scenario: Any, api: str, options: dict[str, Any]) -> Any:
    if api not in APIS:
        raise unknown_name("api", api, APIS)
    if "flat" in options:
        raise InputError("an environment with a policy underneath has spaces of its own. Leave out `flat`.")
    return APIS[api](scenario, flat=view, **{"control": default_control(view.policy)} | options)


def gain_tuning_env(
    scenario: Any = "sine_triangle", *, api: str = "pettingzoo", policy: Any = "ffmpcc", hold: int = 1, **options: Any
) -> Any:
    """An environment whose action is a drone's gains, with an MPC policy flying underneath.

    Each entry of an action in [-1, 1] multiplies one of `policy.gains` by 10 to that power, so zero is the default
    gains.

    Args:
        scenario: as the environment of `api` takes it; "sine_triangle" by default.
        api: "pettingzoo" (the default), "gymnasium" (one learner, the whole team) or "vector".
        policy: an MPC policy without a tuner, or its name; "ffmpcc" by default.
        hold: the control periods that one step lasts; 1 by default.
        **options: those of that environment, except `flat`.
    """
    return _environment(GainTuningView(*_made(policy), hold), scenario, api, options)


def residual_env(
    scenario: Any = "sine_triangle",
    *,
    api: str = "pettingzoo",
    policy: Any = "ffmpcc",
    scale: float = 0.25,
    **options: Any,
) -> Any:
    """An environment whose action, times `scale`, is added to a policy's control on the flat action's scale.

    The observation is the flat one, followed by the control that the policy proposes.

    Args:
        scenario: as the environment of `api` takes it; "sine_triangle" by default.
        api: "pettingzoo" (the default), "gymnasium" (one learner, the whole team) or "vector".
        policy: any policy, or a name or a class as `make` takes it; "ffmpcc" by default.
        scale: the factor from the learner's action to the flat action, above 0 and up to 2; 0.25 by default.
        **options: those of that environment, except `flat`.
    """
    return _environment(ResidualView(*_made(policy), scale), scenario, api, options)
