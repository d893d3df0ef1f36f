"""Matrix products at full precision, sums that fuse, and a solver made of products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from liso_jax._math.weights import ratio


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b`, which by default would round to TF32 on a GPU and to bfloat16 on a TPU."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def diagonal(matrix: jax.Array) -> jax.Array:
    """Unlike `jnp.diagonal`, it leaves no branch in an exported program."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0).sum(0)


def column_squares(matrix: jax.Array) -> jax.Array:
    """Each column's sum of squares. Spelled out for few rows, it takes one pass."""
    if len(matrix) > 32:
        return (matrix * matrix).sum(0)
    return computed_once(sum((row * row for row in matrix[1:]), matrix[0] * matrix[0]))


def computed_once(x: jax.Array) -> jax.Array:
    """`x`. XLA repeats cheap work in each kernel that uses it, but never repeats a division."""
    if x.dtype == bool:
        return computed_once(x.astype(jnp.float32)) > 0
    return x / jnp.where(jnp.isnan(x), x, 1)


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
