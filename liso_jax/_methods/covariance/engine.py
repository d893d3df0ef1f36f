"""The search as a whole: runs side by side and one after another, and the best of them all."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math import sampling, weights
from liso_jax._methods.covariance import distribution, pairs, rounding
from liso_jax._methods.covariance.backtracking import backtrack, is_telling
from liso_jax._methods.covariance.batches import Clock, Pending, Told
from liso_jax._methods.covariance.distribution import Gaussian
from liso_jax._methods.covariance.restarts import Kind, Plan, Restarts, sweep_points
from liso_jax._methods.covariance.run import Learner, Run, resolution
from liso_jax._methods.covariance.stopping import Progress
from liso_jax._methods.covariance.weighing import Weights
from liso_jax._methods.state import Report
from liso_jax._problem.task import Task
from liso_jax._pytrees.structs import select


class Best(NamedTuple):
    """The best point of all runs, and how closely its run has pinned it down."""

    point: Float[Array, " d"]
    value: Scalar
    widths: Float[Array, " d"]


class Lane(NamedTuple):
    """A share of each batch, in which one run follows another."""

    run: Run
    progress: Progress
    plan: Plan

    @property
    def is_sound(self) -> Bool[Array, ""]:
        gaussian = self.run.gaussian
        return jnp.isfinite(gaussian.mean + gaussian.widths + gaussian.log_size).all()

    def has_settled(self, task: Task, widths: Float[Array, " d"]) -> Bool[Array, ""]:
        """Whether its values, or its points, can no longer be told apart."""
        return self.progress.is_flat | (widths < resolution(task, self.run.gaussian.mean)).all()


class Search(NamedTuple):
    lanes: Lane  # with a leading axis if there are several
    first: Gaussian
    best: Best
    pending: Pending
    report: Report
    standing: Any = None  # what a subclass of the engine keeps


@dataclasses.dataclass(frozen=True)
class Engine:
    """The parts of the search, and the tolerances that end it."""

    size: int
    lanes: int
    form: type[Gaussian]
    learner: Learner
    restarts: Restarts
    may_restart: bool
    xtol: Any = None
    ftol: Any = None

    def start(self, task: Task, mean: Float[Array, " d"]) -> Search:
        first, worst = (
            distribution.first(task, mean, self.form),
            jnp.full((), jnp.inf, task.value_dtype),
        )

        def lane(number: Array) -> Lane:
            # Further lanes start a quarter as wide, four times as wide, a sixteenth, ...
            log_size = math.log(4) * ((number + 1) // 2) * (1 - 2 * (number % 2))
            gaussian = first.scaled(jnp.log(task.narrowing) + log_size.astype(task.dtype))
            run = self.learner.start(task, gaussian, jnp.ones((), task.dtype))
            return Lane(run, Progress.start(worst), self.restarts.first(task))

        nothing = foreign(jnp.zeros((task.dim, self.size), task.dtype), jnp.full(self.size, worst))
        return Search(
            lanes=self._each_lane(lane, self._numbers),
            first=first,
            best=Best(mean, worst, jnp.zeros_like(mean)),
            pending=Pending(nothing, jnp.zeros((), jnp.int32)),
            report=Report(jnp.zeros_like(worst), jnp.zeros_like(worst), converged=jnp.array(False)),
        )

    def draw(self, task: Task, search: Search, key: jax.Array) -> tuple[Told, Float[Array, " n"]]:
        """A batch without its values, and each point's log-density."""
        slots = self.learner.slots

        def draw(lane: Lane, key: jax.Array) -> tuple[Array, ...]:
            normals = slots.normals(key, task.dim, task.dtype)
            is_new = (lane.plan.number == 0) & jnp.isinf(lane.progress.best)
            points, log_q, is_sample = self.learner.draw(task, lane.run, normals, is_new)
            if task.lattice is not None and not self.learner.averages:
                shares = sampling.uniform(key, (2, slots.size), task.dtype, stream=2)
                tried, is_spare = rounding.neighbours(
                    task.lattice, slots, lane.run.gaussian, lane.run.leader, shares
                )
                # Under constraints, a better merit next door may be infeasible.
                is_spare &= ~lane.plan.is_a(Kind.POLISH) | (task.limits is None)
                points = jnp.where(is_spare, tried, points)
                log_q, is_sample = jnp.where(is_spare, jnp.inf, log_q), is_sample & ~is_spare
            if slots.may_repeat.any():
                share = sampling.uniform(key, (1,), task.dtype, stream=1)
                repeats = slots.may_repeat & (share < pairs.repeat_share(lane.run.learning_rate))
                points = jnp.where(repeats, jnp.roll(points, 1, 1), points)
                log_q, is_sample = jnp.where(repeats, jnp.inf, log_q), is_sample & ~repeats
            if self.restarts.sweeps:
                shares = sampling.uniform(key, (3, slots.size), task.dtype, stream=1)
                is_sweep = lane.plan.is_a(Kind.SWEEP)
                points = jnp.where(is_sweep, sweep_points(task, search.best.point, shares), points)
                log_q, is_sample = jnp.where(is_sweep, jnp.inf, log_q), is_sample & ~is_sweep
            return points, normals, jnp.full(slots.size, lane.plan.number), is_sample, log_q

        keys = key if self.lanes == 1 else jax.random.split(key, self.lanes)
        points, normals, runs, is_sample, log_q = map(
            self._joined, self._each_lane(draw, search.lanes, keys)
        )
        blank: Any = None
        slot_numbers = jnp.arange(self.size, dtype=jnp.int32)
        return Told(points, blank, blank, normals, slot_numbers, runs, is_sample), log_q

    def update(self, task: Task, search: Search, told: Told, clock: Clock) -> Search:
        """Learns from any number of points: whole batches now, and a part once it is whole."""
        step = functools.partial(self._step, task, clock)
        search = self._with_best(task, search, told)
        whole, rest = divmod(len(told.values), self.size)
        if (whole, rest) == (1, 0):
            return step(search, told)
        if whole:
            batches = jax.tree.map(lambda leaf: _split(leaf, whole, self.size), told)
            search, _ = jax.lax.scan(lambda s, b: (step(s, b), None), search, batches)
        if rest:
            pending, batch, is_whole = search.pending.add(
                jax.tree.map(lambda a: a[..., -rest:], told)
            )
            search = select(is_whole, step(search, batch), search)._replace(pending=pending)
        return search

    def answer(self, search: Search) -> Float[Array, " d"]:
        return search.lanes.run.centre if self.learner.averages else search.best.point

    def _with_best(self, task: Task, search: Search, told: Told) -> Search:
        if self.learner.averages:
            return search
        winner = jnp.argmin(told.values)
        found = search.best._replace(point=told.points[:, winner], value=told.values[winner])
        return search._replace(best=select(found.value < search.best.value, found, search.best))

    def _step(self, task: Task, clock: Clock, search: Search, told: Told) -> Search:
        def step(lane: Lane, told: Told, number: Array) -> tuple[Lane, Best, Report]:
            own = told.slots - number * self.learner.slots.size
            return self._step_lane(task, clock, search, lane, told._replace(slots=own))

        if self.lanes > 1:
            told = jax.tree.map(
                lambda leaf: _split(leaf, self.lanes, self.learner.slots.size), told
            )
        lanes, best, report = self._each_lane(step, search.lanes, told, self._numbers)
        if self.lanes > 1:
            leader = jnp.argmin(jnp.minimum(search.lanes.progress.best, told.values.min(1)))
            best, report = jax.tree.map(lambda leaf: leaf[leader], (best, report))
        converged = search.report.converged | report.converged
        report = search.report._replace(alpha=report.alpha, ess=report.ess, converged=converged)
        return search._replace(lanes=lanes, best=best, report=report)

    def _step_lane(
        self, task: Task, clock: Clock, search: Search, lane: Lane, told: Told
    ) -> tuple[Lane, Best, Report]:
        best, noisy = search.best, self.learner.averages
        # What another run drew can hold the best point, but must not steer this one.
        is_own = (
            (told.runs == lane.plan.number) & (told.slots >= 0) & (told.slots < len(told.slots))
        )
        current = told.evaluated & (is_own | (told.runs < 0))
        told = told._replace(evaluated=current, values=jnp.where(current, told.values, jnp.inf))
        run, chosen = self.learner.learn(task, lane.run, told, lane.progress.best, clock)
        least = chosen.median if noisy else told.values.min()
        width = (run.gaussian.widths / task.near_widths).max()
        patience, has_stairs = self.restarts.patience(task), rounding.is_continuous(task.lattice)
        progress = lane.progress.after(
            chosen, least, best.value, run.learning_rate, width, patience, has_stairs
        )
        if noisy:
            progress = progress._replace(best=progress.level)
        elif task.limits is None:
            counts = chosen.pull.any() & (told.runs >= 0).any()
            cooling = counts * run.learning_rate * self.restarts.cooling(task, progress)
            gaussian = run.gaussian.scaled(-cooling)
            if is_telling(self.learner.surrogate, task.dim):
                failed = (least > lane.progress.best) & (lane.progress.best <= best.value)
                failed &= (run.learning_rate == 1) & counts
                gaussian = backtrack(lane.run.gaussian, gaussian, best.point, failed)
            run = run._replace(gaussian=gaussian)
        lane = select(current.any(), Lane(run, progress, lane.plan.after_batch()), lane)
        run, progress, plan = lane

        widths, is_sweep = run.gaussian.widths, plan.is_a(Kind.SWEEP)
        if task.lattice is not None:
            widths *= ~rounding.is_frozen(task.lattice, run.gaussian)
        strayed = self._has_strayed(task, lane, best, chosen) & (not noisy)
        holds_best = (progress.best <= best.value) & jnp.isfinite(progress.best) & ~is_sweep
        best = best._replace(widths=jnp.where(holds_best, widths, best.widths))
        has_settled = lane.has_settled(task, widths)
        converged = self._meets_tolerance(has_settled, widths, chosen, progress)
        ess = weights.effective_size(chosen.pull).astype(best.value.dtype)
        report = Report(chosen.alpha, ess, converged=converged & holds_best & ~strayed)
        if not self.may_restart:
            return lane, best, report

        is_over = self.restarts.is_over(task, plan, progress, has_settled)
        is_over |= ~lane.is_sound & ~is_sweep
        must_polish = self.restarts.must_polish(task, plan, progress, clock.left) & holds_best
        is_over, strayed = is_over | must_polish, strayed | must_polish
        plan = self.restarts.next(plan, progress.has_gained, strayed)
        gaussian, rate = self.restarts.opening(task, plan, search.first, best.point, told.normals)
        fresh = Lane(self.learner.start(task, gaussian, rate), Progress.start(best.value), plan)
        return select(is_over, fresh, lane), best, report

    def _has_strayed(self, task: Task, lane: Lane, best: Best, chosen: Weights) -> Array:
        return lane.progress.has_strayed(chosen)

    def _meets_tolerance(
        self, has_settled: Array, widths: Array, chosen: Weights, progress: Progress
    ) -> Bool[Array, ""]:
        if self.xtol is None and self.ftol is None:
            return jnp.array(False)
        met = has_settled
        if self.xtol is not None:
            met |= widths.max() <= self.xtol
        if self.ftol is not None:
            met |= (chosen.median - progress.best <= self.ftol) & (chosen.spread > 0)
        return met & progress.has_contrast

    @property
    def _numbers(self) -> Array:
        return jnp.arange(self.lanes, dtype=jnp.int32).squeeze()

    def _each_lane(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return (function if self.lanes == 1 else jax.vmap(function))(*arguments)

    def _joined(self, leaf: Array) -> Array:
        """The lanes' arrays as one batch. Slots that no lane owns repeat the first ones."""
        if self.lanes == 1:
            return leaf
        leaf = jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)
        return jnp.concatenate([leaf, leaf[..., : self.size - leaf.shape[-1]]], -1)


def foreign(points: Float[Array, "d n"], values: Float[Array, " n"]) -> Told:
    """Points that the method did not draw. They count as probes."""
    nobody, never = jnp.full(len(values), -1, jnp.int32), jnp.zeros(len(values), bool)
    return Told(points, values, never, jnp.zeros_like(points), nobody, nobody, never)


def _split(leaf: Array, count: int, size: int) -> Array:
    """The first `count` stretches of `size` along the last axis, stacked in front."""
    return jnp.moveaxis(leaf[..., : count * size].reshape(*leaf.shape[:-1], count, size), -2, 0)
