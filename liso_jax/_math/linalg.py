"""Matrix products at full precision, sums that fuse, and a solver made of products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from liso_jax._math.weights import ratio

_SMALL = 2**15  # multiplications
_FEW, _SHORT = 10_000, 16  # or else results, each a sum of so few terms


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b`, which by default would round to TF32 on a GPU and to bfloat16 on a TPU."""
    if not a.ndim == b.ndim == 2:
        return _product(a, b)
    results = len(a) * b.shape[1]
    is_small = results <= _FEW and (len(b) <= _SHORT or results * len(b) <= _SMALL)
    return _small_product(a, b) if is_small else _product(a, b)


def _product(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


@jax.jit
def _small_product(a: jax.Array, b: jax.Array) -> jax.Array:
    """On an accelerator a sum, which shares a launch with its neighbours."""
    return jax.lax.platform_dependent(
        a, b, cpu=_product, default=lambda a, b: (a[:, :, None] * b).sum(1)
    )


def diagonal(matrix: jax.Array) -> jax.Array:
    """Unlike `jnp.diagonal`, it leaves no branch in an exported program."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0).sum(0)


def column_squares(matrix: jax.Array) -> jax.Array:
    """Each column's sum of squares. Spelled out for few rows, it takes a CPU one pass."""

    def summed(matrix: jax.Array) -> jax.Array:
        return (matrix * matrix).sum(0)

    def spelled_out(matrix: jax.Array) -> jax.Array:
        return computed_once(sum((row * row for row in matrix[1:]), matrix[0] * matrix[0]))

    if len(matrix) > 32:
        return summed(matrix)
    return jax.lax.platform_dependent(matrix, cpu=spelled_out, default=summed)


def computed_once(x: jax.Array) -> jax.Array:
    """`x`. XLA repeats cheap work in each kernel that uses it, but never repeats a division."""
    if x.dtype == bool:
        return computed_once(x.astype(jnp.float32)) > 0
    return x / jnp.where(jnp.isnan(x), x, 1)


def bordered_cholesky(gram: jax.Array, ridge: jax.Array, count: int) -> jax.Array:
    """For `gram = [[A, B], [any, any]]`, where A has `count` rows: `[[L, 0], [C', huge]]`.

    L is the Cholesky factor of A with `ridge` added to its diagonal, and C is `L^-1 B`. So one
    solver call does the work of two.
    """
    ridge = jnp.where(np.arange(len(gram)) < count, ridge, 1e30)
    gram += jnp.where(jnp.eye(len(gram), dtype=bool), ridge, 0)
    return jax.lax.linalg.cholesky(gram.T, symmetrize_input=False)  # LAPACK's order, with no copy


def back_substituted(factor: jax.Array, columns: jax.Array) -> jax.Array:
    """`L'^-1 columns`, for the L in a bordered factor."""
    padded = jnp.pad(columns, [(0, len(factor) - len(columns))] + [(0, 0)] * (columns.ndim - 1))
    return solve_triangular(factor, padded, lower=True, trans=1)[: len(columns)]


def conjugate_gradients(
    apply: Callable[[jax.Array], jax.Array], target: jax.Array, axis: int | None, iterations: int
) -> jax.Array:
    """Nears the x with `apply(x) == target`. Each system lies along `axis`.

    Unlike JAX's own, it runs a fixed number of times, so an accelerator never waits for the host.
    """

    def iterate(carry: tuple[jax.Array, ...], _: None) -> tuple[tuple[jax.Array, ...], None]:
        x, residual, direction, size = carry
        image = apply(direction)
        length = ratio(size, (direction * image).sum(axis))
        residual -= length * image
        new_size = (residual * residual).sum(axis)
        turned = residual + ratio(new_size, size) * direction
        return (x + length * direction, residual, turned, new_size), None

    first: tuple[jax.Array, ...] = (0 * target, target, target, (target * target).sum(axis))
    return jax.lax.scan(iterate, first, length=iterations)[0][0]
