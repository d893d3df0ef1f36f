"""What sets the steps and the width under noise.

Without noise, steps that undo each other mean that the width is too large. With noise that rule
would narrow the search until nothing but noise is left to see, so another part takes over.
"""

from typing import NamedTuple, Protocol, TypeVar

from jaxtyping import Array, Float, Scalar

from liso_jax._methods.covariance.adaptation import Paths
from liso_jax._methods.covariance.batches import Clock, Told
from liso_jax._methods.covariance.weighing import Weights
from liso_jax._problem.task import Task

Gauge = TypeVar("Gauge")


class Step(NamedTuple):
    """The way to a batch's Laplace average, whitened."""

    direction: Float[Array, " d"]
    noise: Scalar  # the size of its entries if f told nothing


class Pacing(Protocol[Gauge]):
    @property
    def forgetting(self) -> float:
        """In the answer, the mean of batch t weighs t to this power."""

    def start(self, task: Task) -> Gauge: ...

    def step(
        self, task: Task, gauge: Gauge, told: Told, chosen: Weights, plain: Step, rate: Scalar
    ) -> tuple[Gauge, Step]:
        """Reads a batch, whose weights alone would take the `plain` step."""

    def stride(self, task: Task, clock: Clock) -> Scalar:
        """What the step is multiplied by, besides the learning rate."""

    def resize(
        self, gauge: Gauge, widths: Float[Array, " d"], paths: Paths, rate: Scalar, share: Scalar
    ) -> tuple[Gauge, Float[Array, " d"], Scalar]:
        """Also the growth of the log widths, and the next learning rate.

        `widths` are in starting widths, and `share` of what f does may be noise.
        """

    def shape_share(self, gauge: Gauge, rate: Scalar, age: Scalar) -> Scalar | float:
        """How fast the covariance learns, over how fast it would without noise."""

    def leash(self, rate: Scalar) -> Scalar | float:
        """How far from its average the mean has moved on, in standard errors of a batch's mean."""

    def contrast(self, gauge: Gauge) -> Scalar:
        """The typical difference between the values of a batch."""
