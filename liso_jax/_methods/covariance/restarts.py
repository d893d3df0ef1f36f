"""What kind of run comes next, and where it starts."""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from liso_jax._methods.covariance.distribution import Gaussian
from liso_jax._methods.covariance.stopping import Progress
from liso_jax._problem.task import Task

_SLOWER = 0.5  # as IPOP-CMA-ES doubles its population (Auger and Hansen, 2005)
_HEAD_START = 150.0  # evaluations a coordinate for small runs, less what the first run spends
_SMALL_SHARE = 0.7  # batches for small runs, for each of a large run
_SMALL_DECADES = 1.5  # below the starting sigma, over which sizes are drawn evenly
_SWEEP_REACH = 1.5  # in starting sigmas, and down to a tenth of that
_POLISH_SIZE = 0.01  # of the starting sigma
# How long a run may go without progress: so many generations, and evaluations a coordinate.
_PATIENCE, _PATIENCE_PER_DIM = 15.0, 45.0
_COOLING = 0.2  # of the log width in a generation, as patience runs out
_SWEEP_TRIAL = 12.0  # evaluations a coordinate
_POLISH_PER_DIM, _POLISH_BATCHES = 100, 20  # what the end of the budget keeps for a polish


class Kind(enum.IntEnum):
    """Large and small runs alternate as in BIPOP-CMA-ES (Hansen, 2009)."""

    FIRST = 0
    LARGE = 1  # learns ever more slowly, to see through ripples to the funnel beneath
    SMALL = 2  # starts narrow somewhere new, to try separate basins quickly
    SWEEP = 3  # redraws one coordinate of the best point at a time
    POLISH = 4  # converges from a best point that a sweep found, or that a run left behind


class Plan(NamedTuple):
    """What kind of run this is, and what came before it."""

    number: Int[Array, ""]
    kind: Int[Array, ""]
    large_rate: Scalar  # the learning rate of the next large run
    age: Int[Array, ""]  # in batches
    credit: Scalar  # the batches that small runs may spend
    sweep_helped: Bool[Array, ""]

    def is_a(self, kind: Kind) -> Bool[Array, ""]:
        return self.kind == kind.value

    def after_batch(self) -> "Plan":
        spends = self.is_a(Kind.SMALL) | self.is_a(Kind.FIRST)
        earned = jnp.where(self.is_a(Kind.LARGE), _SMALL_SHARE, jnp.where(spends, -1, 0))
        return self._replace(
            age=self.age + 1, credit=self.credit + earned.astype(self.credit.dtype)
        )


@dataclasses.dataclass(frozen=True)
class Restarts:
    """The schedule of runs, at `size` points a batch."""

    size: int
    sweeps: bool  # a sweep gains one coordinate a batch, which would waste a wide one

    def first(self, task: Task) -> Plan:
        one, zero = jnp.ones((), task.dtype), jnp.zeros((), jnp.int32)
        credit = one * _HEAD_START * task.dim / self.size
        return Plan(zero, zero, one * _SLOWER**2, zero, credit, jnp.array(False))

    def is_over(self, task: Task, plan: Plan, progress: Progress, has_settled: Array) -> Array:
        unit = task.dim / self.size  # batches, for one evaluation a coordinate
        patience = self.patience(task)
        is_stuck = (progress.stalled > patience) | (progress.creep.generations > 2 * patience)
        is_futile = ~progress.has_gained & (progress.stalled > _SWEEP_TRIAL * unit)
        is_futile |= plan.age > _HEAD_START * unit  # one that only creeps
        return is_stuck | jnp.where(plan.is_a(Kind.SWEEP), is_futile, has_settled)

    def cooling(self, task: Task, progress: Progress) -> Scalar:
        """How much the log width of a stalled run falls in a generation.

        Among ripples its steps are random, which gives the step size no reason to fall. It would
        end without having gone down into any of the minima around it.
        """
        return (_COOLING * progress.stalled / self.patience(task)).astype(task.dtype)

    def must_polish(self, task: Task, plan: Plan, progress: Progress, left: Array) -> Array:
        """Whether a slow run holds the best point, with only `left` evaluations to go."""
        kept = task.paced(max(_POLISH_PER_DIM * task.dim, _POLISH_BATCHES * self.size))
        kept = jnp.minimum(kept, task.budget // 4)
        is_slow = plan.is_a(Kind.LARGE) | plan.is_a(Kind.SWEEP)
        return is_slow & progress.has_gained & (left >= 0) & (left < kept)

    def next(self, plan: Plan, gained: Array, strayed: Array) -> Plan:
        """The plan after a run that may have `gained` on the earlier ones."""
        was_first, was_sweep = plan.is_a(Kind.FIRST), plan.is_a(Kind.SWEEP)
        credit = jnp.where(was_first, jnp.maximum(plan.credit, 0), plan.credit)
        # Sweeps pay only where the coordinates act separately, so they go on only if they help.
        sweeps = (was_first | gained & plan.sweep_helped & ~plan.is_a(Kind.POLISH)) & self.sweeps
        sweeps |= plan.is_a(Kind.POLISH) & (plan.number < 3) & self.sweeps
        kind = jnp.where(credit > 0, Kind.SMALL.value, Kind.LARGE.value)
        kind = jnp.where(sweeps & ~was_sweep, Kind.SWEEP.value, kind)
        kind = jnp.where(was_sweep & gained | strayed, Kind.POLISH.value, kind).astype(jnp.int32)
        return Plan(
            number=plan.number + 1,
            kind=kind,
            large_rate=jnp.where(
                plan.is_a(Kind.LARGE), jnp.maximum(plan.large_rate * _SLOWER, 1e-3), plan.large_rate
            ),
            age=0 * plan.age,
            credit=credit,
            sweep_helped=jnp.where(was_sweep, gained, plan.sweep_helped),
        )

    def opening(
        self,
        task: Task,
        plan: Plan,
        first: Gaussian,
        best: Float[Array, " d"],
        normals: Float[Array, "d n"],
    ) -> tuple[Gaussian, Scalar]:
        """Where the planned run starts, and its learning rate. `normals` are the last batch's."""
        is_small = plan.is_a(Kind.SMALL)
        # The start's own sizes may mislead, so large runs and every other small one ignore them.
        is_near = plan.is_a(Kind.POLISH) | is_small & (plan.number % 2 == 0)
        first = first.scaled(jnp.where(is_near, jnp.log(task.narrowing), 0))
        share = (1 + jax.lax.erf(normals[0, 0] * 0.5**0.5)) / 2
        size = jnp.where(is_small, 10 ** (-_SMALL_DECADES * share), 1)
        size = jnp.where(plan.is_a(Kind.POLISH), _POLISH_SIZE, size)
        mean = jnp.where(is_small, first.mean + first.offsets(normals[:, -1]), best)
        rate = jnp.where(plan.is_a(Kind.LARGE), plan.large_rate, 1)
        return first.scaled(jnp.log(size))._replace(mean=mean), rate

    def patience(self, task: Task) -> float:
        return _PATIENCE + _PATIENCE_PER_DIM * task.dim / self.size


def sweep_points(
    task: Task, best: Float[Array, " d"], shares: Float[Array, "3 n"]
) -> Float[Array, "d n"]:
    """Copies of `best` with one coordinate moved in each, from three rows of uniform `shares`."""
    moved = jnp.arange(task.dim)[:, None] == (shares[0] * task.dim).astype(jnp.int32)
    length = _SWEEP_REACH * 10 ** -shares[1]
    step = jnp.where(shares[2] < 0.5, -length, length)
    return best[:, None] + jnp.where(moved, task.widths[:, None] * step, 0)
