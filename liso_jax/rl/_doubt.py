"""Noticing that steps which gain on their own episode lose on the next.

Where episodes disagree, as when each has its own goal, any one of them has a slope. The success
rule reads that as room to widen and to stride. So each group also plays an anchor, the average of
the recent centres, on an episode that neither has seen. A centre that keeps losing to it is being
thrown about. The constants were chosen on the tuning half of the `policy` benchmark.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

_AVERAGING = 0.2
_TOLERANCE = 2.5  # a wide search that is about to find something loses for a while too


class Doubt(NamedTuple):
    """Zeros are its start."""

    lag: Float[Array, " d"]  # from the centre to the average
    level: Scalar  # the sum of the centre's losses less its wins, as in Page's CUSUM

    @property
    def trust(self) -> Scalar:
        """The factor on the stride and on the widest sigma. It is 1 within the tolerance."""
        return jnp.exp(-jnp.maximum(self.level - _TOLERANCE, 0))

    def to_anchor(self, to_start: Float[Array, " d"]) -> Float[Array, " d"]:
        """From the centre. In doubt it lies nearer the start, where no unit is saturated."""
        return to_start + self.trust * (self.lag - to_start)

    def judged(self, loss: Scalar, to_start: Float[Array, " d"]) -> tuple["Doubt", Array]:
        """Also the centre's retreat. `loss` is its place among the samples, less the anchor's."""
        level = (self.level + loss).clip(0, 2 * _TOLERANCE)
        retreat = jnp.where(level > _TOLERANCE, loss.clip(0, 1), 0) * self.to_anchor(to_start)
        return Doubt((1 - _AVERAGING) * (self.lag - retreat), level), retreat

    def moved(self, step: Float[Array, " d"]) -> "Doubt":
        return self._replace(lag=self.lag - step)
