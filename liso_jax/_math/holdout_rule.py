"""The step of a search in so many coordinates that its errors are never undone.

The weights and the width follow `success_rule`. But a batch sees one minibatch, and a step that
only fits that one wears a trained model down. So each step is scored on the next minibatch, before
and after it is made. The share of its promised gain that holds there estimates the squared cosine
between a minibatch's slope and the true one, and the stride is in proportion to that cosine.
The constants were chosen on small transformers and perceptrons, trained and not.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math.success_rule import GROUP, weigh

CENTRES = 2  # slot 0 is the centre on the next minibatch, and slot 1 on this one. Pairs follow
_TARGET, _WIDTH_RATE = 0.25, 0.8  # of the success rate
_TIE = 0.3  # of a success. At a half, a reward that is mostly 0 would widen until all is noise
_WIDTHS = 1e-6, 50.0
_STRIDE = 3.2  # in ways to the weighted average, at a cosine of 1
_FIRST_SHARE, _FIRST_COUNT = 0.1, 3  # a prior, and the steps that it is worth
_LEAST_SHARE, _MOST_RATIO = 0.005, 1.5
_MEMORY, _SLOPE_RATE = 50, 0.2
_OUTLIER = 5.0  # medians
_LEAST_LEFT = 0.02


class Holdout(NamedTuple):
    width: Scalar  # in first sigmas
    share: Scalar  # a fading mean
    scored: Scalar  # the steps in that mean
    log_slope: Scalar  # a fading mean of the gain that a stride of 1 promises; NaN at first
    stride: Scalar  # of the last step; 0 if it promised nothing
    before: Scalar  # the value on the next minibatch, before that step

    @classmethod
    def start(cls, dtype: Any, value_dtype: Any) -> "Holdout":
        numbers = 1, _FIRST_SHARE, _FIRST_COUNT, np.nan, 0
        return cls(*jnp.array(numbers, dtype), jnp.zeros((), value_dtype))  # type: ignore[call-arg]

    def after(
        self, values: Float[Array, " n"], is_told: Bool[Array, " n"], left: Scalar
    ) -> tuple["Holdout", Float[Array, " pairs"]]:
        """Also the step, as a weight for each pair's noise. `left` is a share of the budget."""
        dtype, slot, centre = self.width.dtype, np.arange(len(values)), values[1]
        is_sample, is_centre = is_told & (slot >= CENTRES), jnp.isfinite(values) & (slot == 1)
        _, w, success = weigh(values[None], is_sample[None], is_centre[None])
        ties = (values == centre).mean(where=is_sample)
        success -= jnp.where(ties < 1, (0.5 - _TIE) * ties, 0)
        growth = jnp.exp(_WIDTH_RATE * jnp.nan_to_num(success - _TARGET)).astype(dtype)

        ratio = (self.before - centre) / (self.stride * jnp.exp(self.log_slope))
        is_scored = jnp.isfinite(ratio)
        count = jnp.minimum(self.scored + is_scored, _MEMORY)
        surprise = ratio.clip(-_MOST_RATIO, _MOST_RATIO).astype(dtype) - self.share
        share = self.share + jnp.where(is_scored, surprise / count, 0)
        stride = (
            _STRIDE
            * math.sqrt(len(values) / GROUP)
            * jnp.sqrt(jnp.maximum(share, _LEAST_SHARE) * left.clip(_LEAST_LEFT, 1).astype(dtype))
        )

        odd = _differences(w[0])
        found = jnp.log(_promise(odd, _differences(values - centre) / 2)).astype(dtype)
        is_shown = jnp.isfinite(found)
        log_slope = jnp.where(jnp.isnan(self.log_slope), found, self.log_slope)
        log_slope = jnp.where(
            is_shown, log_slope + _SLOPE_RATE * (found - log_slope), self.log_slope
        )
        width = (self.width * growth).clip(*_WIDTHS)
        new = Holdout(width, share, count, log_slope, stride * is_shown, values[0])
        return new, stride * odd.astype(dtype)


def _promise(odd: Float[Array, " pairs"], slopes: Float[Array, " pairs"]) -> Scalar:
    """The gain of a stride of 1, to first order. Penalties and failures hardly count."""
    slopes = jnp.where(jnp.isfinite(slopes) & (slopes != 0), slopes, jnp.nan)
    most = _OUTLIER * jnp.nanquantile(abs(slopes), 0.5, method="lower")
    return -jnp.nansum(odd * slopes.clip(-most, most))


def _differences(slots: Float[Array, " n"]) -> Float[Array, " pairs"]:
    """Within each pair. In an odd batch the last sample has no mirror image."""
    pairs = jnp.pad(slots[CENTRES:], (0, len(slots) % 2)).reshape(-1, 2)
    return pairs[:, 0] - pairs[:, 1]
