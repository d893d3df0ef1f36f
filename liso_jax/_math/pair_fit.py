"""A quadratic through many mirrored pairs, by matrix products alone.

Half a pair's difference is slope, and its mean is curvature, so two small regressions do the work
of one large one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from liso_jax._math.linalg import conjugate_gradients, matmul
from liso_jax._math.quadratic import Fit
from liso_jax._math.warps import warp

_ITERATIONS = 8


class Tangent(NamedTuple):
    """The gradient of the unwarped values at a place, and how high they typically lie there."""

    centre: Float[Array, " d"]
    slope: Float[Array, " d"]  # NaN if there is none
    gap: Scalar


def fit(
    z: Float[Array, "d n"],
    gaps: Float[Array, " n"],
    last: Tangent,
    secant_weight: float,
    doubt: float,
    has_warps: bool,
) -> tuple[Fit, Tangent]:
    """Fits whitened points that mirror their neighbours. A typical gap is 1; an unknown one, inf.

    With fewer pairs than the Hessian has entries, two things fill in: a round bowl, and the secant
    equation of quasi-Newton methods, from the slope's change since `last`.
    """
    dim = len(z)
    known = (gaps[::2] < 1e9) & (gaps[1::2] < 1e9)  # so that float32 holds their squares
    plus, minus = (jnp.where(known, gaps[side::2], 0) for side in (0, 1))
    precision = known / (1 + (plus + minus) / 2)  # pairs that are high up count for less
    pairs = (precision**2).sum() ** 2 / (precision**4).sum()
    precision *= pairs**0.5 / jnp.linalg.norm(precision)
    arms = jnp.where(known, z[:, ::2] - z[:, 1::2], 0) / 2
    centre = matmul(jnp.where(known, z[:, ::2] - arms, 0), precision**2) / pairs
    rows = arms * precision

    # The warp under which the differences are most nearly linear.
    heights = jnp.hstack([plus, minus, 1, jnp.maximum(last.gap, 0)])
    warped, log_slopes = warp(heights, dim, has_warps)
    above, below = precision[:, None] * warped[:-2].reshape(2, len(plus), -1)
    odd, gram = (above - below) / 2, matmul(rows, rows.T)
    slopes = conjugate_gradients(lambda x: matmul(gram, x), matmul(rows, odd), 0, 2 * _ITERATIONS)
    misses, squares = ((odd - matmul(rows.T, slopes)) ** 2).sum(0), (odd * odd).sum(0)
    choice = jnp.argmin(misses / squares)
    noise = misses[choice] / jnp.maximum(pairs - dim, pairs / 10)
    slope, (scale, last_scale) = slopes[:, choice], jnp.exp(log_slopes[-2:, choice])

    move, turn = centre - last.centre, slope - last_scale * last.slope
    weight = secant_weight * dim / jnp.maximum(jnp.linalg.norm(move), dim**0.5)
    weight /= jnp.maximum(last.gap, 1)
    has_secant = jnp.isfinite((weight * (move + turn)).sum())
    move, turn = (jnp.where(has_secant, weight * each, 0) for each in (move, turn))

    def measure(hessian: Array) -> Array:
        return jnp.append((rows * matmul(hessian, arms)).sum(0) / 2, matmul(hessian, move))

    def transpose(column: Array) -> Array:
        cross = column[-dim:, None] * move
        return (matmul(rows * column[:-dim], arms.T) + cross + cross.T) / 2

    level = jnp.append(precision / pairs**0.5, 0 * move)
    even = jnp.append((above + below)[:, choice] / 2, turn)
    even -= level * (level * even).sum()
    hessian, unseen = _curvature(measure, transpose, even, level, dim, noise, pairs)
    variance = (squares[choice] + (even[:-dim] ** 2).sum()) / pairs
    found = Fit(
        slope=slope - matmul(hessian, centre),
        hessian=hessian,
        variance=variance,
        unexplained=jnp.where(known.sum() > dim + 3, 2 * noise / variance, jnp.nan),
        doubt=doubt * (unseen / dim) ** 0.5,
    )
    return found, Tangent(centre, slope / scale, jnp.ones_like(scale))


def _curvature(
    measure: Callable[[Array], Array],
    transpose: Callable[[Array], Array],
    observed: Float[Array, " m"],
    level: Float[Array, " m"],
    dim: int,
    noise: Scalar,
    pairs: Scalar,
) -> tuple[Float[Array, "d d"], Scalar]:
    """The Hessian whose `measure` is `observed`, and the variance that it may still miss.

    Multiples of `level` and of a round bowl are free. The rest pays a ridge.
    """
    identity = jnp.eye(dim, dtype=level.dtype)
    bowl = measure(identity)
    bowl -= level * (level * bowl).sum()
    length = jnp.linalg.norm(bowl) + 1e-3  # so that a batch without pairs adds nothing
    basis = jnp.stack([level, bowl / length])

    def remainder(column: Array) -> Array:
        return column - matmul(matmul(basis, column), basis)

    # The ridge is the noise over each entry's variance, which the remainder gives by moments.
    target, entries = remainder(observed), dim * (dim + 1) / 2
    before = (target[:-dim] ** 2).sum() / pairs
    ridge = entries / 2 * noise / jnp.maximum(before - noise, before / 100 + 1e-30)
    bend = conjugate_gradients(
        lambda x: transpose(remainder(measure(x))) + ridge * x, transpose(target), None, _ITERATIONS
    )
    observed -= measure(bend)
    after = (remainder(observed)[:-dim] ** 2).sum() / pairs
    unseen = before * jnp.maximum(1 - pairs / entries, 0) + after * jnp.minimum(entries / pairs, 1)
    return bend + matmul(basis[1], observed) / length * identity, unseen
