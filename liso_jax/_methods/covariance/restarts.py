"""What kind of run comes next, and where it starts."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from liso_jax._methods.covariance.gaussian import Gaussian
from liso_jax._problem.task import Task

_FIRST_POOL, _MOST_POOLED = 4, 512

# Small runs live on credit, which is counted in batches.
_HEAD_START = 150.0  # evaluations a coordinate, less what the first run spends
_SMALL_SHARE = 0.5  # earned by each batch of a large run
_FRUITLESS_FACTOR = 3.0  # on the credit, when a large run gains nothing

# Sizes are multiples of the starting sigma, drawn evenly over so many decades.
_SMALL_DECADES = 1.5
_SWEEP_REACH, _SWEEP_DECADES = 1.5, 1.0
_POLISH_SIZE = 0.01
_HOME_PULL = 0.3


class Kind(enum.IntEnum):
    """Large and small runs alternate as in BIPOP-CMA-ES (Hansen, 2009)."""

    FIRST = 0
    LARGE = 1  # pools ever more batches, to see through ripples to the funnel beneath
    SMALL = 2  # starts narrow somewhere new, to try separate basins quickly
    SWEEP = 3  # redraws one coordinate of the best point at a time
    POLISH = 4  # converges from a best point that a sweep found, or that a run left behind


class Plan(NamedTuple):
    """What kind of run this is, and what came before it."""

    number: jax.Array
    kind: jax.Array
    pooled: jax.Array  # batches per generation
    next_pool: jax.Array
    credit: jax.Array
    sweep_helped: jax.Array
    home: jax.Array  # a fading mean of where runs ended; small runs start around it

    def is_a(self, kind: Kind) -> jax.Array:
        return self.kind == kind.value


def first_plan(task: Task, start: jax.Array, batch_size: int) -> Plan:
    one, zero = jnp.ones((), task.dtype), jnp.zeros((), jnp.int32)
    credit = one * _HEAD_START * task.dim / batch_size
    kind = zero + Kind.FIRST.value
    return Plan(zero, kind, one, one * _FIRST_POOL, credit, jnp.array(False), start)


def spend(plan: Plan) -> Plan:
    """Counts one batch."""
    spends = plan.is_a(Kind.SMALL) | plan.is_a(Kind.FIRST)
    earned = jnp.where(plan.is_a(Kind.LARGE), _SMALL_SHARE, jnp.where(spends, -1, 0))
    return plan._replace(credit=plan.credit + earned.astype(plan.credit.dtype))


def next_plan(plan: Plan, gained: jax.Array, strayed: jax.Array, end: jax.Array) -> Plan:
    """The plan after a run that ended at `end`, and may have `gained` on the earlier ones."""
    was_first, was_sweep, was_polish = map(plan.is_a, (Kind.FIRST, Kind.SWEEP, Kind.POLISH))
    credit = plan.credit * jnp.where(plan.is_a(Kind.LARGE) & ~gained, _FRUITLESS_FACTOR, 1)
    credit = jnp.where(was_first, jnp.maximum(credit, 0), credit)
    # Sweeps pay only where the coordinates act separately, so they go on only if they have helped.
    sweeps = jnp.where(was_polish, plan.number < 3, was_first | gained & plan.sweep_helped)
    kind = jnp.where(credit > 0, Kind.SMALL.value, Kind.LARGE.value)
    kind = jnp.where(sweeps & ~was_sweep, Kind.SWEEP.value, kind)
    kind = jnp.where(was_sweep & gained | strayed, Kind.POLISH.value, kind).astype(jnp.int32)
    is_large = kind == Kind.LARGE.value
    moves_home = ~was_sweep & jnp.isfinite(end).all()
    return Plan(
        number=plan.number + 1,
        kind=kind,
        pooled=jnp.where(is_large, plan.next_pool, 1),
        next_pool=jnp.minimum(plan.next_pool * (1 + is_large), _MOST_POOLED),
        credit=credit,
        sweep_helped=jnp.where(was_sweep, gained, plan.sweep_helped),
        home=jnp.where(moves_home, plan.home + _HOME_PULL * (end - plan.home), plan.home),
    )


def opening(plan: Plan, task: Task, best: jax.Array, normals: jax.Array) -> Gaussian:
    """Where the planned run starts. `normals` are the last batch's, reused as random numbers."""
    first, is_small = Gaussian.first(task, plan.home), plan.is_a(Kind.SMALL)
    share = (1 + jax.lax.erf(normals[0, 0] * 0.5**0.5)) / 2
    size = jnp.where(is_small, 10 ** (-_SMALL_DECADES * share), 1)
    size = jnp.where(plan.is_a(Kind.POLISH), _POLISH_SIZE, size)
    return Gaussian(jnp.where(is_small, first.place(normals[:, -1]), best), first.factor * size)


def sweep_points(task: Task, best: jax.Array, shares: jax.Array) -> jax.Array:
    """Copies of `best` with one coordinate moved in each, from three rows of uniform `shares`."""
    moved = jnp.arange(task.dim)[:, None] == (shares[0] * task.dim).astype(jnp.int32)
    length = _SWEEP_REACH * 10 ** (-_SWEEP_DECADES * shares[1])
    step = jnp.where(shares[2] < 0.5, -length, length)
    return best[:, None] + jnp.where(moved, task.widths[:, None] * step, 0)
