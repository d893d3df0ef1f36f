"""Measuring slope and curvature through noise, from mirrored pairs.

Half a pair's difference is slope plus noise, and its mean is curvature plus noise. The width is
held where curvature is a fixed share of the differences, so it shrinks while the slope dominates
them and stops where noise does. Now and then a pair is one point twice, which tells noise from
differences that are real.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math import weights
from liso_jax._math.linalg import matmul
from liso_jax._methods.covariance.batches import WIDE_PAIRS, WIDE_VARIANCE, Slots, Told

# These three are in typical half-differences, at d = 10.
_SOFTNESS = 5.0  # 1 / alpha
HEIGHT = 5.0  # of the samples above their centre
_STRIDE = 1.6  # the slope that moves the mean by one width
_DIMENSION_POWER = 0.3
_GAUGE_RATE = 0.65
_SWELL = 4.5  # how strongly noise that grows with the width narrows it
_RUGGED = 1.5  # likewise real differences that do not grow with it: ripples, or a well in a plateau
_REPEATS = 0.3  # the share of batches with a repeat, at a learning rate of 1
_CLARITY_RATE = 0.2


class Step(NamedTuple):
    """The way to a batch's Laplace average, whitened."""

    direction: Float[Array, " d"]
    noise: Scalar  # the size of its entries if f told nothing


class Reading(NamedTuple):
    contrast: Scalar  # the typical half-difference; 0 until one is seen
    swelling: Scalar  # above 0 if the wide pairs' differences grow faster than their width
    shortfall: Scalar  # above 0 if the width is too small
    clarity: Scalar  # about 0 if noise makes all of a pair's difference, and 1 if none of it


def repeat_share(learning_rate: Scalar) -> Scalar:
    """A slow search changes little, so what it knows of the noise lasts."""
    return _REPEATS * learning_rate**0.5


def read(
    slots: Slots, told: Told, laplace: Float[Array, " n"], gauge: Reading, learning_rate: Scalar
) -> tuple[Reading, Step]:
    """`laplace` are the weights of the batch as a whole."""
    counted = told.evaluated & told.is_sample
    dim, dtype, end = len(told.normals), told.normals.dtype, slots.size // 2 * 2
    best = weights.least(jnp.where(counted, told.values, jnp.inf))
    gaps = jnp.where(counted, weights.usable(told.values, best) - best, jnp.inf)
    finite = jnp.isfinite(gaps)
    # A failed point counts as a little worse than the worst.
    gaps = jnp.where(finite, gaps, jnp.where(finite, gaps, 0).max() + 2 * gauge.contrast)
    odd, even = (gaps[0:end:2] - gaps[1:end:2]) / 2, (gaps[0:end:2] + gaps[1:end:2]) / 2
    paired, is_wide = slots.is_paired(told.slots, counted), slots.is_wide[0:end:2]
    narrow, wide = paired & ~is_wide, paired & is_wide
    odd /= slots.radii[0:end:2].astype(odd.dtype)

    measured = slots.is_paired(told.slots, finite) & (odd != 0)
    contrast = jnp.where(gauge.contrast > 0, gauge.contrast, _mean(jnp.abs(odd), measured))
    logs = jnp.log(jnp.abs(odd) / contrast).clip(-2, 1).astype(dtype)  # so outliers count little
    surprise, fade = _mean(logs, measured & narrow), _GAUGE_RATE * learning_rate**0.5
    contrast *= jnp.exp(fade * surprise).astype(contrast.dtype)
    swelling = _mean(logs - surprise - gauge.swelling, measured & wide)
    swelling = gauge.swelling + fade / WIDE_PAIRS * swelling
    odd, even = (jnp.where(contrast > 0, part / contrast, 0).astype(dtype) for part in (odd, even))

    # Weights exp(-alpha f) put a pair's average at -tanh(alpha (f+ - f-) / 2) of its offset.
    # The skew that wide pairs are to measure lies in their largest differences, so cut those less.
    softness = _SOFTNESS * jnp.asarray(slots.radii[0:end:2] ** 0.5, dtype)
    slopes = softness * jnp.tanh(odd / softness)
    # Smoothing over a width w shifts a skewed minimum by a multiple of w^2: extrapolate to w = 0.
    lever = (1 - learning_rate) * wide.any() / (WIDE_VARIANCE - 1)
    shares = (1 + lever) * _shares(narrow, dtype) - lever * _shares(wide, dtype)
    pulls = -((dim / 10) ** _DIMENSION_POWER) / _STRIDE * shares * slopes
    # The batch's own weights look at its best values alone, which heavy noise disturbs least. But
    # they know nothing of skew, so they give way as the search comes to rest.
    pulls += learning_rate**0.5 * (laplace[0:end:2] - laplace[1:end:2] - pulls)

    # Each wide pair is compared with the pairs around it, and no outlier counts for more than 1.
    others = (np.flatnonzero(is_wide) + np.array([[-1], [1], [2], [3]])) % len(even)
    heights = (even[is_wide] - even[others]) / (WIDE_VARIANCE - 1)
    wanted = HEIGHT * (dim / 10) ** _DIMENSION_POWER
    shortfall = _mean(jnp.tanh(2 * (1 - heights / wanted)), wide[is_wide] & narrow[others])
    clarity = _clarity(slots, told, narrow, gauge.clarity)
    shortfall -= (_SWELL * swelling).clip(0, 2) + _RUGGED * clarity.clip(0) * (-swelling).clip(0, 2)
    step = Step(matmul(told.normals[:, 0:end:2], pulls), jnp.linalg.norm(pulls))
    return Reading(contrast, swelling, shortfall, clarity), step


def _clarity(slots: Slots, told: Told, narrow: Bool[Array, " p"], old: Scalar) -> Scalar:
    """A sign test of each repeat against the pairs after it, which no tail of the noise upsets."""
    first, second = slice(0, 2 * len(narrow), 2), slice(1, 2 * len(narrow), 2)
    differences = jnp.abs(told.values[first] - told.values[second])
    repeats = slots.is_paired(told.slots, jnp.isfinite(told.values)) & ~told.is_sample[second]
    repeats &= (told.points[:, first] == told.points[:, second]).all(0)
    others = (np.arange(len(narrow)) + np.arange(2, 6)[:, None]) % len(narrow)
    signs = jnp.sign(differences[others] - differences).astype(old.dtype)
    return old + _CLARITY_RATE * _mean(signs - old, repeats & narrow[others] & ~jnp.isnan(signs))


def _shares(members: Bool[Array, " p"], dtype: jnp.dtype) -> Float[Array, " p"]:
    return weights.ratio(members.astype(dtype), members.sum(dtype=dtype))


def _mean(values: Float[Array, " p"], members: Bool[Array, " p"]) -> Scalar:
    return (jnp.where(members, values, 0) * _shares(members, values.dtype)).sum()
