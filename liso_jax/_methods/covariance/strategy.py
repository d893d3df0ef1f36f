"""The one interface of the search. Handlers and restarts map a strategy to a strategy."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._jax.structs import select
from liso_jax._math import sampling
from liso_jax._methods.covariance.gaussian import Gaussian
from liso_jax._methods.covariance.population import Evaluated, Population, Proposal, Role, Tags
from liso_jax._methods.covariance.tuning import Tuning
from liso_jax._methods.covariance.weights import Weights
from liso_jax._methods.state import Clock
from liso_jax._problem.task import Task

Memory = TypeVar("Memory")


class Incumbent(NamedTuple):
    """Under constraints: the best feasible point or, until there is one, the least violating."""

    point: Float[Array, " d"]
    value: Scalar
    constraints: Float[Array, " m"]
    slack: Float[Array, " m"]  # the excess that it is allowed
    rounding: Float[Array, " m"]  # how much a second evaluation may differ


class Best(NamedTuple):
    """The best point of all runs, and how closely its run has pinned it down."""

    point: Float[Array, " d"]
    value: Scalar  # +inf while there is none, or it is infeasible
    widths: Float[Array, " d"]
    incumbent: Incumbent | None

    @classmethod
    def none(cls, task: Task, point: Float[Array, " d"]) -> "Best":
        worst, incumbent = jnp.full((), jnp.inf, task.value_dtype), None
        if task.limits is not None:
            zeros = jnp.zeros_like(task.limits.lower)
            incumbent = Incumbent(point, zeros[0] + jnp.nan, zeros + jnp.nan, zeros, zeros)
        return cls(point, worst, jnp.zeros_like(point), incumbent)


class Average(NamedTuple):
    """Of the means since the search last went somewhere: Polyak averaging, with a leash."""

    lag: Float[Array, " d"]  # the average less the mean: an offset stays accurate far from 0
    age: Scalar  # in batches

    def after(self, old: Gaussian, new: Gaussian, leash: float, power: float) -> "Average":
        """Mean t weighs t ** `power`. Beyond `leash` step sizes, the average starts to forget."""
        lag = self.lag - (new.mean - old.mean)
        distance = (new.whiten((new.mean + lag)[:, None]) ** 2).mean()
        age = self.age * jnp.minimum(leash**2 / (distance + 1e-30), 1) + 1
        return Average(lag * (age - 1) / (age + power), age)


class Run(NamedTuple, Generic[Memory]):
    """The state of a strategy. Wrappers read all but `memory`, which is the strategy's own."""

    gaussian: Gaussian
    learning_rate: Scalar  # 1 / k acts as a population k times larger
    record: Evaluated  # its best point; blank where it averages
    average: Average | None
    is_polish: Bool[Array, ""]  # it must stay with the point where it began
    memory: Memory

    @property
    def centre(self) -> Float[Array, " d"]:
        return self.gaussian.mean if self.average is None else self.gaussian.mean + self.average.lag

    def holding(self, memory: Any) -> "Run[Any]":
        return self._replace(memory=memory)


class Summary(NamedTuple):
    """What an update tells its wrappers."""

    weights: Weights
    record: Scalar  # the run's least value before this batch
    log_growth: Float[Array, " *d"]  # what the step size rule added to log sigma
    trust: Scalar | float = 0.0  # in the surrogate, from 0 to 1
    stalled: Scalar | float = 0.0  # generations without progress that the values do not show
    converged: Bool[Array, ""] | bool = False  # only a restart strategy can tell


