"""Measuring slope and curvature through noise, from mirrored pairs.

Half a pair's difference is slope plus noise, and its mean is curvature plus noise. Both are read in
units of the typical half-difference. Outer pairs, drawn wider, show how they change with sigma.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math import weights
from liso_jax._math.linalg import matmul
from liso_jax._methods.covariance.cma import Step
from liso_jax._methods.covariance.population import OUTER_VARIANCE, Population, Role, halves
from liso_jax._methods.covariance.tuning import Tuning

OUTER_PAIRS = 5  # one pair in so many
# These three are in typical half-differences, at d = 10.
_SOFTNESS = 5.0  # 1 / alpha
_HEIGHT = 5.0  # of the samples above their centre, at the step size that is aimed for
_STRIDE = 1.6  # the slope that moves the mean by one sigma
_DIMENSION_POWER = 0.3
_SCALE_RATE = 0.65


class Scale(NamedTuple):
    """Fading means."""

    difference: Scalar  # the typical half-difference; 0 until one is seen
    growth: Scalar  # log of the outer pairs' differences over the others', each per unit of width


class Pairs(NamedTuple):
    """A batch, in typical half-differences."""

    arms: Float[Array, "d p"]
    odd: Float[Array, " p"]  # per unit of width
    even: Float[Array, " p"]
    is_inner: Bool[Array, " p"]
    is_outer: Bool[Array, " p"]

    @classmethod
    def read(cls, population: Population, scale: Scale, rate: Scalar) -> tuple["Pairs", Scale]:
        counted, dtype = population.has(Role.SAMPLE, Role.OUTER), population.points.dtype
        best = weights.least(jnp.where(counted, population.values, jnp.inf))
        gaps = jnp.where(counted, weights.usable(population.values, best) - best, jnp.inf)
        finite = jnp.isfinite(gaps)
        # A failed point counts as a little worse than the worst.
        worst = jnp.where(finite, gaps, 0).max() + 2 * scale.difference
        plus, minus = halves(jnp.where(finite, gaps, worst))
        is_inner, is_outer = (
            population.pairs(population.has(r)) for r in (Role.SAMPLE, Role.OUTER)
        )
        odd = (plus - minus) / jnp.where(is_outer, 2 * OUTER_VARIANCE**0.5, 2)

        measured = population.pairs(finite) & (odd != 0)
        unit = jnp.where(scale.difference > 0, scale.difference, _mean(jnp.abs(odd), measured))
        logs = jnp.log(jnp.abs(odd) / unit).clip(-2, 1).astype(dtype)  # so outliers count little
        surprise, fade = _mean(logs, measured & is_inner), _SCALE_RATE * rate**0.5
        unit *= jnp.exp(fade * surprise).astype(unit.dtype)
        growth = _mean(logs - surprise - scale.growth, measured & is_outer)
        odd, even = (
            jnp.where(unit > 0, part / unit, 0).astype(dtype) for part in (odd, (plus + minus) / 2)
        )
        pairs = cls(halves(population.tags.normals)[0], odd, even, is_inner, is_outer)
        return pairs, Scale(unit, scale.growth + fade / OUTER_PAIRS * growth)

    def step(self, batch_weights: Float[Array, " n"], rate: Scalar, tuning: Tuning) -> Step:
        """Weights exp(-alpha f) put a pair's average at -tanh(alpha (f+ - f-) / 2) of its arm."""
        # The skew that outer pairs measure lies in their largest differences, so cut those less.
        softness = _SOFTNESS * jnp.where(self.is_outer, OUTER_VARIANCE**0.25, 1)
        slopes = softness * jnp.tanh(self.odd / softness)
        # Smoothing shifts a skewed minimum by a multiple of sigma^2: extrapolate to sigma = 0.
        lever = tuning.extrapolation * (1 - rate) * self.is_outer.any() / (OUTER_VARIANCE - 1)
        inner, outer = (_shares(each, slopes.dtype) for each in (self.is_inner, self.is_outer))
        w = -self._size / _STRIDE * ((1 + lever) * inner - lever * outer) * slopes
        # The batch's own weights look at its best values alone, which heavy noise disturbs least.
        # But they know nothing of skew, so they give way as the search comes to rest.
        w += tuning.batch_share * rate**0.5 * (jnp.subtract(*halves(batch_weights)) - w)
        return Step(matmul(self.arms, w), jnp.linalg.norm(w))

    def shortfall(self, scale: Scale, tuning: Tuning) -> Scalar:
        """Above 0 if sigma is too small to show curvature, and below if it is larger than that."""
        # Each outer pair is compared with those around it, and no outlier counts for more than 1.
        even, is_inner = (
            jnp.stack([jnp.roll(each, shift) for shift in (1, -1, -2, -3)])
            for each in (self.even, self.is_inner)
        )
        heights = (self.even - even) / (OUTER_VARIANCE - 1) / (_HEIGHT * self._size)
        shortfall = _mean(jnp.tanh(2 * (1 - heights)), self.is_outer & is_inner)
        return shortfall - (tuning.noise_growth * scale.growth).clip(0, 2)

    @property
    def _size(self) -> float:
        return (len(self.arms) / 10) ** _DIMENSION_POWER


def _shares(members: Bool[Array, " *p"], dtype: jnp.dtype) -> Float[Array, " *p"]:
    return weights.ratio(members.astype(dtype), members.sum(dtype=dtype))


def _mean(values: Float[Array, " *p"], members: Bool[Array, " *p"]) -> Scalar:
    return (jnp.where(members, values, 0) * _shares(members, values.dtype)).sum()
