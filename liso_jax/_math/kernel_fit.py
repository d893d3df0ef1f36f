"""A quadratic through a few scattered points, by kernel ridge regression."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from liso_jax._math import weights
from liso_jax._math.linalg import back_substituted, bordered_cholesky, computed_once, matmul
from liso_jax._math.quadratic import Fit
from liso_jax._math.warps import warp

# Prior variances, where that of the quadratic terms is 1.
_LOOSE_PRIOR = 8.0  # of the level, the slope and a round bowl
_RIDGE = 0.07  # per unit of the share that earlier fits left unexplained


def fit(
    z: Float[Array, "d n"],
    gaps: Float[Array, " n"],
    newest: int,
    unexplained: Scalar,
    far_noise: float,
    has_warps: bool,
) -> Fit:
    """Fits whitened points, oldest first. A typical gap is 1, and an unknown one is infinite.

    The prior is a round bowl, so the fit is useful long before there are as many points as
    coefficients. Points that are far away, or high up, count for less. The last `newest` points
    test the fit: the Cholesky factor gives their errors as predicted from the others, for free.
    """
    dim = len(z)
    z = z / dim**0.5
    radii = (z * z).sum(0)
    known = (radii < 1e6) & (gaps < 1e9)  # so that float32 holds their squares
    z, radii, gaps = (jnp.where(known, array, 0) for array in (z, radii, gaps))
    precision = jnp.where(known, 1 / (1 + far_noise * (gaps + 2 * radii)), 0)

    warped, log_slopes = warp(gaps, dim, has_warps)

    # The warped values border the kernel. A product places them, since a CPU joins arrays slowly.
    count, room = warped.shape
    wide = jnp.pad(z, [(0, 0), (0, room)])
    lengths, scales = (jnp.pad(each, (0, room)) for each in (radii, precision))
    border = jnp.pad(precision[:, None] * warped, [(0, room), (0, 0)])
    inner = matmul(computed_once(wide.T), wide)  # a CPU multiplies by a transpose slowly
    kernel = _LOOSE_PRIOR * (1 + inner + lengths[:, None] * lengths)
    kernel = scales[:, None] * (kernel + inner * inner) * scales
    ridge = _RIDGE * unexplained + 32 * jnp.finfo(z.dtype).eps * kernel
    kernel += matmul(border, jnp.eye(room, count + room, count, z.dtype))
    factor = bordered_cholesky(kernel, ridge, count)

    # The likeliest warp. One other than the identity pays Akaike's price for a parameter.
    surprises = factor[count:, :count].T
    cost = known.sum(dtype=z.dtype) / 2 * jnp.log((surprises**2).sum(0)) - log_slopes.sum(0)
    choice = jnp.argmin(cost + (jnp.arange(len(cost)) > 0))
    warped, surprises = warped[-newest:, choice], surprises[:, choice]
    dual = precision * back_substituted(factor, surprises)

    tested = precision[-newest:]
    last = slice(count - newest, count)
    misses = weights.ratio(matmul(factor[last, last], surprises[-newest:]), tested)
    missed, variance = _variances(jnp.stack([misses, warped]), tested**2)
    bowl = _LOOSE_PRIOR * (dual * radii).sum() * jnp.eye(dim, dtype=z.dtype)
    return Fit(
        slope=_LOOSE_PRIOR / dim**0.5 * matmul(z, dual),
        hessian=2 / dim * (matmul(z * dual, z.T) + bowl),
        variance=variance,
        unexplained=jnp.where(known[-newest:].sum() > 2, missed / variance, jnp.nan),
        doubt=jnp.zeros_like(variance),  # the prior has damped what the points do not show
    )


def _variances(rows: Float[Array, "k n"], shares: Float[Array, " n"]) -> Float[Array, " k"]:
    shares /= shares.sum()
    return (shares * (rows - (shares * rows).sum(1, keepdims=True)) ** 2).sum(1)
