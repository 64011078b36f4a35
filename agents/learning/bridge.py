"""The public ways into Stable-Baselines3. They import it only when called."""

import importlib.util
from typing import Any

from ffmpcc_env import InputError
from ffmpcc_env.storage import PathLike
from ffmpcc_env.vehicle.onboard import Control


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

    What the model is for is read from its `sb3_env`. For a model that has none, give the `control` that it flies in.
    """
    require_rl("stable_baselines3")
    from .policies import policy_of
    from .sb3 import description_of, network_of

    about = description_of(model)
    if not about and control is not None:
        about = {"task": "controller", "control": Control.named(control).name.lower()}
    if not about:
        raise InputError(
            "the model has no sb3_env that says what it is for. Give control=, or call model.set_env first."
        )
    if path is not None and not str(path).endswith(".npz"):
        raise InputError(f"{path}: the name of a weights file must end in .npz.")
    network = network_of(model, about)
    policy = policy_of(network)
    if path is not None:
        network.save(path, overwrite=overwrite)
    return policy
