"""Pacing for many noisy coordinates, such as a network's, where most directions are harmless.

Long steps and wide draws cross plateaus. So the steps follow the budget, and the draws widen until
a long tail of bad values shows that they have begun to break what works.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from liso_jax._math import weights
from liso_jax._methods.covariance.adaptation import Paths
from liso_jax._methods.covariance.batches import Clock, Told
from liso_jax._methods.covariance.pacing import Step
from liso_jax._methods.covariance.weighing import Weights, parents
from liso_jax._problem.task import Task

_SIZE = 16  # the batch for which the stride and the rate are given
_STRIDE = 3.3  # times the way to the Laplace average
_WARM_UP = 1000.0  # evaluations
_MEMORY = 10  # batches
_MOST_IMPORTANCE = 1.5
_RATE = 0.04  # at which the logarithms of the width and the learning rate follow their signals
_WIDEST = 5.0  # times the starting width
_MOST_SKEW = 0.1  # an exponential tail has 0.31
_NOISE_SKEW = 0.1  # allowed on top where each point has its own noise, which no narrowing removes
_MOST_FAILURES = 0.1  # the share of a batch at which the draws narrow at full speed
_LEASH = 3.0  # times the distance at which noise alone keeps the mean from its average
_TRAVEL = 0.7  # beyond this agreement the starting width was too small


class Gauge(NamedTuple):
    """Fading means, but for the first and the last two."""

    batches: Scalar
    gap: Scalar  # of the values above their batch's best
    skew: Scalar  # (mean - median) / deviation
    heading: Float[Array, " d"]  # of the steps; of length 1 if they are independent
    agreement: Scalar  # of a step with the heading, in standard deviations
    reach: Scalar  # how many times its starting width a coordinate may have
    failures: Scalar  # their share of the latest batch


@dataclasses.dataclass(frozen=True)
class Roaming:
    size: int
    travels: bool  # False where an optimizer sets the steps, which then ignore the width
    shares_noise: bool
    forgetting = 16.0

    def start(self, task: Task) -> Gauge:
        zero, zeros = jnp.zeros((), task.dtype), jnp.zeros(task.dim, task.dtype)
        return Gauge(zero, zero.astype(task.value_dtype), zero, zeros, zero, zero + _WIDEST, zero)

    def step(
        self, task: Task, gauge: Gauge, told: Told, chosen: Weights, plain: Step, rate: Scalar
    ) -> tuple[Gauge, Step]:
        counted = told.evaluated & (told.is_sample | (told.runs < 0))  # not the scouts
        gaps = weights.usable(told.values, chosen.best) - chosen.best
        finite = jnp.isfinite(gaps)
        worst = gaps.max(where=finite & counted, initial=0)
        gaps = jnp.where(finite, gaps, worst)  # a failure counts as the worst
        gap, fade = gaps.mean(where=counted), 1 / jnp.minimum(gauge.batches + 1, _MEMORY)
        deviation = gap * weights.ratio(gaps, gap).std(where=counted)
        median = jnp.nanmedian(jnp.where(counted, gaps, jnp.nan))
        skew = weights.ratio(gap - median, deviation)
        # Alpha is set anew in each batch, so many small gains would outvote a rare disaster.
        gap = jnp.where(
            gauge.gap > 0, jnp.minimum(gap, _MEMORY * _MOST_IMPORTANCE * gauge.gap), gap
        )
        usual = gauge.gap + fade.astype(gap.dtype) * (gap - gauge.gap)
        importance = jnp.minimum(weights.ratio(gap, usual), _MOST_IMPORTANCE).astype(task.dtype)
        importance = jnp.where(gap > 0, importance, 1)

        unit = weights.ratio(plain.direction, jnp.linalg.norm(plain.direction))
        agreement = ((unit * gauge.heading).sum() * task.dim**0.5).clip(-3, 3)
        gauge = Gauge(
            batches=gauge.batches + 1,
            gap=usual,
            skew=gauge.skew + fade * (skew.astype(task.dtype) - gauge.skew),
            heading=0.8 * gauge.heading + 0.6 * unit,
            agreement=gauge.agreement + (agreement - gauge.agreement) / _MEMORY,
            reach=gauge.reach,
            failures=(~finite).mean(where=counted, dtype=task.dtype),
        )
        return gauge, Step(importance * plain.direction, importance * plain.noise)

    def stride(self, task: Task, clock: Clock) -> Scalar:
        """Short at first, so that an easy problem is solved before the search roams."""
        rising, falling = 0.25 + clock.spent / _WARM_UP, clock.left / max(task.budget, 1)
        # The way has a signal of squared length about 1, and noise of d over the effective size.
        # A wider batch has less noise, and goes as far as a narrow one.
        usual, own = (1 + task.dim / parents(size) for size in (_SIZE, max(self.size, _SIZE)))
        stride = _STRIDE * (usual / own) ** 0.5
        return (stride * jnp.minimum(rising, 1) * falling.clip(0.05, 1)).astype(task.dtype)

    def resize(
        self, gauge: Gauge, widths: Float[Array, " d"], paths: Paths, rate: Scalar, share: Scalar
    ) -> tuple[Gauge, Float[Array, " d"], Scalar]:
        travel = self.travels * _RATE * _WIDEST * jnp.maximum(gauge.agreement - _TRAVEL, 0)
        room = jnp.log(gauge.reach / widths)
        # The error of the skew falls as the root of the batch, but it is a mean of several batches.
        speed = _RATE * min(max(self.size / _SIZE, 1) ** 0.5, _MEMORY)
        limit = _MOST_SKEW + (0 if self.shares_noise else _NOISE_SKEW)
        widening = speed * (1 - gauge.skew / limit).clip(-1, 1) * room.clip(0, 1)
        # Failures may have nothing to do with the point, so they only take back what was widened.
        retreat = self.travels * speed * jnp.minimum(gauge.failures / _MOST_FAILURES, 1)
        reach = (gauge.reach * jnp.exp(travel - retreat)).clip(1, 1e6)
        rate = (rate * jnp.exp(_RATE * gauge.agreement)).clip(1e-4, 1)
        return gauge._replace(reach=reach), jnp.minimum(widening, room) + travel, rate

    def shape_share(self, gauge: Gauge, rate: Scalar, age: Scalar) -> float:
        return 1.0

    def leash(self, rate: Scalar) -> Scalar:
        return _LEASH * rate**0.5

    def contrast(self, gauge: Gauge) -> Scalar:
        return gauge.gap
