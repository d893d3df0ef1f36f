"""The gradient engine's scale in each coordinate."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from liso_jax._math import weights
from liso_jax._math.linalg import matmul
from liso_jax._problem.task import Task

# Changes of log(scale) in one batch.
_OWN_GAIN, _SHARED_GAIN = 0.05, 0.1
_WIDENING, _WIDEST = 0.04, 5.0
_SKEW_LIMIT = 0.1
_CLOSING = 120.0  # the last batches, over which that limit falls, so that the answer is fine
_NARROWING = 0.6  # the most that a skew past the limit reverses the widening
_BLIND_WIDEST = 10.0
_TRAVEL_ALIGNMENT, _TRAVEL_GAIN, _TRAVEL_LIMIT = 0.7, 0.2, 1e6


class Spread(NamedTuple):
    scales: jax.Array
    skew: jax.Array  # of the values, toward the bad side; a running mean
    reach: jax.Array  # multiplies the starting scales, which limit the widening

    @classmethod
    def first(cls, task: Task) -> "Spread":
        zero = jnp.zeros((), task.dtype)
        return cls(task.widths, zero, zero + 1)

    def times(self, factor: jax.Array | float) -> "Spread":
        return self._replace(scales=self.scales * factor)

    def with_values(self, gaps: jax.Array, evaluated: jax.Array, fade: jax.Array) -> "Spread":
        """Takes in a batch's (mean - median) / deviation. A failure counts as the worst value."""
        finite = jnp.isfinite(gaps)
        scaled = jnp.where(finite, weights.ratio(gaps, jnp.where(finite, gaps, 0).max()), 1)
        scaled = jnp.where(evaluated, scaled, jnp.nan)
        skew = weights.ratio(jnp.nanmean(scaled) - jnp.nanmedian(scaled), jnp.nanstd(scaled))
        return self._replace(skew=self.skew + fade * (skew - self.skew))

    def adapted(
        self,
        task: Task,
        batches_left: jax.Array,
        alignment: jax.Array,
        z: jax.Array,
        pull: jax.Array,
        part: jax.Array,
    ) -> "Spread":
        """Moves the scales toward those of the better points, and widens them while it is safe."""
        excess = matmul(z * z, pull)
        own, shared = excess - excess.mean(), excess.sum() / math.sqrt(2 * task.dim)
        # Wider batches stand out from noise and cross plateaus. A long tail of bad values shows
        # that they have begun to break what works.
        limit = _SKEW_LIMIT * jnp.clip(batches_left / _CLOSING, 0.2, 1)
        room = jnp.clip(jnp.log(_WIDEST * self.reach * task.widths / self.scales), -1, 1)
        widening = _WIDENING * room * jnp.clip(1 - self.skew / limit, -_NARROWING, 1)
        # Steps that keep pointing one way mean that the starting scales were too small.
        travel = part * _TRAVEL_GAIN * jnp.maximum(alignment - _TRAVEL_ALIGNMENT, 0)
        change = _OWN_GAIN * own + _SHARED_GAIN * shared + part * widening + travel
        reach = jnp.minimum(self.reach * jnp.exp(travel), _TRAVEL_LIMIT)
        return Spread(self.scales * jnp.exp(change), self.skew, reach)

    def limited(self, task: Task, mean: jax.Array) -> "Spread":
        """Keeps the scales above the float's resolution, and within reach of the starting ones."""
        eps = jnp.finfo(task.dtype).eps
        scales = jnp.minimum(self.scales, _BLIND_WIDEST * self.reach * task.widths)
        least = 4 * eps * (jnp.abs(mean) + eps * task.widths)
        return self._replace(scales=jnp.maximum(scales, least))
