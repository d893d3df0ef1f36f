"""The step that minimizes |r + J s| inside a ball."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math.gram import batch_last, eliminate
from liso_jax._math.weights import ratio


class Step(NamedTuple):
    offset: Float[Array, " d"]
    promise: Scalar  # the gain of the step without damping
    is_regular: Bool[Array, ""]  # whether J's columns that are not zero are independent


def damped_step(gram: Float[Array, "d+1 d+1"], radius: Scalar, iterations: int) -> Step:
    """-(J'J + damping I)^-1 J'r, with about the least damping that keeps it within `radius`.

    `gram` is that of J's columns and then r. The step is also the mean of exp(-alpha |r + J s|²)
    times a normal density of s: a Laplace average.
    """
    return _solver(iterations)(gram, radius)


@functools.cache
def _solver(iterations: int) -> Callable[[Array, Array], Step]:
    def solve(gram: Array, radius: Array) -> Step:
        dim, eps = len(gram) - 1, jnp.finfo(gram.dtype).eps
        is_diagonal = np.eye(dim + 1, dtype=bool).reshape(dim + 1, dim + 1, *[1] * radius.ndim)
        rounding = 2 * eps * jnp.where(is_diagonal, gram, 0).sum(0)

        def improved(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            """Newton's method on 1 / |s| = 1 / radius, which is nearly linear in the damping."""
            damping, _, promise, is_regular = carry
            axes, pivots = eliminate(gram + is_diagonal * (damping + 2 * rounding), rounding[:dim])
            step = axes[:dim, dim]
            length = (step**2).sum(0) ** 0.5
            along = (axes[:dim, :dim] * ratio(step, length)[:, None]).sum(0)
            slope = jnp.where(pivots[:dim] > rounding[:dim], along**2 / pivots[:dim], 0).sum(0)
            promise = jnp.where(turn == 0, -(step * gram[:dim, dim]).sum(0), promise)
            is_regular &= (turn > 0) | (pivots >= 15 * rounding)[:dim].all(0)
            damping += ratio(jnp.maximum(length / radius - 1, 0), slope)
            return damping, step * (radius / jnp.maximum(length, radius)), promise, is_regular

        zero = jnp.zeros_like(radius)
        first = zero, jnp.zeros_like(rounding[:dim]), zero, zero == 0
        return Step(*jax.lax.fori_loop(0, iterations, improved, first)[1:])

    return batch_last(solve)
