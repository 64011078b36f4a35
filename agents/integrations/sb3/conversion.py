"""A Stable-Baselines3 model as plain arrays: exactly, or not at all."""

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

from ...learned.compatibility import select_inputs, size_without_obstacles
from ...learned.network import Actor

TOLERANCE = 1e-3  # of the largest action in the check; torch computes in single precision
RESTORE = 'Load the model with its statistics: load(path, env=VecNormalize.load("statistics.pkl", sb3_env(...))).'
NO_STATISTICS = "If its observations were not normalised, say so with env=VecNormalize(sb3_env(...), norm_obs=False)."


def network_of(model: Any, about: dict[str, Any]) -> Actor:
    """With the statistics of the model's `VecNormalize`, if it has one, and checked against `model.predict`."""
    check_spaces(model, about["task"])
    inputs = model.observation_space.shape[0]
    weights, biases, activations = map(list, zip(*actor_layers(model.policy, inputs), strict=True))
    check_statistics(model, about["task"])
    normaliser = model.get_vec_normalize_env()
    mean, spread, clip = np.zeros(inputs), np.ones(inputs), 1e9
    if normaliser is not None and normaliser.norm_obs:
        mean, clip = normaliser.obs_rms.mean.copy(), float(normaliser.clip_obs)
        spread = np.sqrt(normaliser.obs_rms.var + normaliser.epsilon)
    if not all(np.isfinite(each).all() for each in (*weights, *biases, mean, spread)):
        raise InputError("the model holds NaN or infinity, so its training has diverged. Take an earlier checkpoint.")
    network = Actor(weights, biases, activations, mean, spread, clip, about)
    _check_output(model, network)
    return network


def check_spaces(model: Any, task: str) -> None:
    seen, actions = model.observation_space, model.action_space
    if not all(isinstance(space, spaces.Box) and len(space.shape) == 1 for space in (seen, actions)):
        raise InputError(
            f"the model's spaces are {str(seen)[:60]} and {str(actions)[:60]}. Train it on the flat ones, unchanged."
        )
    if (actions.low != -1).any() or (actions.high != 1).any():
        raise InputError(
            f"the model's actions run from {actions.low.min():g} to {actions.high.max():g}, and the flat action from "
            "-1 to 1 in every entry. Train it without rescaling the actions."
        )
    (inputs,), (outputs,) = seen.shape, actions.shape
    if task == "tuner":
        from ...mpc.runtime.tuning import FEATURES

        drones = inputs / FEATURES
    else:
        drones = outputs / 4
    if drones > 1 and drones.is_integer():
        raise InputError(
            f"the model acts for a whole team of {drones:g} from all their observations, and a policy acts for each "
            "drone from its own. Train on sb3_env(...), or on the Gymnasium environment with drone= and teammates=."
        )
    neighbours = size_without_obstacles(inputs) - OWN_SIZE
    if task == "controller" and (outputs != 4 or neighbours < 0 or neighbours % NEIGHBOUR_SIZE):
        raise InputError(
            f"the model takes {inputs} observations and gives {outputs} actions, but a controller takes {OWN_SIZE}, "
            f"and {NEIGHBOUR_SIZE} for each neighbour, and {OBSTACLES_SIZE} among obstacles, and gives 4. If it is a "
            "tuner or a residual, load it with its environment. If its observations were stacked or extended by a "
            "wrapper, give from_flat a function that does the same around model.predict."
        )


def check_statistics(model: Any, task: str) -> None:
    """A model's file holds no `VecNormalize`, but its last observations show whether it was trained under one."""
    if not model.num_timesteps or (hasattr(model, "_logger") and model._last_obs is not None):
        return  # it has not been parted from the environment that it learned in
    normaliser = model.get_vec_normalize_env()
    normalises = normaliser is not None and normaliser.norm_obs
    had_one = None if isinstance(model, OffPolicyAlgorithm) else model._last_original_obs is not None
    was_raw = True if had_one is False else None
    if model._last_obs is not None and task != "tuner":  # a flat observation holds two unit vectors
        lengths = [np.linalg.norm(model._last_obs[:, OWN_PARTS[name]], axis=1) for name in ("up", "world_x")]
        was_raw = bool(np.allclose(lengths, 1, atol=1e-3))

    if normalises:
        if was_raw:
            raise InputError("the model was trained on plain observations. Load it without the VecNormalize.")
        if normaliser.obs_rms.count < 1:
            raise InputError(f"the model is trained, but its VecNormalize is a new one, with no statistics. {RESTORE}")
        if normaliser.obs_rms.count < model.num_timesteps / 2:
            warnings.warn(
                f"the VecNormalize has seen {normaliser.obs_rms.count:.0f} observations and the model "
                f"{model.num_timesteps}, so these may not be the statistics that it was trained with. {RESTORE}",
                stacklevel=4,
            )
    elif was_raw is False:
        raise InputError(
            "the model was trained on observations that a VecNormalize or another wrapper had changed, and "
            f"model.save stores no wrapper. {RESTORE}"
        )
    elif was_raw is None and normaliser is None:
        if had_one:
            raise InputError(
                f"the model was trained under a VecNormalize, which model.save does not store. {RESTORE} "
                f"{NO_STATISTICS}"
            )
        warnings.warn(
            f"a {type(model).__name__} that was given a new environment does not show whether it was trained under a "
            f"VecNormalize. If it was, this policy is wrong. {RESTORE} {NO_STATISTICS}",
            stacklevel=4,
        )


