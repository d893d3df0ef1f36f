"""A policy: a function, its parameters, its observation statistics and its first memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from liso_jax._jax.frozen import freeze, thaw
from liso_jax._jax.structs import PyTree, replace, struct
from liso_jax._problem.checks import is_concrete
from liso_jax.rl._gru import GRU
from liso_jax.rl._layers import conformed
from liso_jax.rl._mlp import MLP
from liso_jax.rl._trainable import is_float, with_floats

_CLIP = 10.0  # standard deviations; part of the file format


@struct
class Policy:
    """Maps one observation to an action: `policy(observation)`. It is a pytree.

    It comes from `train` or `load_policy`. One that has memory is called as
    `action, memory = policy(observation, memory)`, from `policy.memory` in each episode.

    Attributes:
        apply: The function `apply(params, observation)`, or `apply(params, observation, memory)`.
        params: Its parameters.
        observation_mean: A tree like the observation, or None without normalisation.
        observation_std: Likewise. `apply` sees `clip((observation - mean) / std, -10, 10)`.
        memory: That with which an episode starts, or None if the policy has none.
    """

    _apply: PyTree
    _params: PyTree
    observation_mean: PyTree = None
    observation_std: PyTree = None
    memory: PyTree = None
    _is_raw: Any = None  # where a trace cannot tell yet: whether to pass the statistics over

    @property
    def apply(self) -> Callable[..., Any]:
        return thaw(self._apply)

    @property
    def params(self) -> PyTree:
        return thaw(self._params)

    def __call__(self, observation: PyTree, memory: PyTree = None) -> Any:
        if self.memory is not None:
            return act(self, observation, self.memory if memory is None else memory)
        if memory is not None:
            raise TypeError("This policy has no memory. Call it as policy(observation).")
        return act(self, observation, None)[0]


def act(policy: Policy, observation: PyTree, memory: PyTree) -> tuple[Any, PyTree]:
    """The action and the next memory, which is None for a policy that has none."""
    if isinstance(policy.apply, MLP | GRU) and policy.apply.observation_space is not None:
        observation = conformed(observation, policy.apply.observation_space)
    observation = _normalized(policy, observation)
    if memory is None:
        return policy.apply(policy.params, observation), None
    outcome = policy.apply(policy.params, observation, memory)
    if not isinstance(outcome, tuple | list) or len(outcome) != 2:
        raise TypeError("A policy with memory must return (action, memory).")
    given, returned = (jax.tree.map(jnp.shape, each) for each in (memory, outcome[1]))
    if jax.tree.flatten(given) != jax.tree.flatten(returned):
        raise ValueError(
            f"The policy was given memory of shape {given}, and returned {returned}. "
            "It must return (action, memory), in that order."
        )
    return outcome[0], outcome[1]


def as_function(policy: Policy) -> Callable[..., tuple[Any, PyTree]]:
    """`act`, with the list of the floats that are trained in place of the policy."""

    def function(
        floats: list[jax.Array], observation: PyTree, memory: PyTree
    ) -> tuple[Any, PyTree]:
        return act(
            replace(policy, _params=with_floats(policy._params, floats)), observation, memory
        )

    return function


def make_policy(
    apply: Any, params: PyTree, mean: PyTree = None, std: PyTree = None, memory: PyTree = None
) -> Policy:
    if not callable(apply):
        raise TypeError(
            f"policy must be a function apply(params, observation), got {type(apply).__name__}. "
            "For a Flax model pass model.apply."
        )
    return Policy(freeze(apply), freeze(params), mean, std, check_memory(memory))


def check_memory(memory: PyTree) -> PyTree:
    try:
        return jax.tree.map(jnp.asarray, memory)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"memory must be an array or a pytree of arrays, got {memory!r}."
        ) from error


def check_policy(policy: Any) -> Policy:
    if not isinstance(policy, Policy):
        raise TypeError(
            f"policy must be an rl.Policy, such as train(...).policy; got {type(policy).__name__}."
        )
    return policy


def settled(policy: Policy) -> Policy:
    """Without the statistics that it passes over, once that is known."""
    if policy._is_raw is None or not is_concrete(policy._is_raw) or jnp.ndim(policy._is_raw):
        return policy
    if policy._is_raw:
        policy = replace(policy, observation_mean=None, observation_std=None)
    return replace(policy, _is_raw=None)


def _normalized(policy: Policy, observation: PyTree) -> PyTree:
    if policy.observation_mean is None:
        return observation
    means, stds = map(jax.tree.leaves, (policy.observation_mean, policy.observation_std))
    if isinstance(observation, list | tuple) and len(means) == 1 < len(observation):
        observation = jnp.asarray(observation)
    leaves, structure = jax.tree.flatten(observation)
    if len(leaves) != len(means):
        raise ValueError(f"An observation has {len(means)} arrays, got {len(leaves)}.")
    seen = list(map(_normalize, means, stds, leaves))
    if policy._is_raw is not None:
        seen = [jnp.where(policy._is_raw, *pair) for pair in zip(leaves, seen, strict=True)]
    return jax.tree.unflatten(structure, seen)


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
