"""Running Laplace averages at a few fixed temperatures, in memory that does not grow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from liso_jax._math import weights
from liso_jax._math.linalg import column_squares, matmul

PIVOT = -2  # the rung of an automatic ladder that is kept near the target effective size
_NEGLIGIBLE = -42.0


class Sum(NamedTuple):
    """A sum with Kahan's compensation, which does not stall however small its terms become."""

    value: jax.Array
    excess: jax.Array

    def plus(self, term: jax.Array) -> "Sum":
        corrected = term - self.excess
        value = self.value + corrected
        return Sum(value, (value - self.value) - corrected)

    def times(self, factor: jax.Array) -> "Sum":
        return Sum(self.value * factor, self.excess * factor)


class Rungs(NamedTuple):
    """One row per temperature. Weights are exp(-alpha (f - best) - log q - peak)."""

    peak: jax.Array  # (rungs,), -inf while a rung is empty
    totals: Sum  # (rungs, 4): sums of w, w^2, w (f - best) and w^2 |x - mean|^2
    mean: Sum  # (rungs, dim)

    @property
    def effective_sizes(self) -> jax.Array:
        return weights.ratio(self.totals.value[:, 0] ** 2, self.totals.value[:, 1])

    @property
    def mean_gaps(self) -> jax.Array:
        return weights.ratio(self.totals.value[:, 2], self.totals.value[:, 0])

    @property
    def variances(self) -> jax.Array:
        """The squared sampling error of each mean, in starting widths; inf while it is empty."""
        mass, scatter = self.totals.value[:, 0], self.totals.value[:, 3]
        return jnp.where(mass > 0, weights.ratio(scatter, mass * mass), jnp.inf)


def empty(count: int, centre: jax.Array, dtype: Any) -> Rungs:
    """Rungs that hold no sample, and so stay at `centre`. Totals are kept in `dtype`."""
    totals = jnp.zeros((count, 4), dtype)
    mean = jnp.broadcast_to(centre, (count, len(centre)))
    peak = jnp.full(count, -jnp.inf, centre.dtype)
    return Rungs(peak, Sum(totals, totals), Sum(mean, jnp.zeros_like(mean)))


def add(
    rungs: Rungs,
    alphas: jax.Array,
    drop: jax.Array,
    centre: jax.Array,
    points: jax.Array,
    gaps: jax.Array,
    log_q: jax.Array,
    widths: jax.Array | None,
) -> Rungs:
    """Adds the columns of `points` to every rung.

    Args:
        rungs: The sums so far.
        alphas: The inverse temperature of each rung.
        drop: How far this batch lowered the best value.
        centre: A point near the batch. Sums of offsets from it keep their precision.
        points: `(dim, size)`.
        gaps: Each value less the best so far; +inf for a point that weighs nothing.
        log_q: The log-density that drew each point.
        widths: The unit of each coordinate for `variances`, or None if they are not wanted.
    """
    old_peak = rungs.peak - (alphas * drop).astype(rungs.peak.dtype)
    log_w = weights.log_weights(gaps, log_q, alphas)
    peak = jnp.maximum(old_peak, log_w.max(1))
    level = jnp.where(jnp.isfinite(peak), peak, 0)
    # Weights too small to count become 0, as their squares would be slow denormal numbers.
    log_w -= level[:, None]
    w = jnp.where(log_w > _NEGLIGIBLE, jnp.exp(log_w), 0)
    mass, pull = w.sum(1), matmul(w, (points - centre[:, None]).T)

    fade = jnp.exp(old_peak - level)
    old = rungs.totals.times(jnp.stack([fade, fade * fade, fade, fade * fade], 1))
    gap_sum = matmul(w, jnp.where(jnp.isfinite(gaps), gaps, 0)) + drop * old.value[:, 0]
    move = pull + mass[:, None] * (centre - rungs.mean.value + rungs.mean.excess)
    mean = rungs.mean.plus(weights.ratio(move, old.value[:, :1] + mass[:, None]).astype(move.dtype))
    scatter = jnp.zeros_like(mass)
    if widths is not None:
        # One new mean serves all rungs. `centre` would not do: a first batch may lie far from it.
        offsets = (points - mean.value[PIVOT, :, None]) * (1 / widths)[:, None]
        scatter = matmul(w * w, column_squares(offsets))
    sums = jnp.stack([mass, (w * w).sum(1), gap_sum, scatter], 1)
    return Rungs(peak, old.plus(sums.astype(old.value.dtype)), mean)
