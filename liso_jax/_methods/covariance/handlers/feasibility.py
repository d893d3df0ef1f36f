"""What counts as feasible, and the best point by that measure."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from liso_jax._math.linalg import matmul
from liso_jax._math.weights import ratio
from liso_jax._methods.covariance.handlers.lagrangian import Lagrangian
from liso_jax._methods.covariance.population import Population
from liso_jax._methods.covariance.strategy import Incumbent
from liso_jax._problem.constraints import Limits
from liso_jax._problem.task import Task

_TOLERANCE = 1e-6  # of each coordinate's sigma, or of 1 if that is less
_NEAR = 10.0  # starting sigmas
_MOST_EXCESS = 1e-4  # in a constraint's own units, as IPOPT's constr_viol_tol


def is_feasible(limits: Limits, point: Incumbent) -> Bool[Array, " *n"]:
    return (limits.excess(point.constraints) <= point.slack).all(-1)


def score(limits: Limits, lagrangian: Lagrangian, point: Incumbent) -> Float[Array, " *n"]:
    """The value, and more than what using the slack can have gained. Infinite if infeasible."""
    excess = limits.excess(point.constraints)
    # An inequality can be met exactly, so any excess pays for all of the slack.
    excess = jnp.where((excess > 0) & (limits.lower < limits.upper), point.slack, excess)
    cost = 2 * jnp.abs(lagrangian.multipliers) * excess + ratio(excess, lagrangian.tolerances) ** 2
    total = point.value + cost.sum(-1)
    return jnp.where(is_feasible(limits, point) & ~jnp.isnan(total), total, jnp.inf)


def candidates(
    task: Task,
    limits: Limits,
    population: Population,
    slopes: Float[Array, "m d"],
    walls: Bool[Array, " m"],
    favoured: Int[Array, ""],
) -> Incumbent:
    """A batch, along the first axis. Its `favoured` point and whole numbers are allowed an excess.

    That is what rounding, or a change of `_TOLERANCE` in each coordinate, makes up. Over a wide
    batch the slopes can be far steeper than at the point, so they count only if most other points
    agree with them, and only as far as all bear them out. Both slopes and rounding can grow with x,
    so `_MOST_EXCESS` caps them: else a search could go out to where any two limits meet.
    """
    (points, _, outcomes), is_told = population.evaluated(task), population.is_told
    assert outcomes is not None
    point, constraints, eps = points[:, favoured], outcomes[1:].T, jnp.finfo(task.dtype).eps
    is_whole = jnp.zeros(task.dim, bool) if task.integrality is None else task.integrality.is_whole

    def reach(sizes: Float[Array, "*n d"]) -> Float[Array, "*n m"]:
        return matmul(sizes, jnp.abs(slopes).T).astype(constraints.dtype)

    excess, seen = (
        limits.excess(constraints[favoured]),
        jnp.abs(constraints - constraints[favoured]),
    )
    expected = jnp.abs(matmul(slopes, points - point[:, None])).T
    borne_out = (seen + excess) / (expected + excess)
    borne_out = jnp.where(is_told[:, None] & (seen + expected == 0), 1, borne_out)
    is_linear = 2 * (jnp.abs(jnp.log(borne_out)) < 1).sum(0) > is_told.sum()
    borne_out = (
        jnp.where(jnp.isnan(borne_out), 1, borne_out).min(0).clip(0, 1).astype(constraints.dtype)
    )

    scales = jnp.minimum(task.near_widths, 1)
    # An inequality can be met exactly, so it earns nothing by how far the search has wandered,
    # nor by slopes that a batch narrower than the excess could not test.
    sizes = jnp.abs(point), jnp.minimum(jnp.abs(point), jnp.abs(task.x0) + _NEAR * task.widths)
    here, near = reach((_TOLERANCE * scales + 8 * eps * jnp.stack(sizes)) * ~is_whole)
    tolerance = jnp.where(limits.lower == limits.upper, here, near * (seen > 2 * excess).any(0))
    is_favoured = (jnp.arange(len(constraints)) == favoured)[:, None]
    slack = jnp.where(is_favoured, tolerance * borne_out, 0)
    rounding = 4 * eps * jnp.abs(constraints.clip(limits.lower, limits.upper))
    rounding = jnp.where(jnp.isfinite(rounding), rounding, 0)
    if task.integrality is not None:  # whole numbers cannot step aside from a rounding error
        whole = reach(4 * eps * jnp.abs(points.T) * is_whole)
        slack, here, is_favoured = slack + whole, here + whole, jnp.array(True)
    # As long as floats can count in ones, two limits that are 1 apart do not meet.
    at_limit = jnp.where(rounding < 8, jnp.minimum(rounding, 0.25), rounding)
    slack = jnp.where(is_linear, jnp.minimum(slack, _MOST_EXCESS), 0) + at_limit * is_favoured
    # Within rounding of a wall, the next evaluation of f may fail.
    is_close = limits.clearance(constraints) < reach(
        2 * eps * (jnp.abs(point) + scales) * ~is_whole
    )
    values = jnp.where((walls & is_close).any(1), jnp.nan, outcomes[0])
    return Incumbent(points.T, values, constraints, slack, here + rounding)


def best_of(limits: Limits, rivals: Incumbent, scores: Float[Array, " n"]) -> Int[Array, ""]:
    """The index of the best one; of equals, the first."""
    violations = jnp.where(
        is_feasible(limits, rivals), 0, limits.excess(rivals.constraints).max(-1)
    )
    return jnp.argmin(jnp.where(scores.min() < jnp.inf, scores, violations))
