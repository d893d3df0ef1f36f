"""Checking that a policy's actions are ones that the environment takes."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from liso_jax.rl._gru import GRU
from liso_jax.rl._mlp import MLP
from liso_jax.rl._policy import Policy
from liso_jax.rl._spaces import (
    Continuous,
    Discrete,
    MultiDiscrete,
    as_space,
    leaves_of,
    map_leaves,
    sizes_of,
)


def check_choices(env: Any, policy: Policy) -> None:
    """Refuses a policy that chooses among other actions than the environment has."""
    space = _space_of(env)
    own: Any = policy.apply.action_space if isinstance(policy.apply, MLP | GRU) else None
    if isinstance(space, Continuous) and isinstance(own, Discrete):
        raise ValueError(
            f"The policy chooses among {own.size} actions, but the environment takes floats of "
            f"shape {space.shape}."
        )
    is_choice = isinstance(own, Discrete | MultiDiscrete) and type(own) is type(space)
    if is_choice and (sizes_of(own) > sizes_of(space)).any():
        raise ValueError(
            f"The policy chooses among {sizes_of(own)} actions, but the environment has "
            f"{sizes_of(space)}."
        )


def is_allowed(env: Any, action: Any) -> Any:
    """False for an integer that names no action: environments take it, and do something else."""
    allowed: Any = True
    for space, own in leaves_of(_space_of(env), action):
        if isinstance(space, Discrete | MultiDiscrete):
            place = own - np.asarray(space.start)
            allowed &= ((place >= 0) & (place < sizes_of(space))).all()
    return allowed


def check_action(env: Any, action: Any) -> Any:
    """The action as the environment takes it. Broadcasting would hide a wrong shape."""
    return map_leaves(_checked, _space_of(env), action)


def _space_of(env: Any) -> Any:
    return as_space(getattr(env, "action_space", None))


def _checked(space: Any, action: Any) -> Any:
    if space is None:
        return action
    action = jnp.asarray(action)
    if isinstance(space, Continuous):
        if action.size != np.prod(space.shape):
            raise ValueError(
                f"The environment takes actions of shape {space.shape}, but the policy returned "
                f"shape {action.shape}."
            )
        return action.reshape(space.shape)
    sizes = sizes_of(space)
    if action.size != sizes.size or jnp.issubdtype(action.dtype, jnp.floating):
        raise ValueError(
            f"The environment takes {'integers' if sizes.ndim else 'one integer'} below "
            f"{sizes + space.start}, but the policy returned {action.dtype}{list(action.shape)}. "
            "For logits, return jnp.argmax(logits)."
        )
    return action.reshape(sizes.shape).astype(int)
