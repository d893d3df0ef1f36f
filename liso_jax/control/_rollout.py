"""The cost of one plan, by the user's model."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from liso_jax._pytrees.structs import PyTree


def total_cost(
    step: Callable[..., PyTree],
    cost: Callable[[PyTree, PyTree], Any],
    terminal_cost: Callable[[PyTree], Any] | None,
    state: PyTree,
    actions: PyTree,
    *keys: jax.Array,
) -> jax.Array:
    """`actions`, and the keys of a stochastic `step`, have a leading axis of time."""
    # A physics engine is slow to trace, and `jit` traces it once. The new function object keeps
    # JAX from reusing another planner's trace, made before the model changed.
    step = jax.jit(functools.partial(step))

    def advance(carry: Any, inputs: Any) -> tuple[Any, None]:
        state, total = carry
        return (step(state, *inputs), total + _scalar("cost", cost(state, inputs[0]))), None

    first = jax.tree.map(lambda leaf: leaf[0], (actions, *keys))
    state = _settle(step, state, first)
    zero = jnp.zeros_like(jax.eval_shape(lambda: _scalar("cost", cost(state, first[0]))))
    state, total = jax.lax.scan(advance, (state, zero), (actions, *keys))[0]
    return total + (0 if terminal_cost is None else _scalar("terminal_cost", terminal_cost(state)))


def _settle(step: Callable[..., PyTree], state: PyTree, inputs: Any) -> PyTree:
    """`state` in the dtypes that stepping leads to: `(0, 0)` becomes floats, one leaf a step."""
    for _ in jax.tree.leaves(state):
        later = jax.eval_shape(step, state, *inputs)
        before, after = (jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (state, later))
        if jax.tree.flatten(before) != jax.tree.flatten(after):
            raise ValueError(
                "step must return only the next state, with the structure and shapes of the one "
                f"that it takes. It took {before} and returned {after}."
            )
        changes = jax.tree.map(lambda old, new: old.dtype != new.dtype, state, later)
        if not any(jax.tree.leaves(changes)):
            break
        state = jax.tree.map(lambda c, a, b: a.astype(b.dtype) if c else a, changes, state, later)
    return state


def _scalar(name: str, value: Any) -> jax.Array:
    if not jax.tree_util.all_leaves([value]) or jnp.size(value) != 1:
        raise ValueError(
            f"{name} must return one number, got shape {jax.tree.map(jnp.shape, value)}."
        )
    value = jnp.reshape(value, ())
    return value.astype(jnp.promote_types(value.dtype, jnp.float32))
