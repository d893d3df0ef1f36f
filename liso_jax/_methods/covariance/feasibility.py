"""What counts as feasible, and the best point by that measure."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from liso_jax._math.linalg import matmul
from liso_jax._math.weights import ratio
from liso_jax._methods.covariance.batches import Told
from liso_jax._methods.covariance.lagrangian import Prices
from liso_jax._problem.constraints import Limits
from liso_jax._problem.task import Task

TOLERANCE = 1e-6  # of each coordinate's size: eight places of a float32


class Incumbent(NamedTuple):
    """The best feasible point or, until there is one, the least violating."""

    point: Float[Array, " d"]
    value: Scalar
    levels: Float[Array, " m"]
    slack: Float[Array, " m"]  # the excess that it is allowed
    rounding: Float[Array, " m"]  # how much a second evaluation may differ

    @classmethod
    def none(cls, limits: Limits, point: Float[Array, " d"]) -> "Incumbent":
        zeros = jnp.zeros_like(limits.lower)
        return cls(point, jnp.full((), jnp.nan, zeros.dtype), zeros + jnp.nan, zeros, zeros)

    def is_feasible(self, limits: Limits) -> Bool[Array, " *n"]:
        return (limits.excess(self.levels) <= self.slack).all(-1)

    def score(self, limits: Limits, prices: Prices) -> Float[Array, " *n"]:
        """The value, and more than what using the slack can have gained. Infinite if infeasible."""
        excess = limits.excess(self.levels)
        # An inequality can be met exactly, so any excess pays for all of the slack.
        excess = jnp.where((excess > 0) & (limits.lower < limits.upper), self.slack, excess)
        cost = (2 * jnp.abs(prices.multipliers) * excess + ratio(excess, prices.give) ** 2).sum(-1)
        score = self.value + cost
        return jnp.where(self.is_feasible(limits) & ~jnp.isnan(score), score, jnp.inf)


def candidates(
    task: Task,
    limits: Limits,
    told: Told,
    slopes: Float[Array, "m d"],
    walls: Bool[Array, " m"],
    favoured: Int[Array, ""],
) -> Incumbent:
    """A batch, along the first axis. Only its `favoured` point is allowed an excess.

    That is what a relative change of `TOLERANCE` in each coordinate would make up. Over a wide
    batch the slopes can be far steeper than at the point, so they count only if most other points
    agree with them, and only as far as all bear them out.
    """
    assert told.outcomes is not None
    outcomes = jnp.where(told.evaluated, told.outcomes, jnp.nan)
    point, levels = told.points[:, favoured], outcomes[1:].T
    sizes = jnp.abs(point) + jnp.minimum(task.near_widths, 1)
    if task.lattice is not None:
        sizes *= ~task.lattice.is_whole
    reach, eps = matmul(jnp.abs(slopes), sizes).astype(levels.dtype), jnp.finfo(task.dtype).eps
    tolerance = TOLERANCE * reach
    excess, seen = limits.excess(levels[favoured]), jnp.abs(levels - levels[favoured])
    expected = jnp.abs(matmul(slopes, told.points - point[:, None])).T
    borne_out = (seen + excess) / (expected + excess)
    is_linear = 2 * (jnp.abs(jnp.log(borne_out)) < 1).sum(0) > told.evaluated.sum()
    borne_out = jnp.where(jnp.isnan(borne_out), 1, borne_out).min(0).clip(0, 1) * is_linear
    rounding = 4 * eps * jnp.abs(levels.clip(limits.lower, limits.upper))
    rounding = jnp.where(jnp.isfinite(rounding), rounding, 0)
    is_favoured = (jnp.arange(len(levels)) == favoured)[:, None]
    slack = jnp.where(is_favoured, tolerance * borne_out.astype(levels.dtype) + rounding, 0)
    # Within rounding of a wall, the next evaluation of f may fail.
    gaps = limits.clearance(levels)
    values = jnp.where((walls & (gaps < 2 * eps * reach)).any(1), jnp.nan, outcomes[0])
    return Incumbent(told.points.T, values, levels, slack, tolerance + rounding)


def best_of(limits: Limits, prices: Prices, rivals: Incumbent) -> Int[Array, ""]:
    """The index of the best one; of equals, the first."""
    scores = rivals.score(limits, prices)
    violations = jnp.where(rivals.is_feasible(limits), 0, limits.excess(rivals.levels).max(-1))
    return jnp.argmin(jnp.where(scores.min() < jnp.inf, scores, violations))
