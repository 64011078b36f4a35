"""Turning a Stable-Baselines3 model into something that flies.

`convert_model` copies the model's actor into plain arrays, for `from_sb3`. It either reproduces `model.predict` or
raises an error that says why it cannot. `Sb3Predictor` keeps the model's torch policy as it is, for `from_flat`.
"""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.torch_layers import FlattenExtractor
from torch import nn

from ffmpcc_env import InputError
from ffmpcc_env.compiler import Array, Mask
from ffmpcc_env.envs.flat import NEIGHBOUR_SIZE, OBSTACLES_SIZE, OWN_PARTS, OWN_SIZE, Floats
from ffmpcc_env.envs.path_view import PATH_PARTS, PATH_SIZE

from ...learned.compatibility import check_size_with_messages, select_inputs, view_of_size
from ...learned.network import Actor, Mlp
from ...learned.policies import TALKING_ON_A_BASE

TOLERANCE = (
    1e-3  # the largest difference from `model.predict`, as a fraction of the largest action. Torch uses float32.
)

# Advice that several messages give.
HOW_TO_RESTORE = (
    'Load the model with its statistics: load(path, env=VecNormalize.load("statistics.pkl", sb3_env(...))).'
)
IF_NOT_NORMALISED = (
    "If its observations were not normalised, say so with env=VecNormalize(sb3_env(...), norm_obs=False)."
)


def convert_model(model: Any, about: dict[str, Any]) -> Actor:
    """Return the model's deterministic actor, with the statistics of its `VecNormalize` if it has one.

    `about` is the dictionary of metadata to keep in the actor, such as `{"task": "controller", "control": "rates"}`.
    Its "task" is "controller", "tuner" or "residual".
    """
    _check_spaces(model, about)
    inputs = model.observation_space.shape[0]
    mlp = _extract_mlp(model.policy, inputs)
    _check_normalisation(model, about)
    normaliser = model.get_vec_normalize_env()
    mean, spread, clip = np.zeros(inputs), np.ones(inputs), 1e9
    if normaliser is not None and normaliser.norm_obs:
        mean, clip = normaliser.obs_rms.mean.copy(), float(normaliser.clip_obs)
        spread = np.sqrt(normaliser.obs_rms.var + normaliser.epsilon)
    if not all(np.isfinite(each).all() for each in (*mlp.weights, *mlp.biases, mean, spread)):
        raise InputError("the model holds NaN or infinity, so its training has diverged. Take an earlier checkpoint.")
    actor = Actor(mlp, mean, spread, clip, about)
    _check_against_predict(model, actor)
    return actor


class Sb3Predictor:
    """A model's torch policy and the statistics of its `VecNormalize`, behind the `predict` that `from_flat` calls.

    The rest of the model is left out, because its environments and log files could not be sent to a worker process.
    """

    def __init__(self, model: Any, about: dict[str, Any]) -> None:
        if (task := about["task"]) != "controller":
            raise InputError(f"the model is a {task}, and from_flat takes one that flies by itself. Use from_sb3.")
        _check_spaces(model, about)
        _check_normalisation(model, about)
        (self.ffmpcc_inputs,), self._has_messages = model.observation_space.shape, "message_size" in about
        self.__name__, self._policy, self._normalisation = type(model).__name__, model.policy, None
        if (normaliser := model.get_vec_normalize_env()) is not None and normaliser.norm_obs:
            self._normalisation = normaliser.obs_rms, normaliser.epsilon, normaliser.clip_obs

    @property
    def ffmpcc_identity(self) -> list[Any]:
        """What the actions depend on, for a benchmark's fingerprint.

        The policy itself would not do, as it also holds an optimiser and its last distribution of actions.
        """
        policy = self._policy
        return [type(policy), repr(policy), policy.squash_output, dict(policy.state_dict()), self._normalisation]

    def predict(self, observation: Floats, state: Any, episode_start: Mask) -> Any:
        """Return the deterministic actions for (rows, n) flat observations, and the next hidden state or None."""
        fit = check_size_with_messages if self._has_messages else select_inputs
        observation = fit(observation, self.ffmpcc_inputs, "model")
        if self._normalisation:
            statistics, epsilon, clip = self._normalisation
            standardised = (observation - statistics.mean) / np.sqrt(statistics.var + epsilon)
            observation = standardised.clip(-clip, clip).astype(np.float32)
        return self._policy.predict(observation, state, episode_start, deterministic=True)


# Copying the layers.


