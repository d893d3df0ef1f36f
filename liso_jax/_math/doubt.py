"""Noticing that steps which gain on their own draw of the noise lose on the next.

Where draws disagree, as episodes with a goal each do, any one of them has a slope. The success
rule reads that as room to widen and to stride. So each group also evaluates an anchor, the average
of the recent centres, on a draw that neither has seen. A centre that keeps losing to it is being
thrown about. Shorter steps do not undo that, since a network's units are saturated by then, so the
centre also retreats. The constants were chosen on the tuning half of the `policy` benchmark.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math import ranks

_AVERAGING = 0.2
_TOLERANCE = 2.5  # a wide search that is about to find something loses for a while too
_MOST = 2 * _TOLERANCE


def loss_to_anchor(
    values: Float[Array, "groups n"],
    is_sample: Bool[Array, "groups n"],
    is_centre: Bool[Array, "groups n"],
    is_anchor: Bool[Array, "groups n"],
) -> Scalar:
    """The centre's place among the samples less the anchor's, scaled to scatter as one group's."""
    places = jax.vmap(ranks.places)(jnp.where(jnp.isfinite(values), values, jnp.inf), is_sample)
    losses = places.mean(1, where=is_centre) - places.mean(1, where=is_anchor)
    return jnp.nansum(losses) / math.sqrt(len(losses))


class Doubt(NamedTuple):
    """Zeros are its start."""

    lag: Float[Array, " d"]  # from the centre to the average
    level: Scalar  # the sum of the centre's losses less its wins, as in Page's CUSUM

    @classmethod
    def start(cls, like: Float[Array, " d"]) -> "Doubt":
        return cls(jnp.zeros_like(like), jnp.zeros((), like.dtype))

    @property
    def share(self) -> Scalar:
        """Of the most doubt that there can be."""
        return self.level / _MOST

    @property
    def trust(self) -> Scalar:
        """The factor on the stride and on the widest sigma. It is 1 within the tolerance."""
        return jnp.exp(-jnp.maximum(self.level - _TOLERANCE, 0))

    def to_anchor(self, to_start: Float[Array, " d"]) -> Float[Array, " d"]:
        """From the centre. In doubt it lies nearer the start, where no unit is saturated."""
        return to_start + self.trust * (self.lag - to_start)

    def judged(self, loss: Scalar, to_start: Float[Array, " d"]) -> tuple["Doubt", Array]:
        """After `loss_to_anchor`. Also returns the centre's retreat."""
        loss = loss.astype(self.level.dtype)
        level = (self.level + loss).clip(0, _MOST)
        retreat = jnp.where(level > _TOLERANCE, loss.clip(0, 1), 0) * self.to_anchor(to_start)
        return Doubt((1 - _AVERAGING) * (self.lag - retreat), level), retreat

    def moved(self, step: Float[Array, " d"]) -> "Doubt":
        return self._replace(lag=self.lag - step)
