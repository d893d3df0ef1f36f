"""The leaves of a model that are trained: its floats, but for the state that Flax keeps there."""

import sys
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from liso_jax._jax.structs import PyTree
from liso_jax._problem.layout import Layout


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


def is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance` without the import: no instance exists of a class that was never loaded."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def holding_state(apply: Any, floats: PyTree, fixed: PyTree) -> PyTree:
    """`fixed`, and where that is silent, true for what Flax does not count as a parameter."""
    owner = getattr(getattr(apply, "func", apply), "__self__", None)  # through a `partial`
    names: set[str] = set()
    if isinstance(floats, Mapping) and "params" in floats:
        is_linen = is_instance(owner, "flax.linen", "Module")
        names = set(floats) - {"params"} if is_linen else {"batch_stats"}

    def flags(path: Any, node: Any) -> PyTree:
        is_state = bool(path) and getattr(path[0], "key", None) in names
        is_state |= is_instance(node, "flax.nnx", "BatchStat")
        return jax.tree.map(lambda _: is_state, node)

    held = jax.tree.map_with_path(
        flags, floats, is_leaf=lambda node: is_instance(node, "flax.nnx", "Variable")
    )
    return Layout.of(floats).filled("fixed", fixed, held) if any(jax.tree.leaves(held)) else fixed
