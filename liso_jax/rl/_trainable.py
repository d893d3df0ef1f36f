"""The leaves of a model that are trained: its floats."""

from typing import Any

import jax
import jax.numpy as jnp

from liso_jax._jax.structs import PyTree


def is_float(leaf: Any) -> bool:
    dtype = getattr(leaf, "dtype", None)
    return isinstance(leaf, float) or (dtype is not None and jnp.issubdtype(dtype, jnp.floating))


def floats_of(tree: PyTree) -> PyTree:
    """`tree` with None in place of each leaf that is not trained."""
    return jax.tree.map(lambda leaf: leaf if is_float(leaf) else None, tree)


def with_floats(tree: PyTree, floats: PyTree) -> PyTree:
    """`tree` with its float leaves taken from `floats`, in order."""
    supply = iter(jax.tree.leaves(floats))
    return jax.tree.map(lambda leaf: next(supply) if is_float(leaf) else leaf, tree)
