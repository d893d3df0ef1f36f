"""Restarts without noise. Large and small runs alternate, as in BIPOP-CMA-ES (Hansen, 2009)."""

import dataclasses
import enum
import math
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from liso_jax._jax.repeating import if_needed
from liso_jax._jax.structs import select
from liso_jax._math.linalg import computed_once
from liso_jax._methods.covariance.gaussian import Gaussian, first_gaussian, somewhere_new
from liso_jax._methods.covariance.population import Population, Proposal, Role
from liso_jax._methods.covariance.restarts.progress import Progress, is_sound, patience, trails
from liso_jax._methods.covariance.restarts.sweeps import Lines, looks_separable, with_rectangle
from liso_jax._methods.covariance.strategy import Best, Clock, Memory, Run, Summary, Wrapper
from liso_jax._methods.covariance.weights import Weights

_POLISH_SIZE = 0.01  # of the starting sigma


class Kind(enum.IntEnum):
    FIRST = 0
    LARGE = 1  # learns ever more slowly, to see through ripples to the funnel beneath
    SMALL = 2  # starts narrow somewhere new, to try separate basins quickly
    SWEEP = 3  # searches along each coordinate through the best point
    POLISH = 4  # converges from a best point that a sweep found, or that a run left behind


class Plan(NamedTuple):
    """What kind of run this is, and what came before it."""

    number: Int[Array, ""]
    kind: Int[Array, ""]
    age: Int[Array, ""]  # in batches
    large_rate: Scalar  # the learning rate of the next large run
    credit: Scalar  # the batches that small runs may spend
    sweeps_help: Bool[Array, ""]

    def is_a(self, kind: Kind) -> Bool[Array, ""]:
        return self.kind == kind.value

    def after_batch(self, small_share: float) -> "Plan":
        spent = (self.is_a(Kind.SMALL) | self.is_a(Kind.FIRST)).astype(self.credit.dtype)
        credit = self.credit + jnp.where(self.is_a(Kind.LARGE), small_share, -spent)
        credit = jnp.where(self.is_a(Kind.FIRST), jnp.maximum(credit, 0), credit)
        return self._replace(age=self.age + 1, credit=credit)

    def following(self, gained: Array, must_polish: Array) -> "Plan":
        """The plan after a run that may have `gained` on the earlier ones."""
        was_sweep = self.is_a(Kind.SWEEP)
        # Sweeps pay only where the coordinates act separately, so they go on only if they help.
        sweeps_help = jnp.where(was_sweep, gained, self.sweeps_help)
        kind = jnp.where(self.credit > 0, Kind.SMALL.value, Kind.LARGE.value)
        kind = jnp.where(gained & sweeps_help, Kind.SWEEP.value, kind)
        kind = jnp.where(was_sweep & gained | must_polish, Kind.POLISH.value, kind)
        rate = jnp.maximum(self.large_rate / (1 + self.is_a(Kind.LARGE)), 1e-3)
        kind = kind.astype(jnp.int32)
        return Plan(self.number + 1, kind, 0 * self.age, rate, self.credit, sweeps_help)


class Restarting(NamedTuple, Generic[Memory]):
    inner: Memory
    progress: Progress
    plan: Plan
    first: Gaussian
    lines: Lines | None


