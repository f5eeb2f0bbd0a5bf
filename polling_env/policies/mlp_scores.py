"""The action scores of a stock stable-baselines3 "MlpPolicy", computed with NumPy.

An evaluation asks a model about a few states at a time, some hundred thousand times. On such small
batches `predict` spends nearly all its time on checks and on building a distribution.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

_POLICIES = (
    "stable_baselines3.common.policies.ActorCriticPolicy",
    "sb3_contrib.common.maskable.policies.MaskableActorCriticPolicy",
)
_FLATTEN = "stable_baselines3.common.torch_layers.FlattenExtractor"
_MLP = "stable_baselines3.common.torch_layers.MlpExtractor"
_LINEAR = "torch.nn.modules.linear.Linear"
_ACTIVATIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "torch.nn.modules.activation.Tanh": np.tanh,
    "torch.nn.modules.activation.ReLU": lambda inputs: np.maximum(inputs, 0),
}


def mlp_layers(policy: Any) -> list[Any] | None:
    """The torch modules from observations to scores, or None if any part is a user's own."""
    if _class_of(policy) not in _POLICIES or any(map(_is_altered, policy.modules())):
        return None
    is_plain = (
        _class_of(policy.pi_features_extractor) == _FLATTEN
        and _class_of(policy.mlp_extractor) == _MLP
        and isinstance(policy.action_space, spaces.Discrete)
        and isinstance(policy.observation_space, spaces.Box)
        and len(policy.observation_space.shape) == 1
        and policy.device.type == "cpu"
    )
    if not is_plain:
        return None
    layers = [*policy.mlp_extractor.policy_net, policy.action_net]
    return layers if all(_class_of(one) in (_LINEAR, *_ACTIVATIONS) for one in layers) else None


def mlp_scores(layers: list[Any], observations: np.ndarray) -> np.ndarray:
    """A row of scores for each observation. The model's choice is the action with the highest."""
    outputs = np.asarray(observations, np.float32)
    for layer in layers:
        if activation := _ACTIVATIONS.get(_class_of(layer)):
            outputs = activation(outputs)
            continue
        outputs = outputs @ layer.weight.detach().numpy().T
        if (bias := layer.bias) is not None:
            outputs += bias.detach().numpy()
    return outputs


def _is_altered(module: Any) -> bool:
    """Whether a torch module has been given hooks, or methods in place of its own."""
    own = vars(module)
    has_hooks = own.get("_forward_hooks") or own.get("_forward_pre_hooks")
    return bool(has_hooks) or any(map(inspect.isroutine, own.values()))


def _class_of(thing: Any) -> str:
    return f"{type(thing).__module__}.{type(thing).__qualname__}"
