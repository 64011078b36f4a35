"""The public functions that connect to learning libraries. Each imports its library only when it is called."""

import importlib.util
import math
from typing import Any, cast

from ffmpcc_env import InputError
from ffmpcc_env.core.schema import CONTROL_RATE
from ffmpcc_env.envs.messages import message_entries
from ffmpcc_env.envs.views import is_path
from ffmpcc_env.files.storage import PathLike
from ffmpcc_env.vehicle.onboard import Control
from ffmpcc_env.world.parameters import period_of
from ffmpcc_env.world.radio.learned import NO_MESSAGES, MessageFormat

from ..learned.compatibility import PATH_SIZES
from ..learned.external_model import FlatPolicy
from ..policy.interface import MadePolicy


def require_rl_extra(*modules: str) -> None:
    """Raise an `InputError` that says how to install the `rl` extra, if any of these modules is missing."""
    if missing := [name for name in modules if importlib.util.find_spec(name) is None]:
        raise InputError(
            f'this needs {" and ".join(missing)}, from the rl extra. In a checkout of ffmpcc, run: pip install ".[rl]"'
        )


def sb3_env(env: Any, *, team_reward: bool = False) -> Any:
    """Wrap a flat vector environment as a Stable-Baselines3 `VecEnv`, to train one policy that all the drones share.

    Each drone of each world becomes one of the `VecEnv`'s environments, so `num_envs` is worlds × drones. The `VecEnv`
    resets a world as soon as its flight ends, and switches off the automatic resets of `env`. Each drone's info holds
    its `reward_terms`, and at the end of a flight also the team's `metrics`. This function needs the `rl` extra.

    ```python
    worlds = ffmpcc_env.vector_env("line_triangle", 64, flat="path", control="acceleration", reward_weights="learning")
    model = stable_baselines3.PPO("MlpPolicy", ffmpcc_agents.sb3_env(worlds))
    ```

    Args:
        env: A vector environment from `vector_env` with `flat="path"` or `flat=True`, or from `gain_tuning_env` or
            `residual_env` with `api="vector"`. It may have Gymnasium's vector wrappers around it. If a wrapper returns
            rewards of shape (worlds,), every drone of a team gets its team's. With shape (worlds, drones), each drone
            gets its own.
        team_reward: Whether every drone gets the mean reward of its team. By default each drone gets its own.
    """
    require_rl_extra("stable_baselines3")
    from .sb3.vec_env import DroneVecEnv

    return DroneVecEnv(env, team_reward)


def from_sb3(
    model: Any, path: PathLike | None = None, *, control: str | None = None, overwrite: bool = False
) -> MadePolicy:
    """Convert a trained Stable-Baselines3 `MlpPolicy` into a policy of plain arrays, and optionally save it.

    The policy takes the model's deterministic action, and includes the statistics of its `VecNormalize`. It is a copy,
    so further training does not change it. Converting needs the `rl` extra, but flying the saved file does not.

    The result is checked against `model.predict`. A model that cannot be converted exactly, such as a recurrent one,
    raises an `InputError` with the reason. `from_flat` can fly most such models.

    ```python
    policy = ffmpcc_agents.from_sb3(model, "mine.npz")
    flight = ffmpcc_agents.fly(policy, "line_triangle")
    ```

    Args:
        model: A Stable-Baselines3 model, such as `PPO`. Its environment tells the view, the control mode, the control
            rate, any `message_size`, and whether the model flies by itself, tunes gains or adds a residual.
        path: The weights file to write, with a name that ends in `.npz`. `make` and `--policy` accept that file. By
            default no file is written.
        control: The control mode of the training: "rotors", "rates", "velocity" or "acceleration". It is needed only
            for a model that was loaded without its environment.
        overwrite: Whether to replace an existing file at `path`. By default an existing file is an error.
    """
    require_rl_extra("stable_baselines3")
    from ..learned.policies import policy_of
    from .sb3.conversion import convert_model

    if not _is_sb3_model(model):
        raise InputError(f"from_sb3 takes a model, such as PPO.load(path), but this is a {type(model).__name__}.")
    about = _task_of(model, control)
    if path is not None and not str(path).endswith(".npz"):
        raise InputError(f"{path}: the name of a weights file must end in .npz.")
    actor = convert_model(model, about)
    policy: MadePolicy = policy_of(actor)
    if path is not None:
        actor.save(path, overwrite=overwrite)
    return policy


