"""A policy: a function, its parameters and its observation statistics."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from liso_jax._pytrees.frozen import freeze, thaw
from liso_jax._pytrees.structs import PyTree, struct
from liso_jax.rl._trainable import is_float

_CLIP = 10.0  # standard deviations; part of version 1 of the file format


@struct
class Policy:
    """Maps one observation to an action: `policy(observation)`. It is a pytree.

    It comes from `train` or `load_policy`.

    Attributes:
        apply: The function `apply(params, observation)`.
        params: Its parameters.
        observation_mean: A tree like the observation, or None without normalisation.
        observation_std: Likewise. `apply` sees `clip((observation - mean) / std, -10, 10)`.
    """

    _apply: PyTree
    _params: PyTree
    observation_mean: PyTree = None
    observation_std: PyTree = None

    @property
    def apply(self) -> Callable[[PyTree, PyTree], Any]:
        return thaw(self._apply)

    @property
    def params(self) -> PyTree:
        return thaw(self._params)

    def __call__(self, observation: PyTree) -> Any:
        if self.observation_mean is not None:
            means, stds = map(jax.tree.leaves, (self.observation_mean, self.observation_std))
            if isinstance(observation, list | tuple) and len(means) == 1 < len(observation):
                observation = jnp.asarray(observation)
            leaves, structure = jax.tree.flatten(observation)
            if len(leaves) != len(means):
                raise ValueError(f"An observation has {len(means)} arrays, got {len(leaves)}.")
            observation = jax.tree.unflatten(structure, map(_normalize, means, stds, leaves))
        return self.apply(self.params, observation)


def make_policy(apply: Any, params: PyTree, mean: PyTree = None, std: PyTree = None) -> Policy:
    if not callable(apply):
        raise TypeError(
            f"policy must be a function apply(params, observation), got {type(apply).__name__}. "
            "For a Flax model pass model.apply."
        )
    return Policy(freeze(apply), freeze(params), mean, std)


def check_policy(policy: Any) -> Policy:
    if not isinstance(policy, Policy):
        raise TypeError(
            f"policy must be an rl.Policy, such as train(...).policy; got {type(policy).__name__}."
        )
    return policy


def _normalize(mean: jax.Array, std: jax.Array, observation: Any) -> jax.Array:
    observation = jnp.asarray(observation)
    if observation.shape != mean.shape:
        raise ValueError(
            f"The policy takes one observation of shape {mean.shape}, got {observation.shape}. "
            "For a batch of observations or of policies, use jax.vmap."
        )
    if not is_float(observation):  # it may be an index
        return observation
    return jnp.clip((observation - mean) / std, -_CLIP, _CLIP).astype(observation.dtype)
