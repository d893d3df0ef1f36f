"""The costs of plans, by the user's model."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from liso_jax._jax.structs import PyTree
from liso_jax._math import weights


def step_costs(
    step: Callable[..., PyTree],
    cost: Callable[[PyTree, PyTree], Any],
    terminal_cost: Callable[[PyTree], Any] | None,
    state: PyTree,
    actions: PyTree,
    *keys: jax.Array,
) -> jax.Array:
    """One plan's cost at each step, then any terminal cost.

    `actions`, and the keys of a stochastic `step`, have a leading axis of time.
    """
    # A physics engine is slow to trace, and `jit` traces it once. The new function object keeps
    # JAX from reusing another planner's trace, made before the model changed.
    step = jax.jit(functools.partial(step))

    def advance(state: PyTree, inputs: Any) -> tuple[PyTree, jax.Array]:
        return step(state, *inputs), _scalar("cost", cost(state, inputs[0]))

    first = jax.tree.map(lambda leaf: leaf[0], (actions, *keys))
    state, costs = jax.lax.scan(advance, _settle(step, state, first), (actions, *keys))
    if terminal_cost is None:
        return costs
    return jnp.append(costs, _scalar("terminal_cost", terminal_cost(state)))


def totals(costs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """From costs of shape `(steps, plans)`: each plan's sum less a shared part, and that part.

    What no plan can avoid must not hide their differences, as a large penalty would by rounding.
    The first steps are left out for as long as every plan fails them, unless that is to the end.
    """
    costs = weights.usable(costs, weights.least(costs.ravel()))
    floors = costs.min(1)
    counts = jnp.arange(len(costs)) >= jnp.isfinite(floors).argmax()
    shared = jnp.where(counts, floors, 0).sum()
    own = jnp.where(counts[:, None], costs - floors[:, None], 0).sum(0)
    is_sound = jnp.isfinite(shared)
    return jnp.where(is_sound, own, jnp.inf), jnp.where(is_sound, shared, 0)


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
