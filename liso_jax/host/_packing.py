"""A pytree as a few arrays: each array that a compiled call returns costs microseconds."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from liso_jax._jax.structs import PyTree, static, struct


@struct
class Packed:
    """The leaves of each dtype, end to end."""

    rows: tuple[jax.Array, ...]
    treedef: Any = static()
    places: tuple[tuple[int, int, tuple[int, ...]], ...] = static()  # row, start, shape

    def is_like(self, other: "Packed") -> bool:
        """Whether both hold the same structure, shapes and dtypes."""
        ours, theirs = (
            (each.treedef, each.places, [row.dtype for row in each.rows]) for each in (self, other)
        )
        return ours == theirs

    def unpack(self) -> PyTree:
        return self.treedef.unflatten(
            self.rows[row][start : start + math.prod(shape)].reshape(shape)
            for row, start, shape in self.places
        )


def pack(tree: PyTree, xp: Any = jnp) -> Packed:
    leaves, treedef = jax.tree.flatten(tree)
    rows: dict[Any, list[jax.Array]] = {}
    places = []
    for leaf in map(xp.asarray, leaves):
        row = rows.setdefault(leaf.dtype, [])
        places.append((list(rows).index(leaf.dtype), sum(map(len, row)), leaf.shape))
        row.append(leaf.ravel())
    return Packed(tuple(map(xp.concatenate, rows.values())), treedef, tuple(places))
