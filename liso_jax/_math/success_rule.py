"""The step and the step sizes of a search in many noisy coordinates.

Each coordinate has its own sigma, as in SNES (Schaul, Glasmachers and Schmidhuber, 2011). Their
common size follows the share of the samples that beat their centre, as in Rechenberg's one-fifth
rule. A tie counts half, so a plateau widens the search, and so does noise that swamps it.
The constants were chosen on the tuning half of the `policy` benchmark, and those for unshared
noise on round, stretched, rotated and skewed bowls at d = 100.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math import ranks, weights
from liso_jax._math.doubt import Doubt
from liso_jax._math.linalg import matmul

GROUP = 32  # the batch for which the rates are given: 15 mirrored pairs, and the centre twice
WIDEST = 10.0  # times the starting sigma, unless the search is on its way somewhere
_SIGMA_RATE = 0.35  # per standard deviation of one sample's success
_SHAPE_RATE = 0.1
_SMOOTHING = 0.3
_LUCK = 0.3  # the success rate that the most doubt puts down to one draw of the noise
_LEAST_LEFT = 0.02  # a loop of ask and tell may go on past its budget


class Evidence(NamedTuple):
    """Of a batch `mean + sigma z`, with weights `w` that sum to zero."""

    slope: Float[Array, " d"]  # sum(w z)
    curvature: Float[Array, " d"]  # sum(w z^2), less its mean over the coordinates
    success: Scalar  # NaN if the batch does not show it

    @classmethod
    def of(cls, blocks: Sequence[tuple[Array, ...]], w: Array, success: Scalar) -> "Evidence":
        """A block is some coordinates' z, or the factors `a, b` of a matrix's noise `a b'`.

        Each has a column for each row of `w`, which weighs a point and then any mirror image.
        """
        odd, even = w[:, 0] - w[:, 1:].sum(1), w.sum(1)
        slopes, curvatures, is_dense = [], [], []
        for z, *other in blocks:
            slopes.append(matmul(z * odd, other[0].T).ravel() if other else matmul(z, odd))
            # A factored matrix has one sigma, which follows the success rate alone.
            curvatures.append(jnp.zeros_like(slopes[-1]) if other else matmul(z * z, even))
            is_dense.append(jnp.full(len(slopes[-1]), not other))
        curvature, where = jnp.concatenate(curvatures), jnp.concatenate(is_dense)
        curvature = jnp.where(where, curvature - curvature.mean(where=where), 0)
        return cls(jnp.concatenate(slopes), curvature, success.astype(w.dtype))


def weigh(
    values: Float[Array, "groups n"], is_sample: Bool[Array, "groups n"], is_centre: Array
) -> tuple[Float[Array, "groups n"], Float[Array, "groups n"], Scalar]:
    """Ranks each group by itself. Returns Laplace weights, those less their mean, and success."""
    values = weights.usable(values, weights.least(values.ravel()))
    positive = jax.vmap(ranks.laplace_weights)(values, is_sample)
    w = jax.vmap(ranks.centred)(positive, is_sample)
    success = jnp.nanmean(jax.vmap(ranks.success_rate)(values, is_sample, is_centre))
    return positive / len(values), w / len(values), success


class Pace(NamedTuple):
    success: Scalar  # a fading mean; NaN before the first batch
    travel: Float[Array, " d"]  # the sum of the steps, in sigmas
    effort: Scalar  # the sum of their squared lengths

    @classmethod
    def start(cls, like: Float[Array, " d"]) -> "Pace":
        return cls(jnp.full((), jnp.nan, like.dtype), 0 * like, jnp.zeros((), like.dtype))


@dataclasses.dataclass(frozen=True)
class SuccessRule:
    target: float  # of the success rate
    stride: float  # in ways to the weighted average, at that rate
    gain: float  # of this batch over one group: its evidence is that much less noisy
    cooling: float  # the stride falls as this power of the share of the budget that is left

    @classmethod
    def of(cls, size: int, draws_of_noise: int) -> "SuccessRule":
        """For `size` points that meet so many independent draws of the function's noise."""
        groups = size / GROUP
        if draws_of_noise >= size:  # then luck succeeds too, and sigma must rise above it
            return cls(0.1, 0.8 * groups**0.75, groups**0.5, 1.0)
        # More points on one draw of the noise average out only their own part of the error.
        gain = (groups * min(draws_of_noise, groups)) ** 0.25
        return cls(0.25, 2.5 * gain, gain, 0.5)

    def step(
        self,
        pace: Pace,
        evidence: Evidence,
        left: Scalar,
        widths: Float[Array, " d"],
        doubt: Doubt | None = None,
    ) -> tuple[Pace, Float[Array, " d"], Float[Array, " d"]]:
        """Also the step in sigmas, and the growth of each log sigma.

        `left` is the share of the budget that is left, and `widths` are in starting sigmas.
        """
        trust, luck = (1, 0) if doubt is None else (doubt.trust, _LUCK * doubt.share)
        is_shown = ~jnp.isnan(evidence.success)
        success = jnp.where(is_shown, evidence.success, self.target)
        smooth = pace.success + _SMOOTHING * (success - pace.success)
        smooth = jnp.where(jnp.isnan(smooth), success, smooth)
        # At either target, the minimum of a round bowl is about d / 2 sigmas away.
        stride = min(self.stride, len(widths) / 2) * left.clip(_LEAST_LEFT, 1) ** self.cooling
        step = trust * stride * smooth / self.target * evidence.slope

        deviation = math.sqrt(self.target * (1 - self.target))
        log_growth = _SIGMA_RATE * (success - luck - self.target) / deviation
        log_growth += _SHAPE_RATE * self.gain * evidence.curvature

        # Steps that add up to more than a random walk's show that the first sigma was too small.
        pace = Pace(smooth, pace.travel + step, pace.effort + (step * step).sum())
        widest = WIDEST * jnp.maximum(weights.ratio((pace.travel**2).sum(), pace.effort), 1)
        return pace, step, jnp.minimum(log_growth, jnp.log(trust * widest / widths))
