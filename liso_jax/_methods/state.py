"""What passes between `init`, `ask` and `tell`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from liso_jax._jax.structs import PyTree, struct
from liso_jax._problem.task import Task


class Draw(NamedTuple):
    """A batch inside the library. Every array has the batch as its last axis, for speed."""

    points: jax.Array  # (dim, size), inside the bounds
    log_q: jax.Array  # +inf for a point that must weigh nothing
    evaluated: jax.Array  # false for the end of a batch that the budget cut short
    extra: PyTree = None  # whatever else the method must know about each point
    levels: jax.Array | None = None  # (count, size): those of the constraints, once they are told
    residuals: jax.Array | None = None  # (count, size): those of a fit, likewise

    @classmethod
    def of(cls, points: jax.Array, log_q: jax.Array, extra: PyTree = None) -> "Draw":
        return cls(points, log_q, jnp.ones(len(log_q), bool), extra)


class Tally(NamedTuple):
    """The counts and the best point, which every method keeps."""

    num_evals: jax.Array
    num_failed: jax.Array
    best_x: jax.Array
    best_fun: jax.Array  # +inf until a value is below it

    @classmethod
    def start(cls, task: Task) -> "Tally":
        zero = jnp.zeros((), jnp.int32)
        return cls(zero, zero, task.x0, jnp.full((), jnp.inf, task.value_dtype))

    def record(self, points: jax.Array, values: jax.Array, evaluated: jax.Array) -> "Tally":
        ranked = jnp.where(evaluated & ~jnp.isnan(values), values, jnp.inf)
        least = ranked.min()
        index = jnp.where(ranked == least, jnp.arange(len(values)), len(values) - 1).min()
        return Tally(
            self.num_evals + evaluated.sum(dtype=jnp.int32),
            self.num_failed + (evaluated & ~jnp.isfinite(values)).sum(dtype=jnp.int32),
            jnp.where(least < self.best_fun, points[:, index], self.best_x),
            jnp.minimum(least, self.best_fun),
        )


class Verdict(NamedTuple):
    """A method's best point under constraints."""

    point: jax.Array
    value: jax.Array  # +inf unless it is feasible
    levels: jax.Array
    allowance: jax.Array  # the excess up to which a new evaluation there is feasible


class Report(NamedTuple):
    """What a method says of its current average. NaN where a field does not apply."""

    alpha: Any = jnp.nan
    ess: Any = jnp.nan
    mean_value: Any = jnp.nan  # of the points averaged: a convex f is no higher at the estimate
    converged: Any = False


def reopened(search: PyTree) -> PyTree:
    """A method's state that no longer says it has converged, for a run with other tolerances."""

    def reopen(node: Any) -> Any:
        return node._replace(converged=node.converged & False) if isinstance(node, Report) else node

    return jax.tree.map(reopen, search, is_leaf=lambda node: isinstance(node, Report))


@struct
class State:
    """A method's progress: a pytree of arrays with fixed shapes. Its fields are private."""

    _task: Task
    _tally: Tally
    _search: PyTree


@struct
class Batch:
    """Points to evaluate. Every array in it has the batch as its leading axis.

    Attributes:
        x: The points, as a tree like `x0`. Changing them does not change what `tell` learns.
        log_q: The log-density that drew each point.
    """

    x: PyTree
    log_q: jax.Array
    _draw: Draw


@struct
class Info:
    """Diagnostics after a `tell`.

    Attributes:
        num_evals: The values told so far.
        num_failed: How many of them were not finite.
        best_x: The best point told so far.
        best_fun: Its value.
        alpha: The current inverse temperature; NaN for a method that has none.
        ess: The effective sample size of the current average; NaN likewise.
        converged: Whether the method's tolerances, if it has any, are met.
    """

    num_evals: jax.Array
    num_failed: jax.Array
    best_x: PyTree
    best_fun: jax.Array
    alpha: jax.Array
    ess: jax.Array
    converged: jax.Array
