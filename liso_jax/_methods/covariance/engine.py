"""The search as a whole: it hands whole batches, in order, to a strategy."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import select
from liso_jax._math import fold, sampling
from liso_jax._math.weights import effective_size
from liso_jax._methods.covariance.gaussian import Gaussian, first_gaussian
from liso_jax._methods.covariance.population import Pending, Population, Proposal, split
from liso_jax._methods.covariance.strategy import Best, Clock, Run, Strategy
from liso_jax._methods.state import Report


class EngineState(NamedTuple):
    run: Run[Any]
    best: Best
    pending: Pending
    report: Report


@dataclasses.dataclass(frozen=True)
class Engine:
    strategy: Strategy[Any]
    form: type[Gaussian]

    def start(self) -> EngineState:
        task = self.strategy.task
        first = first_gaussian(task, fold.unfold(task, task.x0), self.form)
        zero = jnp.zeros((), task.value_dtype)
        return EngineState(
            self.strategy.start(first.scaled(jnp.log(task.narrowing)), jnp.ones((), task.dtype)),
            Best.none(task, first.mean),
            Pending.start(task, self.strategy.size),
            Report(zero, zero, converged=jnp.array(False)),
        )

    def propose(self, search: EngineState, key: jax.Array) -> Proposal:
        proposal = self.strategy.propose(search.run, search.best, key)
        batches = jnp.repeat(sampling.bits(key, (1,), stream=3).view(jnp.int32), self.strategy.size)
        slots = np.arange(self.strategy.size, dtype=np.int32)
        return proposal._replace(tags=proposal.tags._replace(batches=batches, slots=slots))

    def update(self, search: EngineState, population: Population, clock: Clock) -> EngineState:
        """Learns from any number of points: whole batches now, and a part once it is whole."""

        def step(search: EngineState, batch: Population) -> EngineState:
            run, best, summary = self.strategy.update(search.run, batch, search.best, clock)
            alpha, ess = summary.weights.alpha, effective_size(summary.weights.positive)
            converged = search.report.converged | summary.converged
            report = Report(alpha, ess.astype(alpha.dtype), search.report.mean_value, converged)
            return EngineState(run, best, search.pending, report)

        population = population.in_order()
        search = search._replace(best=self.strategy.better(search.best, search.run, population))
        whole, rest = divmod(len(population.values), self.strategy.size)
        if (whole, rest) == (1, 0):
            return step(search, population)
        if whole:
            batches = split(population, whole, self.strategy.size)
            search, _ = jax.lax.scan(lambda s, batch: (step(s, batch), None), search, batches)
        if rest:
            part = jax.tree.map(lambda leaf: leaf[..., -rest:], population)
            pending, batch, is_whole = search.pending.add(part)
            search = select(is_whole, step(search, batch.in_order()), search)
            search = search._replace(pending=pending)
        return search

    def answer(self, search: EngineState) -> Best:
        return self.strategy.answer(search.run, search.best)
