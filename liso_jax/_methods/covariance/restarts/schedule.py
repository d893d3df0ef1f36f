"""What a schedule is, and the one without restarts."""

import abc
import dataclasses
import math
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from liso_jax._jax.structs import select
from liso_jax._math.weights import effective_size
from liso_jax._methods.covariance.gaussian import Gaussian
from liso_jax._methods.covariance.population import Population, Proposal
from liso_jax._methods.covariance.strategy import Best, Clock, Memory, Run, Strategy, Summary
from liso_jax._methods.state import Report
from liso_jax._problem.task import Task

Runs = TypeVar("Runs")

_DECADES = 1.5  # below the starting sigma, over which that of a new run is drawn evenly


class Schedule(abc.ABC, Generic[Runs]):
    """The runs of a strategy. Its methods are a `Strategy`'s, on the state of all runs."""

    @abc.abstractmethod
    def start(self, first: Gaussian, log_size: Array) -> Runs:
        """Later runs start from `first`, and the first from `first.scaled(log_size)`."""

    @abc.abstractmethod
    def propose(self, runs: Runs, best: Best, key: jax.Array) -> Proposal: ...

    @abc.abstractmethod
    def better(self, best: Best, runs: Runs, population: Population) -> Best: ...

    @abc.abstractmethod
    def update(
        self, runs: Runs, population: Population, best: Best, clock: Clock
    ) -> tuple[Runs, Best, Report]: ...

    def answer(self, runs: Runs, best: Best) -> Best:
        return best


@dataclasses.dataclass(frozen=True)
class OneRun(Schedule[Run[Memory]]):
    strategy: Strategy[Memory]

    def start(self, first: Gaussian, log_size: Array) -> Run[Memory]:
        return self.strategy.start(first.scaled(log_size), jnp.ones((), first.mean.dtype))

    def propose(self, runs: Run[Memory], best: Best, key: jax.Array) -> Proposal:
        return self.strategy.propose(runs, best, key)

    def better(self, best: Best, runs: Run[Memory], population: Population) -> Best:
        return self.strategy.better(best, runs, population)

    def update(
        self, runs: Run[Memory], population: Population, best: Best, clock: Clock
    ) -> tuple[Run[Memory], Best, Report]:
        run, summary = self.strategy.update(runs, population, best, clock)
        return select(population.is_told.any(), run, runs), best, report_of(summary)

    def answer(self, runs: Run[Memory], best: Best) -> Best:
        return self.strategy.answer(runs, best)


def report_of(summary: Summary, converged: Array | bool = False) -> Report:
    alpha = summary.weights.alpha
    ess = effective_size(summary.weights.positive).astype(alpha.dtype)
    return Report(alpha, ess, converged=jnp.asarray(converged))


def numbered(proposal: Proposal, run: Array) -> Proposal:
    """So that its values reach only that run."""
    return proposal._replace(tags=proposal.tags._replace(runs=proposal.tags.runs + run))


def somewhere_new(
    task: Task, first: Gaussian, number: Array, normals: Float[Array, "d n"]
) -> Gaussian:
    """Narrower than `first`, at one of its samples. `normals` are any batch's."""
    share = (1 + jax.lax.erf(normals[0, 0] * 0.5**0.5)) / 2
    # The sizes of the start's entries may mislead, so every other run ignores them.
    first = first.scaled(jnp.where(number % 2 == 0, jnp.log(task.narrowing), 0))
    mean = first.mean + first.offsets(normals[:, -1])
    return first.scaled(-_DECADES * math.log(10) * share)._replace(mean=mean)
