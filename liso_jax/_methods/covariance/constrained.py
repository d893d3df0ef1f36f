"""The search under constraints: the plain one, on a merit whose prices it learns as it goes."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from liso_jax._math.weights import ratio
from liso_jax._methods.covariance import feasibility, restoration
from liso_jax._methods.covariance.batches import Clock, Told
from liso_jax._methods.covariance.engine import Best, Engine, Lane, Search
from liso_jax._methods.covariance.feasibility import Incumbent
from liso_jax._methods.covariance.lagrangian import Prices, Spreads, spread
from liso_jax._methods.covariance.restarts import Kind
from liso_jax._methods.covariance.restoration import Chain, Site
from liso_jax._methods.covariance.surrogate import LastFit, Recent, slide
from liso_jax._methods.covariance.weighing import Weights
from liso_jax._problem.constraints import Limits
from liso_jax._problem.task import Task
from liso_jax._pytrees.structs import select

_NEAR_WALL = 3.0  # in spreads of its level


class Ledger(NamedTuple):
    """What a run knows of the constraints. An outcome is a value, then its levels."""

    prices: Prices
    slopes: Float[Array, "m d"]
    record: Float[Array, " 1+m"]  # the outcome of the least merit
    recent: Float[Array, "1+m w"]  # the outcomes behind the surrogate's window
    chain: Chain
    idle: Scalar  # generations since the run last bettered the incumbent


class Standing(NamedTuple):
    ledger: Ledger
    incumbent: Incumbent


@dataclasses.dataclass(frozen=True)
class ConstrainedEngine(Engine):
    """It has one lane."""

    def start(self, task: Task, mean: Float[Array, " d"]) -> Search:
        search, limits = super().start(task, mean), _limits(task)
        nothing = jnp.full((1 + limits.count, self.size), jnp.nan, task.value_dtype)
        pending = search.pending._replace(told=search.pending.told._replace(outcomes=nothing))
        standing = Standing(self._blank(task, search), Incumbent.none(limits, mean))
        return search._replace(pending=pending, standing=standing)

    def draw(self, task: Task, search: Search, key: jax.Array) -> tuple[Told, Float[Array, " n"]]:
        told, log_q = super().draw(task, search, key)
        is_last = told.slots == self.size - 1
        points = jnp.where(is_last, search.standing.ledger.chain.next.point[:, None], told.points)
        told = told._replace(points=points, is_sample=told.is_sample & ~is_last)
        return told, jnp.where(is_last, jnp.inf, log_q)

    def answer(self, search: Search) -> Float[Array, " d"]:
        return search.standing.incumbent.point

    def _with_best(self, task: Task, search: Search, told: Told) -> Search:
        limits, (ledger, incumbent) = _limits(task), search.standing
        probe, has_probe = self._probe_in(told)
        seen, walls = _rounded(task, told), ledger.prices.walls > 0
        rivals = feasibility.candidates(task, limits, seen, ledger.slopes, walls, probe)
        rivals = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), incumbent, rivals)
        winner = feasibility.best_of(limits, ledger.prices, rivals)
        scores = rivals.score(limits, ledger.prices)
        if self.learner.averages:  # a low value may be luck, and the probe stands for the average
            winner = jnp.where(scores[0] < jnp.inf, 0, winner)
            is_ready = has_probe & ~ledger.chain.goes_on(limits, rivals.levels[1 + probe], True)
            winner = jnp.where(is_ready & (scores[1 + probe] < jnp.inf), 1 + probe, winner)
        incumbent = jax.tree.map(lambda leaf: leaf[winner], rivals)
        best = search.best._replace(point=incumbent.point, value=scores[winner])
        ledger = ledger._replace(idle=jnp.where(winner > 0, 0, ledger.idle))
        return search._replace(best=best, standing=Standing(ledger, incumbent))

    def _step(self, task: Task, clock: Clock, search: Search, told: Told) -> Search:
        assert told.outcomes is not None
        limits, (ledger, incumbent), lane = _limits(task), search.standing, search.lanes
        current = told.evaluated & ((told.runs == lane.plan.number) | (told.runs < 0))
        outcomes = jnp.where(current, told.outcomes, jnp.nan)
        values, levels = outcomes[0], outcomes[1:].T
        counted = current & (told.is_sample | (told.runs < 0))
        spreads = Spreads(spread(values, counted), values[0], spread(levels, counted))
        prices = ledger.prices.opened(limits, values, levels, spreads)
        merits = _merits(limits, prices, outcomes)
        spreads = spreads._replace(merit=spread(merits, counted))
        seen = _rounded(task, told)
        slopes = restoration.refit(ledger.slopes, lane.run.gaussian, seen.points, levels, counted)
        ledger = ledger._replace(prices=prices, slopes=slopes)

        ranked = _with_failures_ranked(limits, spreads, merits, levels)
        stepped = super()._step(
            task, clock, _repriced(task, ledger, search), told._replace(values=ranked)
        )
        run, winner = stepped.lanes.run, jnp.argmin(ranked)
        site = Site(seen.points[:, winner], levels[winner])
        is_record = merits[winner] < _merits(limits, prices, ledger.record)
        prices = prices.updated(
            limits,
            site.moved(slopes, run.gaussian.mean).levels,
            (prices.is_active(limits, levels).T & current).any(1) | (prices.multipliers != 0),
            spreads,
            task.dim,
            *(each.astype(values.dtype) for each in (run.learning_rate, run.advice.trust)),
        )
        ledger = ledger._replace(
            prices=prices,
            record=jnp.where(is_record, outcomes[:, winner], ledger.record),
            recent=slide(ledger.recent, outcomes),
            idle=ledger.idle + run.learning_rate.astype(values.dtype),
        )
        if self.learner.averages:
            site = site.moved(
                slopes, task.lattice.nearest(run.centre) if task.lattice else run.centre
            )
        ledger = self._with_probe(task, ledger, stepped, seen, site, spreads.levels)
        ledger = select(current.any(), ledger, search.standing.ledger)
        ledger = select(
            stepped.lanes.plan.number > lane.plan.number, self._blank(task, stepped), ledger
        )
        converged = stepped.report.converged & incumbent.is_feasible(limits)
        report = stepped.report._replace(converged=converged)
        return stepped._replace(standing=Standing(ledger, incumbent), report=report)

    def _with_probe(
        self, task: Task, ledger: Ledger, search: Search, told: Told, site: Site, units: Array
    ) -> Ledger:
        """Goes on from the last probe while that closes in on the limits, and else from `site`."""
        assert told.outcomes is not None
        limits, (index, has_probe) = _limits(task), self._probe_in(told)
        last, incumbent = Site(told.points[:, index], told.outcomes[1:, index]), search.standing[1]
        is_taken = (incumbent.point == last.point).all() & incumbent.is_feasible(limits)
        goes_on = has_probe & ~is_taken & ledger.chain.goes_on(limits, last.levels)
        site = select(goes_on, last, site)
        # Aim inside an inequality by what the model may miss, which falls along a chain.
        miss = jnp.abs(last.levels - ledger.chain.next.levels)
        margins = jnp.where(has_probe & jnp.isfinite(miss), jnp.minimum(2 * miss, units), 0)
        margins = jnp.where(goes_on, margins / 10, margins)
        gaps = limits.clearance(site.levels)
        held = ledger.prices.is_active(limits, site.levels)
        held |= (ledger.prices.walls > 0) & (gaps < _NEAR_WALL * units)
        held = jnp.where(goes_on & self.learner.averages, ledger.chain.held, held)
        is_free = task.lattice is None or ~task.lattice.is_whole
        gaussian = search.lanes.run.gaussian
        probe = restoration.restore(limits, site, ledger.slopes, gaussian, held, margins, is_free)
        before = jnp.where(goes_on, site.levels, jnp.nan)
        # Without noise, a later probe from a better point is worth more than a closer one.
        return ledger._replace(chain=Chain(probe, before, held & self.learner.averages, units))

    def _has_strayed(self, task: Task, lane: Lane, best: Best, chosen: Weights) -> Array:
        """With whole numbers the least merit may never be feasible, so each gain is polished."""
        if task.lattice is None:
            return super()._has_strayed(task, lane, best, chosen)
        return (best.value < lane.progress.rival) & ~lane.plan.is_a(Kind.POLISH)

    def _probe_in(self, told: Told) -> tuple[Int[Array, ""], Bool[Array, ""]]:
        is_probe = told.evaluated & (told.slots == self.size - 1)
        return jnp.argmax(is_probe), is_probe.any()

    def _blank(self, task: Task, search: Search) -> Ledger:
        limits, run = _limits(task), search.lanes.run
        window = len(run.memory.values) if isinstance(run.memory, Recent) else 1
        recent = jnp.full((1 + limits.count, window), jnp.nan, task.value_dtype)
        slopes, unknown = jnp.zeros((limits.count, task.dim), task.dtype), recent[1:, 0]
        chain = Chain(Site(run.gaussian.mean, unknown), unknown, unknown > 0, unknown)
        idle = jnp.zeros((), task.value_dtype)
        return Ledger(Prices.none(limits), slopes, recent[:, 0], recent, chain, idle)


def _limits(task: Task) -> Limits:
    assert task.limits is not None
    return jax.tree.map(jnp.asarray, task.limits)


def _rounded(task: Task, told: Told) -> Told:
    return told._replace(points=task.lattice.nearest(told.points.T).T) if task.lattice else told


def _merits(limits: Limits, prices: Prices, outcomes: Float[Array, " 1+m *n"]) -> Array:
    merits = outcomes[0] + prices.charge(limits, outcomes[1:].T)
    return jnp.where(jnp.isfinite(merits), merits, jnp.inf)


def _with_failures_ranked(
    limits: Limits, spreads: Spreads, merits: Float[Array, " n"], levels: Float[Array, "n m"]
) -> Float[Array, " n"]:
    """Infeasible points without a value come last, in the order of their violation."""
    known = merits < jnp.inf
    worst = jnp.where(known.any(), jnp.where(known, merits, -jnp.inf).max(), 0)
    violations = (ratio(limits.excess(levels), spreads.levels) ** 2).sum(1) ** 0.5
    guesses = jnp.where(
        violations > 0,
        worst + jnp.where(spreads.merit > 0, spreads.merit, 1) * (1 + violations),
        jnp.inf,
    )
    return jnp.where(known, merits, jnp.where(jnp.isnan(levels).any(1), jnp.inf, guesses))


def _repriced(task: Task, ledger: Ledger, search: Search) -> Search:
    """With the merits that the run remembers at today's prices."""
    limits, lane, memory = _limits(task), search.lanes, search.lanes.run.memory
    if isinstance(memory, Recent):
        merits = _merits(limits, ledger.prices, ledger.recent)
        memory = memory._replace(values=jnp.where(memory.values < jnp.inf, merits, jnp.inf))
    elif isinstance(memory, LastFit):
        memory = memory._replace(slope=memory.slope + jnp.nan)
    progress = lane.progress._replace(best=_merits(limits, ledger.prices, ledger.record))
    if task.lattice is not None:  # prices can send whole numbers back and forth for ever
        progress = progress._replace(stalled=jnp.maximum(progress.stalled, ledger.idle / 2))
    lane = lane._replace(run=lane.run._replace(memory=memory), progress=progress)
    return search._replace(lanes=lane)