def _extract_mlp(policy: Any, inputs: int) -> Mlp:
    """Return the layers from a policy's observation to its deterministic action, rounded as in a weights file.

    Consecutive affine modules are multiplied into one layer.
    """
    layers: list[tuple[Array, Array, str]] = []  # the weights, the biases and the activation of each
    weights, biases = identity = np.eye(inputs), np.zeros(inputs)  # the affine map since the last activation
    for module in _leaf_modules(_actor_modules(policy)):
        size = len(biases)
        if affine := _affine_map(module):
            weights, biases = weights @ affine[0], biases @ affine[0] + affine[1]
        elif isinstance(module, nn.Tanh | nn.ReLU):
            layers.append((weights, biases, "tanh" if isinstance(module, nn.Tanh) else "relu"))
            weights, biases = identity = np.eye(size), np.zeros(size)
        elif isinstance(module, nn.Hardtanh):  # clip(x, low, high) = low + relu(x - low) - relu(x - high)
            low, high = module.min_val, module.max_val
            layers.append((np.hstack([weights, weights]), np.hstack([biases - low, biases - high]), "relu"))
            weights, biases = np.vstack([np.eye(size), -np.eye(size)]), np.full(size, float(low))
        elif not isinstance(module, nn.Identity | nn.Dropout | nn.Flatten):
            raise InputError(
                f"the model has a {type(module).__name__} layer, which cannot be stored as arrays. "
                "Train it with Linear, Tanh and ReLU layers, or fly it with from_flat(model)."
            )
    if weights is not identity[0]:
        layers.append((weights, biases, "none"))
    all_weights, all_biases, activations = zip(*layers, strict=True)
    return Mlp(list(map(_round_to_float32, all_weights)), list(map(_round_to_float32, all_biases)), list(activations))


def _actor_modules(policy: Any) -> list[nn.Module]:
    """Return the modules that an `MlpPolicy` of any algorithm applies, in order, to get its deterministic action."""
    for module in policy.modules():
        if isinstance(module, nn.RNNBase | nn.RNNCellBase):
            raise InputError(
                f"the model is recurrent: its {type(module).__name__} has a memory, and a weights file holds none. "
                "Fly it with ffmpcc_agents.from_flat(model)."
            )
    try:
        if hasattr(policy, "mlp_extractor"):  # PPO, A2C and TRPO
            extractor, modules = policy.pi_features_extractor, [policy.mlp_extractor.policy_net, policy.action_net]
            modules += [nn.Tanh()] if policy.squash_output else []
        elif not hasattr(policy, "actor"):  # ARS
            extractor, modules = policy.features_extractor, [policy.action_net]
        elif hasattr(policy.actor, "latent_pi"):  # SAC, TQC and CrossQ
            extractor, modules = policy.actor.features_extractor, [policy.actor.latent_pi, policy.actor.mu, nn.Tanh()]
        else:  # TD3 and DDPG
            extractor, modules = policy.actor.features_extractor, [policy.actor.mu]
    except AttributeError:
        raise InputError(
            f"only an MlpPolicy can be stored as arrays, and the model's {type(policy).__name__} is built otherwise."
        ) from None
    if not isinstance(extractor, FlattenExtractor):
        raise InputError(
            f"only an MlpPolicy can be stored as arrays, and this one has a {type(extractor).__name__} "
            "as its features extractor. Fly it with from_flat(model)."
        )
    return modules


def _leaf_modules(modules: Iterable[nn.Module]) -> Iterator[nn.Module]:
    """Yield the modules in order, with every `Sequential` replaced by its contents."""
    for module in modules:
        yield from _leaf_modules(module) if isinstance(module, nn.Sequential) else [module]


def _affine_map(module: Any) -> tuple[Array, Array] | None:
    """Return the (inputs, outputs) weights and the biases of a module that is affine after training, or else None."""
    if isinstance(module, nn.Linear):
        biases = np.zeros(module.out_features) if module.bias is None else _to_array(module.bias)
        return _to_array(module.weight).T, biases
    if type(module).__name__ == "BatchRenorm1d":  # CrossQ's. It is found by name, as sb3-contrib may not be installed.
        scale, shift = (_to_array(module.scale), _to_array(module.bias)) if module.affine else (1.0, 0.0)
        gain = scale / np.sqrt(_to_array(module.ra_var) + module.eps)
        return np.diag(gain), shift - gain * _to_array(module.ra_mean)
    return None


def _to_array(tensor: Any) -> Array:
    return np.asarray(tensor.detach().cpu().numpy(), float)


def _round_to_float32(values: Array) -> Array:
    """Return float64 values as they will be after saving and loading, so that the policy and its file fly alike."""
    return np.ascontiguousarray(values.astype(np.float32), float)


# Checks of the model.