def _check_output(model: Any, network: Actor) -> None:
    sizes = np.repeat([0.1, 1.0, 3.0], 32)[:, None]  # in standard deviations
    draws = sizes * np.random.default_rng(0).normal(size=(len(sizes), network.sizes[0]))
    observations = (network.mean + network.spread * draws).astype(np.float32)
    normaliser = model.get_vec_normalize_env()
    given = observations if normaliser is None else normaliser.normalize_obs(observations)
    expected = model.predict(given, deterministic=True)[0]
    error = np.abs(network(observations) - expected).max()
    if not error <= TOLERANCE * np.abs(expected).max() + 1e-6:
        raise InputError(
            f"the model's {type(model.policy).__name__} does more than apply its layers: as arrays they differ from "
            f"model.predict by {error:.2g}. Train a plain MlpPolicy, or fly this one with from_flat(model)."
        )


# The actor of a Stable-Baselines3 policy as affine layers, each with its activation.

Layer = tuple[Array, Array, str]  # (inputs, outputs) weights, biases, activation


def actor_layers(policy: Any, inputs: int) -> list[Layer]:
    """From the observation to the deterministic action, rounded as a weights file stores them."""
    layers: list[Layer] = []
    weights, biases = identity = np.eye(inputs), np.zeros(inputs)  # what has been met since the last activation
    for module in _flattened(_actor(policy)):
        size = len(biases)
        if affine := _affine(module):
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
    return [(_rounded(weights), _rounded(biases), activation) for weights, biases, activation in layers]


def _actor(policy: Any) -> list[nn.Module]:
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


def _flattened(modules: Iterable[nn.Module]) -> Iterator[nn.Module]:
    for module in modules:
        yield from _flattened(module) if isinstance(module, nn.Sequential) else [module]


def _affine(module: Any) -> tuple[Array, Array] | None:
    """The weights and biases of a layer that is affine once training is over."""
    if isinstance(module, nn.Linear):
        return _array(module.weight).T, np.zeros(module.out_features) if module.bias is None else _array(module.bias)
    if type(module).__name__ == "BatchRenorm1d":  # CrossQ's, from sb3-contrib, which need not be installed
        scale, shift = (_array(module.scale), _array(module.bias)) if module.affine else (1.0, 0.0)
        gain = scale / np.sqrt(_array(module.ra_var) + module.eps)
        return np.diag(gain), shift - gain * _array(module.ra_mean)
    return None


def _array(tensor: Any) -> Array:
    return np.asarray(tensor.detach().cpu().numpy(), float)


def _rounded(values: Array) -> Array:
    return np.ascontiguousarray(values.astype(np.float32), float)


# A Stable-Baselines3 model for `from_flat`.


class Sb3Network:
    """The model's policy and the statistics of its `VecNormalize`, without the environments and the log files that
    could not be sent to a worker."""

    def __init__(self, model: Any, task: str) -> None:
        if task != "controller":
            raise InputError(f"the model is a {task}, and from_flat takes one that flies by itself. Use from_sb3.")
        check_spaces(model, task)
        check_statistics(model, task)
        self.__name__, self._policy, self._scaling = type(model).__name__, model.policy, None
        if (normaliser := model.get_vec_normalize_env()) is not None and normaliser.norm_obs:
            self._scaling = normaliser.obs_rms, normaliser.epsilon, normaliser.clip_obs

    @property
    def ffmpcc_identity(self) -> list[Any]:
        """What its actions depend on. The policy also holds an optimiser, and its last distribution of actions."""
        policy = self._policy
        return [type(policy), repr(policy), policy.squash_output, dict(policy.state_dict()), self._scaling]

    def predict(self, observation: Floats, state: Any, episode_start: Mask) -> Any:
        (inputs,) = self._policy.observation_space.shape
        observation = select_inputs(observation, inputs, "model")
        if self._scaling:
            statistics, epsilon, clip = self._scaling
            scaled = (observation - statistics.mean) / np.sqrt(statistics.var + epsilon)
            observation = scaled.clip(-clip, clip).astype(np.float32)
        return self._policy.predict(observation, state, episode_start, deterministic=True)
