"""How one run is going, and when it is over."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Scalar

from liso_jax._methods.covariance.weighing import Weights
from liso_jax._pytrees.structs import select

_VALUE_RESOLUTION = 16  # in units of the last place
# A run is hopeless once its spread of values is this share of how far it trails the best point.
_HOPELESS = 0.02
_FLAT_BATCHES = 4.0
_LEVEL_FADE = 0.2
_TINY = 1e-3  # a width, in starting widths; and a gain, as a share of the value


class Creep(NamedTuple):
    """Along a cusp a run can gain a little in every batch, and never converge."""

    value: Scalar  # when it last did more than creep
    width: Scalar
    generations: Scalar  # since then

    def after(self, best: Scalar, width: Scalar, rate: Scalar) -> "Creep":
        """A run creeps while it is tiny, gains next to nothing, and does not narrow."""
        gains = best < self.value - _TINY * jnp.abs(best)
        moves_on = (width > _TINY) | gains | (width < self.width / 2)
        here = Creep(best, width.astype(best.dtype), jnp.zeros_like(best))
        return select(moves_on, here, self._replace(generations=self.generations + rate))


class Progress(NamedTuple):
    best: Scalar
    rival: Scalar  # the best value when the run began
    level: Scalar  # a fading mean of the batches' medians
    best_level: Scalar
    stalled: Scalar  # generations since the best value or the level last fell
    flat: Scalar  # a fading count of batches that promise no gain
    has_contrast: Bool[
        Array, ""
    ]  # whether any batch has had a best value that stood out from rounding
    creep: Creep

    @classmethod
    def start(cls, rival: Scalar) -> "Progress":
        worst, zero = jnp.full_like(rival, jnp.inf), jnp.zeros_like(rival)
        return cls(
            worst, rival, worst, worst, zero, zero, jnp.array(False), Creep(worst, worst, zero)
        )

    @property
    def has_gained(self) -> Bool[Array, ""]:
        return self.best < self.rival - resolution(self.best)

    @property
    def is_flat(self) -> Bool[Array, ""]:
        return self.flat >= _FLAT_BATCHES

    def has_strayed(self, chosen: Weights) -> Bool[Array, ""]:
        """Whether the run drew the best point of all, and then went on to a worse basin."""
        return self.has_gained & _trails(chosen, self.best)

    def after(
        self,
        chosen: Weights,
        least: Scalar,
        record: Scalar,
        learning_rate: Scalar,
        width: Scalar,
        patience: float,
        has_stairs: Bool[Array, ""],
    ) -> "Progress":
        """Takes in a batch. `least` counts its probes too, and `record` is the best of all runs.

        `width` is that of the widest coordinate, over its starting width.
        """
        median, rate = chosen.median, learning_rate.astype(least.dtype)
        level = self.level + _LEVEL_FADE * rate * (median - self.level)
        level = jnp.where(jnp.isfinite(level), level, jnp.fmin(median, self.level))
        best = jnp.minimum(least, self.best)
        improved = (least < self.best) | (level < self.best_level)
        # A sigma that is far too small blurs each batch too, but values still fall between them.
        gains, trails = least < self.best - resolution(least), _trails(chosen, record)
        is_rounding = chosen.grain <= resolution(chosen.best)
        has_contrast = self.has_contrast | chosen.pull.any() & ~is_rounding
        is_blurred = (chosen.spread <= resolution(chosen.best)) & has_contrast & ~gains
        # Values that are equal without being rounded alike lie on a stair. The next may be lower.
        is_stair = is_blurred & ~is_rounding & has_stairs
        has_waited = jnp.maximum(self.stalled, self.creep.generations) > patience / 2
        flat = jnp.where(gains & ~trails, 0, self.flat * (1 - 1 / (2 * _FLAT_BATCHES)))
        flat += is_blurred & ~is_stair | trails | jnp.isinf(best)
        return Progress(
            best=best,
            rival=self.rival,
            level=level,
            best_level=jnp.minimum(level, self.best_level),
            stalled=jnp.where(improved, 0, self.stalled + rate),
            flat=jnp.where(is_stair & has_waited, _FLAT_BATCHES, flat),
            has_contrast=has_contrast,
            creep=self.creep.after(best, width, rate),
        )


def resolution(value: Scalar) -> Scalar:
    return _VALUE_RESOLUTION * jnp.finfo(value.dtype).eps * jnp.abs(value)


def _trails(chosen: Weights, best: Scalar) -> Bool[Array, ""]:
    return chosen.spread < _HOPELESS * (chosen.best - best - resolution(best))
