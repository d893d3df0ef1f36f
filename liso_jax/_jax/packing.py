"""A pytree as a few arrays: each array that a compiled call returns costs microseconds."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from liso_jax._jax.structs import PyTree, static, struct


@struct
class Packed:
    """The leaves of each dtype, end to end."""

    rows: tuple[Any, ...]
    treedef: Any = static()
    places: tuple[tuple[int, int, tuple[int, ...]], ...] = static()  # row, start, shape

    def unpack(self) -> PyTree:
        return self.treedef.unflatten(
            self.rows[row][start : start + math.prod(shape)].reshape(shape)[()]
            for row, start, shape in self.places
        )


def pack(tree: PyTree) -> Packed:
    leaves, treedef = jax.tree.flatten(tree)
    rows: dict[Any, list[jax.Array]] = {}
    places = []
    for leaf in map(jnp.asarray, leaves):
        row = rows.setdefault(leaf.dtype, [])
        places.append((list(rows).index(leaf.dtype), sum(map(len, row)), leaf.shape))
        row.append(leaf.ravel())
    return Packed(tuple(map(jnp.concatenate, rows.values())), treedef, tuple(places))
