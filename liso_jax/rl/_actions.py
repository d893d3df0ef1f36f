"""Checking that a policy's actions are ones that the environment takes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import PyTree
from liso_jax.rl._environment import Continuous, Discrete, Environment
from liso_jax.rl._gru import GRU
from liso_jax.rl._mlp import MLP
from liso_jax.rl._policy import Policy

_KEEP_THE_VALUE = ("broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze")


def check_choices(env: Environment, policy: Policy, observation: PyTree) -> None:
    """Refuses a policy that chooses among other actions than the environment has."""
    space = getattr(env, "action_space", None)
    own = policy.apply.action_space if isinstance(policy.apply, MLP | GRU) else None
    if isinstance(space, Continuous) and isinstance(own, Discrete):
        raise ValueError(
            f"The policy chooses among {own.size} actions, but the environment takes floats of "
            f"shape {space.shape}."
        )
    if isinstance(space, Discrete):
        program = jax.make_jaxpr(policy.__call__)(observation).jaxpr
        count = _count_choices(program, 0) if program.outvars else 0
        if count > space.size:
            raise ValueError(
                f"The policy chooses among {count} actions, but the environment has {space.size}."
            )


def _count_choices(program: Any, output: int) -> int:
    """The length of the `argmax` or `argmin` that gives an output, or 0 if none does."""
    value = program.outvars[output]
    for step in reversed(program.eqns):
        places = [index for index, result in enumerate(step.outvars) if result is value]
        if not places:
            continue
        if step.primitive.name in ("argmax", "argmin"):
            return step.invars[0].aval.shape[step.params["axes"][0]]
        if step.primitive.name == "jit":
            inner = step.params["jaxpr"]
            return _count_choices(getattr(inner, "jaxpr", inner), places[0])
        if step.primitive.name not in _KEEP_THE_VALUE:
            break
        value = step.invars[0]
    return 0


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
