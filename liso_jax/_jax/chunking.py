"""A `vmap` that a CPU takes a chunk at a time.

A chunk's arrays stay in the cache, and a loop in it waits only for the slowest of that chunk. An
accelerator needs the whole batch to be busy.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from liso_jax._jax.structs import PyTree


def in_chunks(function: Callable[[PyTree], PyTree], given: PyTree, size: int) -> PyTree:
    """`function(given)`. Under `vmap`, or several, a CPU takes at most `size` at once."""
    leaves, structure = jax.tree.flatten(given)

    def of_leaves(*leaves: Any) -> PyTree:
        return function(jax.tree.unflatten(structure, leaves))

    return _over(of_leaves, (), [False] * len(leaves), size)(*leaves)


def _over(
    function: Callable[..., Any], shape: tuple[int, ...], has_axes: list[bool], size: int
) -> Any:
    """`function` over leading axes of this `shape`, which the arguments that `has_axes` have."""
    count = math.prod(shape)

    @jax.custom_batching.custom_vmap
    def mapped(*leaves: Any) -> PyTree:
        if not shape:
            return function(*leaves)
        flat = [
            a.reshape(count, *a.shape[len(shape) :])
            for a, has in zip(leaves, has_axes, strict=True)
            if has
        ]

        def one(own: list[Any]) -> PyTree:
            parts = iter(own)
            return function(
                *(next(parts) if has else a for a, has in zip(leaves, has_axes, strict=True))
            )

        def chunked(flat: list[Any]) -> PyTree:
            """The last chunk overlaps the one before, so that all share a program."""
            steps, each = -(-count // size), jax.vmap(one)

            def step(index: jax.Array, found: PyTree) -> PyTree:
                start = jnp.minimum(index * size, count - size)
                new = each([jax.lax.dynamic_slice_in_dim(a, start, size) for a in flat])
                return jax.tree.map(
                    lambda a, b: jax.lax.dynamic_update_slice_in_dim(a, b, start, 0), found, new
                )

            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(each, flat))
            return jax.lax.fori_loop(0, steps, step, blank)

        if count <= size or jax.default_backend() != "cpu":
            found = jax.vmap(one)(flat)
        else:
            found = jax.lax.platform_dependent(flat, cpu=chunked, default=jax.vmap(one))
        return jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]), found)

    @mapped.def_vmap
    def with_another_axis(
        length: int, is_batched: list[bool], *leaves: Any
    ) -> tuple[PyTree, PyTree]:
        if any(not jax.typeof(a).sharding.mesh.empty for a in leaves):  # each device has its share
            found = jax.vmap(mapped.fun, [0 if flag else None for flag in is_batched])(*leaves)
            return found, jax.tree.map(lambda _: True, found)

        def widened(leaf: Any, is_new: bool, has: bool) -> Any:
            if is_new and not has:
                rest = leaf.shape[1:]
                leaf = leaf.reshape(length, *[1] * len(shape), *rest)
                return jnp.broadcast_to(leaf, (length, *shape, *rest))
            return jnp.broadcast_to(leaf, (length, *leaf.shape)) if has and not is_new else leaf

        flags = [new or has for new, has in zip(is_batched, has_axes, strict=True)]
        found = _over(function, (length, *shape), flags, size)(
            *map(widened, leaves, is_batched, has_axes)
        )
        return found, jax.tree.map(lambda _: True, found)

    return mapped
