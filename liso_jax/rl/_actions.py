"""Checking that a policy's actions are ones that the environment takes."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from liso_jax.rl._environment import Continuous, Discrete, Environment
from liso_jax.rl._gru import GRU
from liso_jax.rl._mlp import MLP
from liso_jax.rl._policy import Policy


def check_choices(env: Environment, policy: Policy) -> None:
    """Refuses a policy that chooses among other actions than the environment has."""
    space = getattr(env, "action_space", None)
    own = policy.apply.action_space if isinstance(policy.apply, MLP | GRU) else None
    if isinstance(space, Continuous) and isinstance(own, Discrete):
        raise ValueError(
            f"The policy chooses among {own.size} actions, but the environment takes floats of "
            f"shape {space.shape}."
        )
    if isinstance(space, Discrete) and isinstance(own, Discrete) and own.size > space.size:
        raise ValueError(
            f"The policy chooses among {own.size} actions, but the environment has {space.size}."
        )


def is_allowed(env: Environment, action: Any) -> Any:
    """False for an integer that names no action: environments take it, and do something else."""
    space = getattr(env, "action_space", None)
    return (action >= 0) & (action < space.size) if isinstance(space, Discrete) else True


def check_action(env: Environment, action: Any) -> Any:
    """The action as the environment takes it. Broadcasting would hide a wrong shape."""
    space = getattr(env, "action_space", None)
    if isinstance(space, Discrete):
        action = jnp.asarray(action)
        if action.size != 1 or jnp.issubdtype(action.dtype, jnp.floating):
            raise ValueError(
                f"The environment takes one integer below {space.size}, but the policy returned "
                f"{action.dtype}{list(action.shape)}. For logits, return jnp.argmax(logits)."
            )
        return action.reshape(()).astype(int)
    if isinstance(space, Continuous):
        action = jnp.asarray(action)
        if action.size != np.prod(space.shape):
            raise ValueError(
                f"The environment takes actions of shape {space.shape}, but the policy returned "
                f"shape {action.shape}."
            )
        return action.reshape(space.shape)
    return action