@dataclasses.dataclass(frozen=True)
class Bipop(Wrapper[Restarting[Memory]]):
    sweeps: bool
    cools: bool
    polishes_gains: bool  # each one, for where the least merit may never be feasible
    xtol: float | jax.Array | None = None
    ftol: float | jax.Array | None = None

    def start(self, gaussian: Gaussian, learning_rate: Scalar) -> Run[Restarting[Memory]]:
        task, zero = self.task, jnp.zeros((), jnp.int32)
        credit = jnp.asarray(self.tuning.head_start * self._batches_per_dim, task.dtype)
        large_rate = learning_rate * self.tuning.first_large_rate
        plan = Plan(zero, zero, zero, large_rate, credit, jnp.array(self.sweeps))
        progress = Progress.start(jnp.full((), jnp.inf, task.value_dtype))
        first = first_gaussian(task, gaussian.mean, type(gaussian))
        run = self.inner.start(gaussian, learning_rate)
        return run.holding(Restarting(run.memory, progress, plan, first, self._lines(first.mean)))

    def propose(self, run: Run[Restarting[Memory]], best: Best, key: jax.Array) -> Proposal:
        proposal, (_, _, plan, first, lines) = super().propose(run, best, key), run.memory
        if lines is not None:
            proposal = with_rectangle(proposal, self._tests_separability(plan))
            is_sweep, blank = plan.is_a(Kind.SWEEP), jnp.zeros_like(proposal.points)

            def along(_: Array, lines: Lines, age: Array, key: Array) -> Array:
                points = lines.propose(self.task, self.tuning, first.widths, self.size, age, key)
                return jax.lax.stop_gradient(points)

            points = if_needed(is_sweep, along, blank, lines, plan.age, key)
            roles = np.where(np.arange(self.size) == 0, Role.CENTRE, Role.SWEEP)
            proposal = proposal.with_probes(is_sweep, points, roles)
        return proposal.of_run(plan.number)

    def update(
        self, run: Run[Restarting[Memory]], population: Population, best: Best, clock: Clock
    ) -> tuple[Run[Restarting[Memory]], Best, Summary]:
        tuning, (_, progress, plan, first, lines) = self.tuning, run.memory
        own = population.of_run(plan.number)
        new, best, summary = self.inner.update(self._unwrapped(run), own, best, clock)
        progress = progress.after(self, new, summary, new.record.values, best.value, self._may_stop)
        if self.cools:
            # Among ripples a run's steps are random, which gives sigma no reason to fall. It would
            # end without having gone down into any of the minima around it.
            cooling = (tuning.cooling * progress.stalled / patience(self)).astype(self.task.dtype)
            cooling *= new.learning_rate * summary.weights.has_signal
            new = new._replace(gaussian=new.gaussian.scaled(-computed_once(cooling)))
        must_sweep = self._tests_separability(plan) & looks_separable(own, tuning)
        memory = Restarting(
            new.memory, progress, plan.after_batch(tuning.small_share), first, lines
        )
        run = select(own.is_told.any(), new.holding(memory), run)

        _, progress, plan, *_ = run.memory
        widths, has_settled = self.widths(run), progress.has_settled(self, run)
        # Under constraints `progress.best` is a merit, which a barrier lifts above the value.
        least = jnp.minimum(progress.best, own.values.min())
        holds_best = (least <= best.value) & jnp.isfinite(least)
        is_sweep = plan.is_a(Kind.SWEEP)
        best = best._replace(widths=jnp.where(holds_best, widths * ~is_sweep, best.widths))
        # A run may draw the best point of all, and then go on to a worse basin.
        strayed = progress.has_gained & trails(summary.weights, progress.best, tuning)
        if self.polishes_gains:
            strayed = (best.value < progress.rival) & ~plan.is_a(Kind.POLISH)
        converged = self._meets_tolerance(has_settled, widths, summary.weights, progress)
        converged &= holds_best & ~is_sweep & ~strayed & (best.value < jnp.inf)

        is_late = holds_best & progress.has_gained & plan.is_a(Kind.LARGE) & self._is_late(clock)
        is_over = self._is_over(run.memory, has_settled | ~is_sound(run)) | is_late | must_sweep
        is_over &= tuning.has_restarts

        def go_on(
            run: Run[Restarting[Memory]], own: Population, best: Best
        ) -> Run[Restarting[Memory]]:
            memory = run.memory
            if memory.lines is not None:
                memory = memory._replace(lines=memory.lines.after(own))
            plan = memory.plan.following(progress.has_gained | must_sweep, strayed | is_late)
            new = self._opening(plan, memory.first, best.point, own.tags.normals)
            lines = self._lines(best.point)
            fresh = Restarting(new.memory, Progress.start(best.value), plan, memory.first, lines)
            return select(is_over, new.holding(fresh), run.holding(memory))

        run = if_needed(is_over | is_sweep, go_on, run, own, best)
        return run, best, summary._replace(converged=converged)

    def _is_over(self, memory: Restarting[Memory], has_ended: Array) -> Bool[Array, ""]:
        (_, progress, plan, _, lines), most = memory, patience(self)
        is_stuck = (progress.stalled > most) | (progress.creep.generations > 2 * most)
        if lines is None:
            return is_stuck | has_ended
        # A sweep waits as long again as its last gain took, unless its gains do not add up.
        waited = jnp.where(progress.has_gained, 2 * progress.stalled - plan.age, plan.age)
        is_futile = (waited > self.tuning.sweep_trial * self._batches_per_dim) | lines.is_over
        return jnp.where(plan.is_a(Kind.SWEEP), is_futile, is_stuck | has_ended)

    def _lines(self, centre: Float[Array, " d"]) -> Lines | None:
        return Lines.through(self.task, centre) if self.sweeps else None

    def _tests_separability(self, plan: Plan) -> Bool[Array, ""]:
        """The first batch does, unless the first minimum that meets a tolerance is wanted."""
        return (plan.number + plan.age == 0) & (self.sweeps and not self._may_stop)

    def _is_late(self, clock: Clock) -> Bool[Array, ""]:
        """Whether only enough of the budget is left to polish the best point."""
        task, tuning = self.task, self.tuning
        kept = jnp.maximum(tuning.polish_per_dim * task.dim, tuning.polish_batches * self.size)
        kept = clock.pace * kept
        return (clock.left >= 0) & (clock.left < jnp.minimum(kept, clock.budget // 4))

    def _opening(
        self, plan: Plan, first: Gaussian, best: Float[Array, " d"], normals: Float[Array, "d n"]
    ) -> Run[Memory]:
        task, is_polish = self.task, plan.is_a(Kind.POLISH)
        log_size = jnp.where(is_polish, jnp.log(task.narrowing) + math.log(_POLISH_SIZE), 0)
        at_best = first.scaled(log_size)._replace(mean=best)
        elsewhere = somewhere_new(task, first, plan.number, normals)
        gaussian = select(plan.is_a(Kind.SMALL), elsewhere, at_best)
        rate = jnp.where(plan.is_a(Kind.LARGE), plan.large_rate, 1)
        return self.inner.start(gaussian, rate)._replace(is_polish=is_polish)

    def _meets_tolerance(
        self, has_settled: Array, widths: Array, weights: Weights, progress: Progress
    ) -> Bool[Array, ""]:
        if not self._may_stop:
            return jnp.array(False)
        met = has_settled
        if self.xtol is not None:
            met |= widths.max() <= self.xtol
        if self.ftol is not None:
            met |= (weights.median - progress.best <= self.ftol) & (weights.spread > 0)
        return met & progress.has_differed

    @property
    def _may_stop(self) -> bool:
        return self.xtol is not None or self.ftol is not None

    @property
    def _batches_per_dim(self) -> float:
        """For one evaluation a coordinate."""
        return self.task.dim / self.size
