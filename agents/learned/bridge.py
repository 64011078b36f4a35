"""The public ways into Stable-Baselines3. They import it only when called."""

import importlib.util
from typing import Any

from ffmpcc_env import InputError
from ffmpcc_env.internal import Control, PathLike


def require_rl(*modules: str) -> None:
    if missing := [name for name in modules if importlib.util.find_spec(name) is None]:
        raise InputError(
            f'this needs {" and ".join(missing)}, from the rl extra. In a checkout of ffmpcc, run: pip install ".[rl]"'
        )


def sb3_env(env: Any, *, team_reward: bool = False) -> Any:
    """A Stable-Baselines3 `VecEnv` over a flat vector environment, with one shared policy for all the drones.

    It takes over the environment's resets. With `team_reward`, every drone gets its team's mean reward.
    """
    require_rl("stable_baselines3")
    from .sb3 import DroneVecEnv

    return DroneVecEnv(env, team_reward)


def from_sb3(model: Any, path: PathLike | None = None, *, control: str | None = None, overwrite: bool = False) -> Any:
    """The policy that a trained `MlpPolicy` stands for, as plain arrays. `path` (.npz) stores it for `--policy`.

    It is checked against `model.predict`, and a model that it would not match is refused with the reason. What the
    model is for is read from its environment. For a model that has none, give the `control` that it flies in.
    """
    require_rl("stable_baselines3")
    from .conversion import network_of
    from .policies import policy_of
    from .wrappers import description_of

    if not (hasattr(model, "get_env") and hasattr(model, "policy")):
        raise InputError(f"from_sb3 takes a model, such as PPO.load(path), but this is a {type(model).__name__}.")
    about = description_of(model)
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
    if path is not None and not str(path).endswith(".npz"):
        raise InputError(f"{path}: the name of a weights file must end in .npz.")
    network = network_of(model, about)
    policy = policy_of(network)
    if path is not None:
        network.save(path, overwrite=overwrite)
    return policy
