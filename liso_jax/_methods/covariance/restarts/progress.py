"""How one run is going: whether it gains, stalls, creeps or has settled."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._jax.structs import select
from liso_jax._methods.covariance import gaussian
from liso_jax._methods.covariance.strategy import Memory, Run, Strategy, Summary, is_continuous
from liso_jax._methods.covariance.tuning import Tuning
from liso_jax._methods.covariance.weights import Weights

_VALUE_RESOLUTION = 16  # in units of the last place
_FLAT_BATCHES = 4.0
# How long a run may go without progress: so many generations, and evaluations a coordinate.
_PATIENCE, _PATIENCE_PER_DIM = 15.0, 25.0


def patience(strategy: Strategy[Memory]) -> float:
    """In generations: batches, times the learning rate."""
    return _PATIENCE + _PATIENCE_PER_DIM * strategy.task.dim / strategy.size


class Creep(NamedTuple):
    """Along a cusp a run can gain a little in every batch, and never converge."""

    value: Scalar  # when it last did more than creep
    sigma: Scalar
    generations: Scalar  # since then

    def after(self, best: Scalar, sigma: Scalar, rate: Scalar, tuning: Tuning) -> "Creep":
        """A run creeps while it is tiny, gains next to nothing, and does not narrow."""
        gains = best < self.value - tuning.tiny * jnp.abs(best)
        moves_on = (sigma > tuning.tiny) | gains | (sigma < self.sigma / 2)
        here = Creep(best, sigma.astype(best.dtype), jnp.zeros_like(best))
        return select(moves_on, here, self._replace(generations=self.generations + rate))


class Progress(NamedTuple):
    best: Scalar
    rival: Scalar  # the best value of all when the run began
    stalled: Scalar  # generations since the best value last fell
    flat: Scalar  # a fading count of batches that promise no gain
    has_differed: Bool[Array, ""]  # whether any batch's best value has stood out from rounding
    creep: Creep

    @classmethod
    def start(cls, rival: Scalar) -> "Progress":
        worst, zero, no = jnp.full_like(rival, jnp.inf), jnp.zeros_like(rival), jnp.array(False)
        return cls(worst, rival, zero, zero, no, Creep(worst, worst, zero))

    @property
    def has_gained(self) -> Bool[Array, ""]:
        return self.best < self.rival - rounding(self.best)

    def has_settled(self, strategy: Strategy[Memory], run: Run[Memory]) -> Bool[Array, ""]:
        """Whether its values, or its points, can no longer be told apart."""
        least = gaussian.resolution(strategy.task, run.gaussian.mean)
        return (self.flat >= _FLAT_BATCHES) | (strategy.widths(run) < least).all()

    def after(
        self,
        strategy: Strategy[Memory],
        run: Run[Memory],
        summary: Summary,
        least: Scalar,
        best_of_all: Scalar,
        is_final: bool = False,
    ) -> "Progress":
        """Takes in a batch whose `least` value may be a probe's.

        If settling `is_final`, a mistake is a wrong answer and not a restart, so any gain counts.
        """
        weights, record, task = summary.weights, summary.record, strategy.task
        rate, best = run.learning_rate.astype(least.dtype), jnp.minimum(least, record)
        stalled = jnp.where(least < record, 0, jnp.maximum(self.stalled, summary.stalled) + rate)

        # A sigma that is far too small blurs each batch too, but values still fall between them.
        gains = least < record - (0 if is_final else rounding(least))
        is_behind = trails(weights, best_of_all, strategy.tuning)
        is_rounding = weights.grain <= rounding(weights.best)
        has_differed = self.has_differed | weights.has_signal & ~is_rounding
        is_blurred = (weights.spread <= rounding(weights.best)) & has_differed & ~gains
        # Values that are equal without being rounded alike lie on a stair. The next may be lower.
        is_stair = is_blurred & ~is_rounding & is_continuous(task)
        has_waited = jnp.maximum(stalled, self.creep.generations) > patience(strategy) / 2
        flat = jnp.where(gains & ~is_behind, 0, self.flat * (1 - 1 / (2 * _FLAT_BATCHES)))
        flat += is_blurred & ~is_stair | is_behind | jnp.isinf(best)
        sigma = (run.gaussian.widths / task.near_widths).max()
        return Progress(
            best=best,
            rival=self.rival,
            stalled=stalled,
            flat=jnp.where(is_stair & has_waited, _FLAT_BATCHES, flat),
            has_differed=has_differed,
            creep=self.creep.after(best, sigma, rate, strategy.tuning),
        )


def trails(weights: Weights, best: Scalar, tuning: Tuning) -> Bool[Array, ""]:
    """Whether a batch lies above `best` by far more than its own spread."""
    return weights.spread < tuning.hopeless * (weights.best - best - rounding(best))


def is_sound(run: Run[Memory]) -> Bool[Array, ""]:
    return jnp.isfinite(run.gaussian.mean + run.gaussian.widths + run.gaussian.log_size).all()


def rounding(value: Float[Array, ""]) -> Scalar:
    return _VALUE_RESOLUTION * jnp.finfo(value.dtype).eps * jnp.abs(value)
