"""The weights of one batch: Laplace weights on its ranks."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math import ranks, weights
from liso_jax._math.linalg import computed_once


class Weights(NamedTuple):
    """With the order statistics of the values that they were read from."""

    positive: Float[Array, " n"]  # they sum to 1, or are all 0 if the values do not differ
    negative: Float[Array, " n"]  # of the worse half; likewise
    alpha: Scalar  # in units of 1 / f, between the best value and the median
    best: Scalar
    spread: Scalar  # how far the median lies above the best; NaN without two finite values
    grain: Scalar  # how far the next distinct value lies above the best; inf if there is none

    @property
    def median(self) -> Scalar:
        return self.best + self.spread

    @property
    def has_signal(self) -> Bool[Array, ""]:
        return self.positive.any()


def mu_eff(size: int) -> float:
    """The effective sample size of CMA-ES's weights for this batch size."""
    w = np.log((size + 1) / 2 / np.arange(1, size // 2 + 1))
    return float(w.sum() ** 2 / (w * w).sum())


def weigh(values: Float[Array, " n"], counted: Bool[Array, " n"], dtype: np.dtype) -> Weights:
    """exp(-alpha rank). Weights that fall by r a rank have an effective size (1 + r) / (1 - r)."""
    counted = computed_once(counted)
    best = weights.least(jnp.where(counted, values, jnp.inf))
    gaps = jnp.where(counted, weights.usable(values, best), jnp.inf)
    gaps = computed_once(gaps - jnp.where(jnp.isfinite(best), best, 0))
    finite, count = jnp.isfinite(gaps), counted.sum(dtype=dtype)
    places, mu = ranks.places(gaps, counted).astype(dtype), mu_eff(len(values))
    alpha = count * math.log((mu + 1) / (mu - 1))
    differ = finite.any() & (counted & (gaps > 0)).any()
    positive = jnp.where(finite & differ, jnp.exp(-alpha * places), 0)
    negative = jnp.where(counted & differ, jnp.maximum(places - 0.5, 0), 0)
    spread = jnp.where(finite & (places <= 0.5 + 0.51 / count), gaps, 0).max()
    return Weights(
        positive=weights.ratio(positive, positive.sum()),
        negative=weights.ratio(negative, negative.sum()),
        alpha=jnp.where(spread > 0, alpha / 2 / spread, 0).astype(values.dtype),
        best=best,
        spread=jnp.where(finite.sum() > 1, spread, jnp.nan),
        grain=jnp.where(gaps > 0, gaps, jnp.inf).min(),
    )
