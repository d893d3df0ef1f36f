"""Constraints: any strategy, on an augmented Lagrangian that it learns as it goes.

The last point of each batch is a Newton step onto the limits.
"""

import dataclasses
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from liso_jax._jax.structs import select
from liso_jax._math.weights import ratio
from liso_jax._methods.covariance.gaussian import Gaussian
from liso_jax._methods.covariance.handlers import feasibility, restoration
from liso_jax._methods.covariance.handlers.lagrangian import Lagrangian, Spreads, spread
from liso_jax._methods.covariance.handlers.restoration import Chain, Site
from liso_jax._methods.covariance.population import Evaluated, Population, Proposal, Role
from liso_jax._methods.covariance.strategy import (
    Best,
    Clock,
    Memory,
    Run,
    Summary,
    Wrapper,
)
from liso_jax._problem.constraints import Limits

_NEAR_WALL = 3.0  # in spreads of its constraint


class Ledger(NamedTuple, Generic[Memory]):
    """What a run knows of the constraints, beside the strategy's own memory."""

    inner: Memory
    lagrangian: Lagrangian
    slopes: Float[Array, "m d"]
    chain: Chain
    best: Float[Array, " d"]  # the best point of all runs, as of the last batch
    idle: Scalar  # generations since that changed


@dataclasses.dataclass(frozen=True)
class Constraints(Wrapper[Ledger[Memory]]):
    limits: Limits

    def start(self, gaussian: Gaussian, learning_rate: Scalar) -> Run[Ledger[Memory]]:
        run, unknown = self.inner.start(gaussian, learning_rate), self.limits.lower * jnp.nan
        slopes = jnp.zeros((self.limits.count, self.task.dim), self.task.dtype)
        chain = Chain(Site(gaussian.mean, unknown), unknown, unknown > 0, unknown)
        lagrangian, idle = Lagrangian.none(self.limits), 0 * learning_rate
        return run.holding(Ledger(run.memory, lagrangian, slopes, chain, gaussian.mean, idle))

    def propose(self, run: Run[Ledger[Memory]], best: Best, key: jax.Array) -> Proposal:
        is_last, point = np.arange(self.size) == self.size - 1, run.memory.chain.next.point
        proposal = super().propose(run, best, key)
        return proposal.with_probes(is_last, point[:, None], Role.RESTORATION)

    def update(
        self, run: Run[Ledger[Memory]], population: Population, best: Best, clock: Clock
    ) -> tuple[Run[Ledger[Memory]], Best, Summary]:
        task, limits, ledger = self.task, self.limits, run.memory
        points, _, outcomes = population.evaluated(task)
        assert outcomes is not None
        values, constraints = outcomes[0], outcomes[1:].T
        counted = population.has(Role.SAMPLE, Role.OUTER, Role.FOREIGN)
        spreads = Spreads(spread(values, counted), values[0], spread(constraints, counted))
        lagrangian = ledger.lagrangian.opened(limits, values, constraints, spreads)
        merits = lagrangian.merits(limits, outcomes)
        spreads = spreads._replace(merit=spread(merits, counted))
        slopes = restoration.refit(ledger.slopes, run.gaussian, points, constraints, counted)

        ranked = population._replace(values=_with_failures(limits, spreads, merits, constraints))
        inner = _revalued(limits, lagrangian, self._unwrapped(run))
        inner, best, summary = self.inner.update(inner, ranked, best, clock)

        winner = jnp.argmin(ranked.values)
        site = Site(points[:, winner], constraints[winner])
        touched = (lagrangian.is_active(limits, constraints).T & population.is_told).any(1)
        lagrangian = lagrangian.updated(
            limits,
            site.moved(slopes, inner.gaussian.mean).constraints,
            touched | (lagrangian.multipliers != 0),
            spreads,
            task.dim,
            self.tuning,
            *(jnp.asarray(each, values.dtype) for each in (inner.learning_rate, summary.trust)),
        )
        idle = (best.point == ledger.best).all() * ledger.idle + inner.learning_rate
        if task.integrality:  # multipliers can send whole numbers back and forth for ever
            summary = summary._replace(stalled=idle / 2)
        run = inner.holding(
            Ledger(inner.memory, lagrangian, slopes, ledger.chain, best.point, idle)
        )
        chain = self._next_probe(run, population, best, site, spreads.constraints)
        return run._replace(memory=run.memory._replace(chain=chain)), best, summary

    def better(self, best: Best, run: Run[Ledger[Memory]], population: Population) -> Best:
        limits, ledger, (probe, has_probe) = self.limits, run.memory, _probe_in(population)
        walls = ledger.lagrangian.walls > 0
        rivals = feasibility.candidates(self.task, limits, population, ledger.slopes, walls, probe)
        rivals = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), best.incumbent, rivals)
        scores = feasibility.score(limits, ledger.lagrangian, rivals)
        winner = feasibility.best_of(limits, rivals, scores)
        if run.average is not None:  # a low value may be luck, and the probe stands for the average
            winner = jnp.where(scores[0] < jnp.inf, 0, winner)
            is_ready = has_probe & ~ledger.chain.goes_on(
                limits, rivals.constraints[1 + probe], True
            )
            winner = jnp.where(is_ready & (scores[1 + probe] < jnp.inf), 1 + probe, winner)
        incumbent = jax.tree.map(lambda leaf: leaf[winner], rivals)
        return Best(incumbent.point, scores[winner], best.widths, incumbent)

    def answer(self, run: Run[Ledger[Memory]], best: Best) -> Best:
        return best

    def _next_probe(
        self, run: Run[Ledger[Memory]], population: Population, best: Best, site: Site, units: Array
    ) -> Chain:
        """Goes on from the last probe while that closes in on the limits, and else from `site`."""
        limits, integrality, averages = self.limits, self.task.integrality, run.average is not None
        (_, lagrangian, slopes, chain, *_), (index, has_probe) = run.memory, _probe_in(population)
        point, _, outcome = population.evaluated(self.task).at(index)
        assert outcome is not None
        last, is_taken = Site(point, outcome[1:]), (best.point == point).all()
        goes_on = has_probe & ~(is_taken & (best.value < jnp.inf))
        goes_on &= chain.goes_on(limits, last.constraints)
        if averages:
            site = site.moved(
                slopes, integrality.nearest(run.centre) if integrality else run.centre
            )
        site = select(goes_on, last, site)
        # Aim inside an inequality by what the model may miss, which falls along a chain.
        miss = jnp.abs(last.constraints - chain.next.constraints)
        margins = jnp.minimum(self.tuning.margin * miss, units)
        margins = jnp.where(has_probe & jnp.isfinite(miss), margins, 0)
        margins = jnp.where(goes_on, margins / 10, margins)
        held = lagrangian.is_active(limits, site.constraints)
        held |= (lagrangian.walls > 0) & (limits.clearance(site.constraints) < _NEAR_WALL * units)
        held = jnp.where(goes_on & averages, chain.held, held)
        is_free = integrality is None or ~integrality.is_whole
        probe = restoration.restore(
            limits,
            site,
            slopes,
            run.gaussian,
            held,
            margins,
            is_free,
            self.tuning.restoration_radius,
        )
        # Without noise, a later probe from a better point is worth more than a closer one.
        return Chain(probe, jnp.where(goes_on, site.constraints, jnp.nan), held & averages, units)


