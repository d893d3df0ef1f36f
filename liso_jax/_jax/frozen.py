"""Passing trees through `jit` though they hold functions, strings and sizes."""

from typing import Any

import jax
import numpy as np

from liso_jax._jax.structs import PyTree


@jax.tree_util.register_static
class Fixed:
    """A static value: compared by value if it is hashable, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self._key == other._key


def freeze(tree: PyTree) -> PyTree:
    """`tree` with arrays and floats as its only leaves. The rest becomes static."""

    def fix(leaf: Any) -> Any:
        numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OSUMm"
        is_array = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.Ref)
        return leaf if numeric or is_array or isinstance(leaf, float) else Fixed(leaf)

    return jax.tree.map(fix, tree)


def thaw(tree: PyTree) -> PyTree:
    """Undoes `freeze`."""

    def is_fixed(node: Any) -> bool:
        return isinstance(node, Fixed)

    return jax.tree.map(lambda leaf: leaf.value if is_fixed(leaf) else leaf, tree, is_leaf=is_fixed)
