"""Small least-squares problems from their Gram matrix, in products and sums alone.

A solver's call takes the problems of a `vmap` in turn on a CPU, and cannot enter a CUDA graph. The
normal equations lose half the digits, which a forward difference has lost already.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from liso_jax._math.linalg import matmul

_FEW = 10
F = TypeVar("F", bound=Callable[..., Any])


def batch_last(function: F) -> F:
    """Under `vmap`, `function` gets the batch as the last axis of each array, which vectorises."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def over_batch(size: int, is_batched: Any, *arrays: Array) -> Any:
        found = wrapped(
            *(
                jnp.moveaxis(array if flag else jax.lax.broadcast(array, (size,)), 0, -1)
                for array, flag in zip(arrays, is_batched, strict=True)
            )
        )
        found = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), found)
        return found, jax.tree.map(lambda _: True, found)

    return cast(F, functools.wraps(function)(wrapped))


def gram(rows: Float[Array, "n m"]) -> Float[Array, "n n"]:
    return matmul(rows, rows.T)


def product(a: Float[Array, "n k"], b: Float[Array, "k p"]) -> Float[Array, "n p"]:
    """`a @ b`. For a few terms a sum is quicker than a library's call, and it fuses."""
    return (a[:, :, None] * b).sum(1) if len(b) <= _FEW else matmul(a, b)


def eliminate(
    matrix: Float[Array, "n n ..."], least: Float[Array, "k ..."]
) -> tuple[Float[Array, "n n ..."], Float[Array, "n ..."]]:
    """Gram-Schmidt on a Gram matrix: an upper triangle T of unit diagonal, and diag(T' matrix T).

    Each of the first k vectors is taken out of the later ones, unless its pivot is at most `least`.
    So T's last column solves the least-squares problem for the last vector.
    """
    index = np.arange(len(matrix)).reshape(-1, *[1] * (matrix.ndim - 2))
    at = functools.partial(
        jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
    )

    def take_out(k: Array, table: Array) -> Array:
        row, column = at(table, k, 0), at(table, k, 1)
        pivot = at(row, k, 0)
        shares = jnp.where((index > k) & (pivot > at(least, k, 0)), row / pivot, 0)
        is_spent = (index == k)[:, None] & (index > k)
        return jnp.where(is_spent, -shares, table - column[:, None] * shares)

    table = jax.lax.fori_loop(0, len(least), take_out, matrix)
    is_diagonal = index[:, None] == index
    turn = jnp.where(index[:, None] < index, table, is_diagonal.astype(table.dtype))
    return turn, jnp.where(is_diagonal, table, 0).sum(0)
