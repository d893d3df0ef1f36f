"""The costs of plans, by the user's model."""

from collections.abc import Callable
from typing import Any, NamedTuple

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

    def advance(state: PyTree, inputs: Any) -> tuple[PyTree, jax.Array]:
        return step(state, *inputs), _scalar("cost", cost(state, inputs[0]))

    first = jax.tree.map(lambda leaf: leaf[0], (actions, *keys))
    state, costs = jax.lax.scan(advance, _settle(step, state, first), (actions, *keys))
    if terminal_cost is None:
        return costs
    return jnp.append(costs, _scalar("terminal_cost", terminal_cost(state)))


class Floors(NamedTuple):
    """Each step's least cost over a batch of plans.

    What no plan can avoid must not hide their differences, as a large penalty would by rounding.
    The first steps are left out for as long as every plan fails them, unless that is to the end.
    """

    least: jax.Array  # of all, which tells what marks a failure
    by_step: jax.Array
    counts: jax.Array

    @classmethod
    def of(cls, costs: jax.Array) -> "Floors":
        """From costs of shape `(steps, plans)`."""
        floors = weights.least(costs)
        floors = weights.usable(floors, least := floors.min())
        return cls(least, floors, jnp.arange(len(costs)) >= jnp.isfinite(floors).argmax())

    @property
    def total(self) -> jax.Array:
        return jnp.where(self.counts, self.by_step, 0).sum()

    def excess(self, costs: jax.Array) -> jax.Array:
        """Each plan's sum less `total`, or inf if it failed."""
        above = weights.usable(costs, self.least) - self.by_step[:, None]
        above = jnp.where(above > -jnp.inf, above, jnp.inf)  # at a step that the batch failed
        return jnp.where(self.counts[:, None], above, 0).sum(0)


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
