"""The public ways to and from learning libraries. They import one only when called."""

import importlib.util
import math
from typing import Any, cast

from ffmpcc_env import InputError
from ffmpcc_env.core.schema import CONTROL_RATE
from ffmpcc_env.files.storage import PathLike
from ffmpcc_env.vehicle.onboard import Control
from ffmpcc_env.world.parameters import period_of

from ..learned.external_model import FlatPolicy
from ..policy.interface import MadePolicy


def require_rl_extra(*modules: str) -> None:
    if missing := [name for name in modules if importlib.util.find_spec(name) is None]:
        raise InputError(
            f'this needs {" and ".join(missing)}, from the rl extra. In a checkout of ffmpcc, run: pip install ".[rl]"'
        )


def sb3_env(env: Any, *, team_reward: bool = False) -> Any:
    """A Stable-Baselines3 `VecEnv` over a flat vector environment, with one shared policy for all the drones.

    It takes over the environment's resets. Each drone's infos hold its `reward_terms`, and at the end the `metrics`.

    Args:
        env: a flat vector environment, with or without Gymnasium's vector wrappers. The reward that a wrapper returns
            goes to the whole team if it has shape (worlds,), and to each drone if it has shape (worlds, drones).
        team_reward: give every drone its team's mean reward. By default each gets its own.
    """
    require_rl_extra("stable_baselines3")
    from .sb3.vec_env import DroneVecEnv

    return DroneVecEnv(env, team_reward)


def from_sb3(
    model: Any, path: PathLike | None = None, *, control: str | None = None, overwrite: bool = False
) -> MadePolicy:
    """The policy that a trained `MlpPolicy` stands for, as plain arrays. `path` (.npz) stores it for `--policy`.

    It is checked against `model.predict`, and a model that it would not match is refused with the reason.

    Args:
        model: a Stable-Baselines3 model. What it is for, and at which control rate, is read from its environment.
        path: the weights file to write. By default none is written.
        control: "rotors", "rates" or "velocity", for a model that has no environment.
        overwrite: replace a file that is there already. By default that is an error.
    """
    require_rl_extra("stable_baselines3")
    from ..learned.policies import policy_of
    from .sb3.conversion import network_of

    if not _is_model(model):
        raise InputError(f"from_sb3 takes a model, such as PPO.load(path), but this is a {type(model).__name__}.")
    about = _about(model, control)
    if path is not None and not str(path).endswith(".npz"):
        raise InputError(f"{path}: the name of a weights file must end in .npz.")
    network = network_of(model, about)
    policy: MadePolicy = policy_of(network)
    if path is not None:
        network.save(path, overwrite=overwrite)
    return policy


def from_flat(network: Any, control: str | None = None, *, control_rate: float | None = None) -> MadePolicy:
    """The policy for a network that was trained on the flat view, in any framework, for `fly`, `run` and `bench`.

    The network is not copied, so the policy follows its further training.

    Args:
        network: a function or a torch module from (rows, n) float32 flat observations to (rows, 4) flat actions in
            [-1, 1], a row for each drone. Or an object with `predict(observation, state, episode_start)` that returns
            the actions and the next state, such as any Stable-Baselines3 model. Each drone then has a state of its
            own, which is None at take-off.
        control: "rotors", "rates" or "velocity", as in training. Only a Stable-Baselines3 model that has its
            environment can do without.
        control_rate: the rate of its training, in Hz. Flying at another gives a warning. By default that of such a
            model's environment, or else 50.
    """
    if _is_model(network):
        from .sb3.conversion import Sb3Network

        about = _about(network, control, control_rate)
        network, control = Sb3Network(network, about["task"]), about["control"]
        control_rate = about.get("control_rate")
    if control is None:
        raise InputError(
            'say which control the network was trained in, as in from_flat(network, control="rates"). '
            'An environment\'s default is "rotors".'
        )
    rate = CONTROL_RATE if control_rate is None else control_rate
    period_of(rate)
    return cast(MadePolicy, FlatPolicy(network, Control.named(control).name.lower(), float(rate)))


def _is_model(value: Any) -> bool:
    return hasattr(value, "get_env") and hasattr(value, "policy")


def _about(model: Any, control: str | None, control_rate: float | None = None) -> dict[str, Any]:
    from .sb3.wrapper_checks import description_of

    about = description_of(model)
    rate = about.get("control_rate", CONTROL_RATE)
    if about and control_rate is not None and not math.isclose(rate * period_of(control_rate), 1):
        raise InputError(
            f"control_rate is {control_rate!r}, but the model's environment has {rate:g} Hz. Leave it out."
        )
    if control is not None:
        about = about or {"task": "controller", "control": Control.named(control).name.lower()}
        if control != about["control"]:
            raise InputError(
                f"control is {control!r}, but the model's environment has {about['control']} control. Leave it out."
            )
    if not about:
        raise InputError(
            "the model has no environment that says what it is for. Give control=, or load it with env=sb3_env(...)."
        )
    return about if control_rate is None else about | {"control_rate": control_rate}
