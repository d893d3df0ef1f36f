"""Pacing for few noisy coordinates: the width is held, and the learning rate dies down.

Without noise, steps that undo each other mean that the width is too large. With noise that rule
would narrow the search until nothing but noise is left to see.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from liso_jax._methods.covariance import pairs
from liso_jax._methods.covariance.adaptation import Paths
from liso_jax._methods.covariance.batches import Slots, Told
from liso_jax._methods.covariance.pairs import Step
from liso_jax._methods.covariance.weighing import Weights
from liso_jax._problem.task import Task

_RATE = 0.15  # at which the logarithms of both follow their signals
_WIDTH_POWER = 2 / 3  # of the learning rate: the width stays more nimble than the mean
_SHAPE_SHARE = 0.35
_YOUNG = 150.0  # batches
_LEASH = 0.7
_WIDEST = 1.2  # times the starting width
_BIAS = 0.15  # in standard deviations of the path's length, so that a random walk cools
_TRAVEL = 2.25  # likewise: beyond it the search is on its way somewhere


class Gauge(NamedTuple):
    reading: pairs.Reading
    reach: Scalar  # how many times its starting width a coordinate may have


@dataclasses.dataclass(frozen=True)
class Annealing:
    slots: Slots
    forgetting = 0.5  # in the answer, the mean of batch t weighs t to this power

    def start(self, task: Task) -> Gauge:
        zero = jnp.zeros((), task.dtype)
        clarity = zero + 0.5 * bool(self.slots.may_repeat.any())
        reading = pairs.Reading(zero.astype(task.value_dtype), zero, zero, clarity)
        return Gauge(reading, zero + _WIDEST)

    def step(self, gauge: Gauge, told: Told, chosen: Weights, rate: Scalar) -> tuple[Gauge, Step]:
        reading, step = pairs.read(self.slots, told, chosen.pull, gauge.reading, rate)
        return gauge._replace(reading=reading), step

    def resize(
        self, gauge: Gauge, widths: Float[Array, " d"], paths: Paths, rate: Scalar, share: Scalar
    ) -> tuple[Gauge, Float[Array, " d"], Scalar]:
        """Also the growth of the log widths, and the next learning rate.

        `widths` are in starting widths, and `share` of what f does may be noise.
        """
        unit = len(widths) ** -0.5
        travel = _RATE * jnp.where(rate >= 1, jnp.maximum(paths.excess - _TRAVEL * unit, 0), 0)
        log_growth = share * (_RATE * rate**_WIDTH_POWER * gauge.reading.shortfall + travel)
        reach = jnp.minimum(gauge.reach * jnp.exp(travel), 1e6)
        rate = jnp.minimum(rate * jnp.exp(_RATE * rate * share * (paths.excess - _BIAS * unit)), 1)
        return gauge._replace(reach=reach), jnp.minimum(log_growth, jnp.log(reach / widths)), rate

    def shape_share(self, gauge: Gauge, rate: Scalar, age: Scalar) -> Scalar:
        """Weights that are mostly noise would take the shape on a random walk.

        But a search whose average is young is still moving on, and must follow the valley's bends.
        """
        signal = _SHAPE_SHARE + (1 - _SHAPE_SHARE) * gauge.reading.clarity.clip(0)
        return signal * jnp.maximum(_SHAPE_SHARE * rate**0.5, _YOUNG / jnp.maximum(age, _YOUNG))

    def leash(self, rate: Scalar) -> float:
        """Short of the jitter while the steps are long, so that the answer does not lag."""
        return _LEASH

    def contrast(self, gauge: Gauge) -> Scalar:
        return gauge.reading.contrast
