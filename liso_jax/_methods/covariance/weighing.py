"""The Laplace weights of one batch."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math import ranks, temperature, weights

_DENSITY_SPREAD = 0.2  # the standard deviation that 1/q may add to the log-weights


class Weights(NamedTuple):
    pull: Float[Array, " n"]  # they sum to 1, or are all 0 if the batch tells nothing
    ranks: Float[Array, " n"]  # from -1 for the best to 1 for the worst; 0 if not counted
    alpha: Scalar
    best: Scalar
    spread: Scalar  # how far the median value lies above the best; NaN without two finite ones
    grain: Scalar  # how far the next distinct value lies above the best; inf if there is none

    @property
    def median(self) -> Scalar:
        return self.best + self.spread


def parents(size: int) -> float:
    """The effective sample size of CMA-ES's weights for this batch size."""
    w = np.log((size + 1) / 2 / np.arange(1, size // 2 + 1))
    return float(w.sum() ** 2 / (w * w).sum())


def weigh(
    values: Float[Array, " n"], z: Float[Array, "d n"], counted: Bool[Array, " n"], usual_size: int
) -> Weights:
    """exp(-alpha f) / q^beta, with the alpha that gives CMA-ES's effective sample size."""
    best = weights.least(jnp.where(counted, values, jnp.inf))
    gaps = jnp.where(counted, weights.usable(values, best), jnp.inf)
    gaps -= jnp.where(jnp.isfinite(best), best, 0)
    finite, size = jnp.isfinite(gaps), counted.sum(dtype=z.dtype)
    places = ranks.places(gaps, counted).astype(z.dtype)
    share = parents(usual_size) / usual_size
    limits = jnp.array([share, 0.5], z.dtype)[:, None] + 0.51 / size
    typical, median = jnp.where(finite & (places <= limits), gaps, 0).max(1)
    log_q = -0.5 * _DENSITY_SPREAD / (len(z) / 2) ** 0.5 * (z * z).sum(0)
    pull, alpha = temperature.batch_weights(gaps, log_q, typical, share * size)
    differ = finite.any() & (counted & (gaps > 0)).any()
    return Weights(
        pull=pull * differ,
        ranks=jnp.where(counted & differ, 2 * places - 1, 0),
        alpha=alpha,
        best=best,
        spread=jnp.where(finite.sum() > 1, median, jnp.nan),
        grain=jnp.where(gaps > 0, gaps, jnp.inf).min(),
    )
