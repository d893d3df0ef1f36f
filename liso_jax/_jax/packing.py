"""A pytree as a few arrays: each array that a compiled call returns costs microseconds."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from liso_jax._jax.structs import PyTree, static, struct

_SMALL, _SHORT = 4096, 256  # entries, and those along one axis: a longer one holds data
_HALF = 16  # bits of an integer, which a float holds exactly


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
    """A loop's carry, with a copy of its small leaves in one array of floats for an accelerator.

    There each array that a step leaves behind costs a launch or two, and a CPU is slow to join
    them. Each device reads one copy, and its compiler drops the other.
    """

    leaves: list[jax.Array]
    small: Packed
    treedef: Any = static()
    places: tuple[int, ...] = static()  # of the leaves that are packed

    @classmethod
    def of(cls, tree: PyTree, is_wanted: PyTree) -> "Bundle":
        """`is_wanted` has a flag for each leaf."""
        (leaves, treedef), flags = jax.tree.flatten(tree), jax.tree.leaves(is_wanted)
        places = tuple(k for k, leaf in enumerate(leaves) if flags[k] and is_small(leaf))
        return cls(leaves, pack([_as_floats(leaves[k]) for k in places]), treedef, places)

    @property
    def tree(self) -> PyTree:
        def unpacked(own: list[jax.Array], small: Packed) -> list[jax.Array]:
            return list(map(_from_floats, small.unpack(), own))

        own = [self.leaves[k] for k in self.places]
        own = jax.lax.platform_dependent(own, self.small, cpu=lambda own, _: own, default=unpacked)
        read = dict(zip(self.places, own, strict=True))
        return self.treedef.unflatten(read.get(k, leaf) for k, leaf in enumerate(self.leaves))


def is_small(leaf: jax.Array) -> bool:
    is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return 0 < leaf.size <= _SMALL and max(leaf.shape, default=1) <= _SHORT and not is_key


def _as_floats(leaf: jax.Array) -> jax.Array:
    if leaf.dtype == jnp.int32:
        return jnp.stack([leaf >> _HALF, leaf & (2**_HALF - 1)]).astype(jnp.float32)
    return leaf.astype(jnp.float32) if leaf.dtype == bool else leaf


def _from_floats(floats: jax.Array, like: jax.Array) -> jax.Array:
    parts = floats.astype(like.dtype)
    return parts[0] << _HALF | parts[1] if like.dtype == jnp.int32 else parts
