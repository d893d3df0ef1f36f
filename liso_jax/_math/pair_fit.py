"""A quadratic through many mirrored pairs, with one small decomposition.

Half a pair's difference is slope, and its mean is curvature, so two small regressions do the work
of one large one.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from liso_jax._math.linalg import back_substituted, bordered_cholesky, matmul
from liso_jax._math.quadratic import Fit
from liso_jax._math.warps import warp

_MOST_STORED = 640  # equations: the kernel then takes 1.6 MB
_ITERATIONS = 8


class Tangent(NamedTuple):
    """The gradient of the unwarped values at a place, and how high they typically lie there."""

    centre: Float[Array, " d"]
    slope: Float[Array, " d"]  # NaN if there is none
    gap: Scalar


class Design(NamedTuple):
    """What is measured of a Hessian: `arm' H arm` for each pair, and then each row of `H move`."""

    left: Float[Array, "d m"]  # the arms, and the identity
    move: Float[Array, " d"]

    @property
    def is_pair(self) -> np.ndarray:
        return np.arange(self.left.shape[1]) < self.left.shape[1] - len(self.move)

    @property
    def right(self) -> Float[Array, "d m"]:
        return jnp.where(self.is_pair, self.left, self.move[:, None])

    def measure(self, hessian: Float[Array, "d d"]) -> Float[Array, " m"]:
        return (self.left * matmul(hessian, self.right)).sum(0)

    def combine(self, u: Float[Array, " m"]) -> Float[Array, "d d"]:
        """The transpose of `measure`."""
        half = matmul(self.left * u, self.right.T) / 2
        return half + half.T

    def kernel(self) -> Float[Array, "m m"]:
        """The matrix of `measure(combine(u))`."""
        gram, along = matmul(self.left.T, self.left), matmul(self.move, self.left)
        rows, columns = self.is_pair[:, None], self.is_pair
        secant = (gram * (self.move**2).sum() + along[:, None] * along) / 2
        mixed = gram * jnp.where(rows, along[:, None], along)
        return jnp.where(rows & columns, gram**2, jnp.where(rows | columns, mixed, secant))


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
    odd = (above - below) / 2
    both = jnp.vstack([rows, odd.T])
    gram = matmul(both, both.T)
    # Whole numbers may not differ within any pair.
    ridge = jnp.finfo(z.dtype).eps ** (2 / 3) * (gram + pairs)
    factor = bordered_cholesky(gram, ridge, dim)
    slopes = back_substituted(factor, factor[dim:, :dim].T)
    misses, squares = ((odd - matmul(rows.T, slopes)) ** 2).sum(0), (odd * odd).sum(0)
    choice = jnp.argmin(misses / squares)
    noise = misses[choice] / jnp.maximum(pairs - dim, pairs / 10)
    slope, (scale, last_scale) = slopes[:, choice], jnp.exp(log_slopes[-2:, choice])

    move, turn = centre - last.centre, slope - last_scale * last.slope
    weight = secant_weight * dim / jnp.maximum(jnp.linalg.norm(move), dim**0.5)
    weight /= jnp.maximum(last.gap, 1)
    has_secant = jnp.isfinite((weight * (move + turn)).sum())
    move, turn = (jnp.where(has_secant, weight * each, 0) for each in (move, turn))

    probes = jnp.hstack([arms * (precision / 2) ** 0.5, jnp.eye(dim, dtype=z.dtype)])
    level = jnp.append(precision / pairs**0.5, 0 * move)
    even = jnp.append((above + below)[:, choice] / 2, turn)
    even -= level * (level * even).sum()
    hessian, unseen = _curvature(Design(probes, move), even, level, noise, pairs)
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
    design: Design,
    observed: Float[Array, " m"],
    level: Float[Array, " m"],
    noise: Scalar,
    pairs: Scalar,
) -> tuple[Float[Array, "d d"], Scalar]:
    """The H whose measure is `observed`, and the variance that it may still miss.

    Multiples of `level` and of a round bowl are free. The rest pays a ridge.
    """
    dim, bowl = len(design.move), (design.left * design.right).sum(0)
    bowl -= level * (level * bowl).sum()
    length = jnp.linalg.norm(bowl) + 1e-3  # so that a batch without pairs adds nothing
    bowl /= length
    roundness = (bowl * observed).sum()
    target = observed - roundness * bowl

    # The ridge is the noise over each entry's variance, which the target gives by moments.
    before, entries = (target**2).sum(where=design.is_pair) / pairs, dim * (dim + 1) / 2
    ridge = entries / 2 * noise / jnp.maximum(before - noise, before / 100 + 1e-30)
    system = design, (level, bowl), target, ridge
    stored = functools.partial(_dual_weights, is_stored=len(target) <= _MOST_STORED)
    dual, fitted = jax.lax.platform_dependent(*system, cpu=_dual_weights, default=stored)
    taken = (bowl * fitted).sum()
    misses = target - fitted + taken * bowl + (level * fitted).sum() * level
    after = (misses**2).sum(where=design.is_pair) / pairs
    unseen = before * jnp.maximum(1 - pairs / entries, 0) + after * jnp.minimum(entries / pairs, 1)
    round_part = (roundness - taken) / length * jnp.eye(dim, dtype=bowl.dtype)
    return design.combine(dual) + round_part, unseen


def _dual_weights(
    design: Design,
    free: tuple[Array, ...],
    target: Float[Array, " m"],
    ridge: Scalar,
    is_stored: bool = False,
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """The u whose combination best measures as `target`, and its measure.

    The orthonormal `free` vectors take up what they can. This is CGLS, with all of an iteration's
    sums taken at once. If the kernel `is_stored`, an iteration is three launches on an accelerator.
    A CPU is quicker without it.
    """
    kernel = design.kernel() if is_stored else None

    def apply(u: Array) -> Array:
        return design.measure(design.combine(u)) if kernel is None else (kernel * u).sum(1)

    def iterate(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        dual, residual, direction, image, last_size, last_curve = carry
        raw = apply(residual)
        size, shares = (raw * residual).sum(), [(row * raw).sum() for row in free]
        turn = size / last_size
        curve = (raw * raw).sum() - sum(each**2 for each in shares) + ridge * size
        curve -= turn**2 * last_curve
        # Once it has converged, rounding is all that is left.
        goes_on = (size > 0) & (curve > 0)
        step, turn = jnp.where(goes_on, size / curve, 0), jnp.where(goes_on, turn, 0)
        raw -= sum(each * row for each, row in zip(shares, free, strict=True))
        direction, image = residual + turn * direction, raw + ridge * residual + turn * image
        return (
            dual + step * direction,
            residual - step * image,
            direction,
            image,
            size,
            curve,
        ), None

    zeros = jnp.zeros_like(target)
    first: tuple[Array, ...] = zeros, target, zeros, zeros, jnp.full_like(ridge, jnp.inf), zeros[0]
    dual = jax.lax.scan(iterate, first, length=_ITERATIONS, unroll=is_stored)[0][0]
    return dual, apply(dual)