def _check_spaces(model: Any, about: dict[str, Any]) -> None:
    """Raise an `InputError` unless the model maps one drone's flat observation to one drone's action in [-1, 1]."""
    observations, actions = model.observation_space, model.action_space
    task, message_size = about["task"], about.get("message_size", 0)
    if message_size and task != "controller":
        raise InputError(TALKING_ON_A_BASE)
    if not all(isinstance(space, spaces.Box) and len(space.shape) == 1 for space in (observations, actions)):
        raise InputError(
            f"the model's spaces are {str(observations)[:60]} and {str(actions)[:60]}. Train it on the flat ones, "
            "unchanged."
        )
    if (actions.low != -1).any() or (actions.high != 1).any():
        raise InputError(
            f"the model's actions run from {actions.low.min():g} to {actions.high.max():g}, and the flat action from "
            "-1 to 1 in every entry. Train it without rescaling the actions."
        )
    (inputs,), (outputs,) = observations.shape, actions.shape
    if task == "tuner":
        from ...mpc.runtime.tuning import FEATURES

        drones = inputs / FEATURES
    else:
        drones = outputs / (4 + message_size)
    if drones > 1 and drones.is_integer():
        raise InputError(
            f"the model acts for a whole team of {drones:g} from all their observations, and a policy acts for each "
            "drone from its own. Train on sb3_env(...), or on the Gymnasium environment with drone= and teammates=. "
            "If its further actions are a message, load it with its environment."
        )
    if task == "controller" and (outputs != 4 + message_size or not (message_size or view_of_size(inputs))):
        raise InputError(
            f"the model takes {inputs} observations and gives {outputs} actions, but a controller takes {OWN_SIZE}, "
            f"and {NEIGHBOUR_SIZE} for each neighbour, and {OBSTACLES_SIZE} among obstacles, and gives 4. With "
            f"flat='path' it takes {PATH_SIZE} for any team. If it is a tuner or a residual, or sends messages, "
            "load it with its environment. If its observations were stacked or extended by a wrapper, give from_flat a "
            "function that does the same around model.predict."
        )


def _check_normalisation(model: Any, about: dict[str, Any]) -> None:
    """Raise or warn if a loaded model lacks the `VecNormalize` that it was trained with, or has one that it was not.

    `model.save` stores no `VecNormalize`, but the model's last observations often show whether it had one.
    """
    if not model.num_timesteps or (hasattr(model, "_logger") and model._last_obs is not None):
        return  # it is untrained, or still has the environment that it was trained in
    normaliser = model.get_vec_normalize_env()
    # What the training was like. For both, None means that the model does not show it.
    had_normaliser = None if isinstance(model, OffPolicyAlgorithm) else model._last_original_obs is not None
    saw_raw_observations = True if had_normaliser is False else None
    if model._last_obs is not None and about["task"] != "tuner":  # an unchanged observation holds two unit vectors
        parts, names = (PATH_PARTS, ("thrust_axis", "forward")) if "flat" in about else (OWN_PARTS, ("up", "world_x"))
        lengths = [np.linalg.norm(model._last_obs[:, parts[name]], axis=1) for name in names]
        saw_raw_observations = bool(np.allclose(lengths, 1, atol=1e-3))

    if normaliser is not None and normaliser.norm_obs:
        if saw_raw_observations:
            raise InputError("the model was trained on plain observations. Load it without the VecNormalize.")
        if normaliser.obs_rms.count < 1:
            raise InputError(
                f"the model is trained, but its VecNormalize is a new one, with no statistics. {HOW_TO_RESTORE}"
            )
        if normaliser.obs_rms.count < model.num_timesteps / 2:
            warnings.warn(
                f"the VecNormalize has seen {normaliser.obs_rms.count:.0f} observations and the model "
                f"{model.num_timesteps}, so these may not be the statistics that it was trained with. {HOW_TO_RESTORE}",
                stacklevel=4,
            )
    elif saw_raw_observations is False:
        raise InputError(
            "the model was trained on observations that a VecNormalize or another wrapper had changed, and "
            f"model.save stores no wrapper. {HOW_TO_RESTORE}"
        )
    elif saw_raw_observations is None and normaliser is None:
        if had_normaliser:
            raise InputError(
                f"the model was trained under a VecNormalize, which model.save does not store. {HOW_TO_RESTORE} "
                f"{IF_NOT_NORMALISED}"
            )
        warnings.warn(
            f"a {type(model).__name__} that was given a new environment does not show whether it was trained under a "
            f"VecNormalize. If it was, this policy is wrong. {HOW_TO_RESTORE} {IF_NOT_NORMALISED}",
            stacklevel=4,
        )


def _check_against_predict(model: Any, actor: Actor) -> None:
    """Raise an `InputError` unless the actor agrees with `model.predict` on 96 random observations."""
    sizes = np.repeat([0.1, 1.0, 3.0], 32)[:, None]  # in standard deviations
    draws = sizes * np.random.default_rng(0).normal(size=(len(sizes), actor.sizes[0]))
    observations = (actor.mean + actor.spread * draws).astype(np.float32)
    normaliser = model.get_vec_normalize_env()
    normalised = observations if normaliser is None else normaliser.normalize_obs(observations)
    expected = model.predict(normalised, deterministic=True)[0]
    error = np.abs(actor(observations) - expected).max()
    if not error <= TOLERANCE * np.abs(expected).max() + 1e-6:
        raise InputError(
            f"the model's {type(model.policy).__name__} does more than apply its layers: as arrays they differ from "
            f"model.predict by {error:.2g}. Train a plain MlpPolicy, or fly this one with from_flat(model)."
        )