@dataclasses.dataclass(frozen=True)
class Strategy(abc.ABC, Generic[Memory]):
    """A search by batches of `size` points."""

    task: Task
    size: int
    tuning: Tuning

    @abc.abstractmethod
    def start(self, gaussian: Gaussian, learning_rate: Scalar) -> Run[Memory]: ...

    @abc.abstractmethod
    def propose(self, run: Run[Memory], best: Best, key: jax.Array) -> Proposal: ...

    @abc.abstractmethod
    def update(
        self, run: Run[Memory], population: Population, best: Best, clock: Clock
    ) -> tuple[Run[Memory], Best, Summary]:
        """Learns from a whole batch, which `best` has seen already."""

    def better(self, best: Best, run: Run[Memory], population: Population) -> Best:
        """After any number of points, of any run. Under noise a low value may be luck."""
        if run.average is not None:
            return best
        winner = jnp.argmin(population.values)
        found = best._replace(point=population.points[:, winner], value=population.values[winner])
        return select(found.value < best.value, found, best)

    def answer(self, run: Run[Memory], best: Best) -> Best:
        return best if run.average is None else best._replace(point=run.centre)

    def widths(self, run: Run[Memory]) -> Float[Array, " d"]:
        """How far apart the points that f sees still lie in each coordinate."""
        return run.gaussian.widths

    def _new_run(
        self, gaussian: Gaussian, learning_rate: Scalar, memory: Memory, averages: bool
    ) -> Run[Memory]:
        record = Evaluated.blank(self.task, gaussian.mean)
        average = Average(jnp.zeros_like(gaussian.mean), 0 * learning_rate) if averages else None
        return Run(gaussian, learning_rate, record, average, jnp.array(False), memory)

    def _sample(
        self, gaussian: Gaussian, key: jax.Array, mirrored: bool, radii: Array | float = 1.0
    ) -> Proposal:
        """`mean + radii A z`, with each z standard normal: in pairs ±z, or else at right angles."""
        dim, dtype = self.task.dim, self.task.dtype
        if mirrored:
            half = sampling.normal(key, (dim, -(-self.size // 2)), dtype)
            z = jnp.stack([half, -half], -1).reshape(dim, -1)[:, : self.size]
        else:
            draw = sampling.orthogonal_normal if self.tuning.is_orthogonal else sampling.normal
            z = draw(key, (dim, self.size), dtype)
        log_size = gaussian.log_size + jnp.log(radii) + math.log(2 * math.pi) / 2
        points = gaussian.mean[:, None] + gaussian.offsets(z * radii)
        return Proposal(points, -(z * z).sum(0) / 2 - dim * log_size, Tags.of(z, Role.SAMPLE))


@dataclasses.dataclass(frozen=True)
class Wrapper(Strategy[Memory]):
    """A strategy around another, which does whatever this one leaves to it."""

    inner: Strategy[Any]
    has_memory: ClassVar[bool] = True  # of its own, with the inner one's as the field `inner`

    @classmethod
    def around(cls, inner: Strategy[Any], *settings: Any, **named: Any) -> Strategy[Any]:
        return cls(inner.task, inner.size, inner.tuning, inner, *settings, **named)

    def start(self, gaussian: Gaussian, learning_rate: Scalar) -> Run[Memory]:
        return self.inner.start(gaussian, learning_rate)

    def propose(self, run: Run[Memory], best: Best, key: jax.Array) -> Proposal:
        return self.inner.propose(self._unwrapped(run), best, key)

    def better(self, best: Best, run: Run[Memory], population: Population) -> Best:
        return self.inner.better(best, self._unwrapped(run), population)

    def answer(self, run: Run[Memory], best: Best) -> Best:
        return self.inner.answer(self._unwrapped(run), best)

    def widths(self, run: Run[Memory]) -> Float[Array, " d"]:
        return self.inner.widths(self._unwrapped(run))

    def _unwrapped(self, run: Run[Any]) -> Run[Any]:
        return run.holding(run.memory.inner) if self.has_memory else run


def is_continuous(task: Task) -> Bool[Array, ""] | bool:
    """Whether any coordinate is. If none is, equal values are most likely one point drawn twice."""
    return task.integrality is None or ~jnp.all(task.integrality.is_whole)
