"""A pytree as a few arrays: each array that a compiled call returns costs microseconds."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from liso_jax._jax.structs import PyTree, static, struct

_SMALL = 256  # entries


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


@struct
class Bundle:
    """A loop's carry, with a packed copy of its small leaves for an accelerator.

    There each array that a step leaves behind costs a launch, and a CPU is slow to join them. Each
    device reads one copy, and its compiler drops the other.
    """

    leaves: list[jax.Array]
    small: Packed
    treedef: Any = static()

    @classmethod
    def of(cls, tree: PyTree) -> "Bundle":
        leaves, treedef = jax.tree.flatten(tree)
        small = [a.astype(jnp.int32) if a.dtype == bool else a for a in leaves if _is_small(a)]
        return cls(leaves, pack(small), treedef)

    @property
    def tree(self) -> PyTree:
        own = [leaf for leaf in self.leaves if _is_small(leaf)]

        def unpacked(own: list[jax.Array], small: Packed) -> list[jax.Array]:
            return [new.astype(old.dtype) for new, old in zip(small.unpack(), own, strict=True)]

        read = iter(
            jax.lax.platform_dependent(own, self.small, cpu=lambda own, _: own, default=unpacked)
        )
        return self.treedef.unflatten(next(read) if _is_small(a) else a for a in self.leaves)


def _is_small(leaf: jax.Array) -> bool:
    is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return 0 < leaf.size <= _SMALL and not is_key