def from_flat(
    network: Any,
    control: str | None = None,
    *,
    flat: bool | str | None = None,
    control_rate: float | None = None,
    message_size: int | None = None,
    message_only: bool | None = None,
) -> MadePolicy:
    """Make a policy of a network that was trained on flat observations, in any framework, for `fly` and `bench`.

    Every drone runs the same network on its own observation. The network is not copied, so further training changes the
    policy too. The policy broadcasts no plan, so the radio sends a constant-velocity plan in its place.

    ```python
    policy = ffmpcc_agents.from_flat(network, flat="path", control="acceleration")
    flight = ffmpcc_agents.fly(policy, "line_triangle")
    ```

    Args:
        network: A function or a torch module that maps (rows, n) float32 flat observations to (rows, 4) flat actions in
            [-1, 1], with a row for each drone. Or an object whose `predict(observation, state, episode_start)` returns
            the actions and the next hidden state, such as any Stable-Baselines3 model. Each drone then has its own
            hidden state, which is None at take-off.
        control: The control mode of the training: "rotors", "rates", "velocity" or "acceleration". It may be left out
            only for a Stable-Baselines3 model that still has its environment.
        flat: The view of the training: "path" or True. By default that of a Stable-Baselines3 model, or else True.
        control_rate: The control rate of the training (Hz). Flying at another rate gives a warning. By default it is
            that of a Stable-Baselines3 model's environment, or else 50 Hz.
        message_size: The `message_size` of the training. The network then gets the neighbours' messages at the end of
            its observations, and returns its own after the control. By default it is that of a Stable-Baselines3
            model's environment, or else 0.
        message_only: The `message_only` of the training. By default it is that of a Stable-Baselines3 model's
            environment, or else False.
    """
    path = is_path(flat)
    if flat is not None and not flat:
        raise InputError('from_flat takes a network that was trained with flat="path" or flat=True, not flat=False.')
    messages = MessageFormat.checked(message_size, False if message_only is None else message_only)
    if _is_sb3_model(network):
        from .sb3.conversion import Sb3Predictor

        about = _task_of(network, control, control_rate, messages)
        messages = MessageFormat(about.get("message_size", 0), about.get("message_only", False))
        if message_size not in (None, messages.message_size) or message_only not in (None, messages.message_only):
            raise InputError(f"the model's environment has {messages}. Leave out message_size and message_only.")
        if flat is not None and path != ("flat" in about):
            raise InputError(
                f"flat is {flat!r}, but the model was trained with flat={about.get('flat', True)!r}. Leave it out."
            )
        network, control = Sb3Predictor(network, about), about["control"]
        control_rate, path = about.get("control_rate"), "flat" in about
    if control is None:
        raise InputError(
            'say which control the network was trained in, as in from_flat(network, control="rates"). '
            'An environment\'s default is "rotors".'
        )
    rate = CONTROL_RATE if control_rate is None else control_rate
    period_of(rate)  # refuses a rate that is not valid
    return cast(MadePolicy, FlatPolicy(network, Control.named(control).name.lower(), float(rate), path, messages))


def _is_sb3_model(value: Any) -> bool:
    """Recognise a Stable-Baselines3 model without importing that library."""
    return hasattr(value, "get_env") and hasattr(value, "policy")


def _task_of(
    model: Any, control: str | None, control_rate: float | None = None, messages: MessageFormat = NO_MESSAGES
) -> dict[str, Any]:
    """Return a dictionary of what a model was trained for: its "task", its "control" mode, and any further settings.

    These come from the model's environment and from the user's arguments, which must agree.
    """
    from .sb3.wrapper_checks import describe_task

    about = describe_task(model)
    rate = about.get("control_rate", CONTROL_RATE)
    if about and control_rate is not None and not math.isclose(rate * period_of(control_rate), 1):
        raise InputError(
            f"control_rate is {control_rate!r}, but the model's environment has {rate:g} Hz. Leave it out."
        )
    if control is not None:
        if not about:  # the number of inputs tells the view
            about = {"task": "controller", "control": Control.named(control).name.lower()}
            pooled = message_entries(messages.message_size, 0, pooled=True)
            about |= (
                {"flat": "path"} if model.observation_space.shape in [(size + pooled,) for size in PATH_SIZES] else {}
            )
            about |= messages.arguments
        if control != about["control"]:
            raise InputError(
                f"control is {control!r}, but the model's environment has {about['control']} control. Leave it out."
            )
    if not about:
        raise InputError(
            "the model has no environment that says what it is for. Give control=, or load it with env=sb3_env(...)."
        )
    return about if control_rate is None else about | {"control_rate": control_rate}