def _probe_in(population: Population) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    is_probe = population.has(Role.RESTORATION)
    return jnp.argmax(is_probe), is_probe.any()


def _with_failures(
    limits: Limits, spreads: Spreads, merits: Float[Array, " n"], constraints: Float[Array, "n m"]
) -> Float[Array, " n"]:
    """Infeasible points without a value come last, in the order of their violation."""
    known = merits < jnp.inf
    worst = jnp.where(known.any(), jnp.where(known, merits, -jnp.inf).max(), 0)
    violations = (ratio(limits.excess(constraints), spreads.constraints) ** 2).sum(1) ** 0.5
    guesses = worst + jnp.where(spreads.merit > 0, spreads.merit, 1) * (1 + violations)
    is_ranked = (violations > 0) & ~jnp.isnan(constraints).any(1)
    return jnp.where(known, merits, jnp.where(is_ranked, guesses, jnp.inf))


def _revalued(limits: Limits, lagrangian: Lagrangian, run: Run[Memory]) -> Run[Memory]:
    """With today's merits for all the points that the run remembers."""

    def revalue(node: Evaluated | Array) -> Evaluated | Array:
        if not isinstance(node, Evaluated) or node.outcomes is None:
            return node
        merits = lagrangian.merits(limits, node.outcomes)
        return node._replace(values=jnp.where(node.values < jnp.inf, merits, jnp.inf))

    return jax.tree.map(revalue, run, is_leaf=lambda node: isinstance(node, Evaluated))
