"""The search as a whole: it hands whole batches, in order, to a schedule of runs."""

import dataclasses
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import select
from liso_jax._math import fold, sampling
from liso_jax._methods.covariance.gaussian import Gaussian, first_gaussian
from liso_jax._methods.covariance.population import Pending, Population, Proposal, split
from liso_jax._methods.covariance.restarts.schedule import Runs, Schedule
from liso_jax._methods.covariance.strategy import Best, Clock
from liso_jax._methods.state import Report
from liso_jax._problem.task import Task


class EngineState(NamedTuple, Generic[Runs]):
    runs: Runs
    best: Best
    pending: Pending
    report: Report


@dataclasses.dataclass(frozen=True)
class Engine(Generic[Runs]):
    task: Task
    size: int
    form: type[Gaussian]
    schedule: Schedule[Runs]

    def start(self) -> EngineState[Runs]:
        task = self.task
        first = first_gaussian(task, fold.unfold(task, task.x0), self.form)
        zero = jnp.zeros((), task.value_dtype)
        return EngineState(
            self.schedule.start(first, jnp.log(task.narrowing)),
            Best.none(task, first.mean),
            Pending.start(task, self.size),
            Report(zero, zero, converged=jnp.array(False)),
        )

    def propose(self, search: EngineState[Runs], key: jax.Array) -> Proposal:
        proposal = self.schedule.propose(search.runs, search.best, key)
        batches = jnp.repeat(sampling.bits(key, (1,), stream=3).view(jnp.int32), self.size)
        slots = np.arange(self.size, dtype=np.int32)
        return proposal._replace(tags=proposal.tags._replace(batches=batches, slots=slots))

    def update(
        self, search: EngineState[Runs], population: Population, clock: Clock
    ) -> EngineState[Runs]:
        """Learns from any number of points: whole batches now, and a part once it is whole."""

        def step(search: EngineState[Runs], batch: Population) -> EngineState[Runs]:
            runs, best, report = self.schedule.update(search.runs, batch, search.best, clock)
            converged = search.report.converged | report.converged
            report = search.report._replace(alpha=report.alpha, ess=report.ess, converged=converged)
            return EngineState(runs, best, search.pending, report)

        population = population.in_order()
        search = search._replace(best=self.schedule.better(search.best, search.runs, population))
        whole, rest = divmod(len(population.values), self.size)
        if (whole, rest) == (1, 0):
            return step(search, population)
        if whole:
            batches = split(population, whole, self.size)
            search, _ = jax.lax.scan(lambda s, batch: (step(s, batch), None), search, batches)
        if rest:
            part = jax.tree.map(lambda leaf: leaf[..., -rest:], population)
            pending, batch, is_whole = search.pending.add(part)
            search = select(is_whole, step(search, batch.in_order()), search)
            search = search._replace(pending=pending)
        return search

    def answer(self, search: EngineState[Runs]) -> Best:
        return self.schedule.answer(search.runs, search.best)
