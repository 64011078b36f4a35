"""The actor of a Stable-Baselines3 policy as affine layers, each with its activation."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from stable_baselines3.common.torch_layers import FlattenExtractor
from torch import nn

from ffmpcc_env import InputError
from ffmpcc_env.internal import Array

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
