"""What passes between `init`, `ask` and `tell`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import PyTree, static, struct
from liso_jax._math.reductions import count_beside, first_least
from liso_jax._problem.checks import namespace
from liso_jax._problem.task import Task


class Draw(NamedTuple):
    """A batch inside the library. Every array has the batch as its last axis, for speed."""

    points: jax.Array  # (dim, size), inside the bounds
    log_q: Any  # +inf for a point that must weigh nothing. None where no method drew them
    extra: PyTree = None  # whatever else the method must know about each point


class Evaluations(NamedTuple):
    """What the function gave at a batch's points, as minimized. They too lie on the last axis."""

    values: jax.Array
    constraints: Any = None  # (count, size): their values
    residuals: jax.Array | None = None  # (count, size): those of a fit
    is_evaluated: Any = None  # false for the end of a batch that the budget cut short
    aux: PyTree = None  # only for a phase that asks for it

    @classmethod
    def of(cls, values: Any, constraints: Any = None, is_evaluated: Any = None) -> "Evaluations":
        """From a row for each point."""
        is_evaluated = np.ones(len(values), bool) if is_evaluated is None else is_evaluated
        return cls(values, None if constraints is None else constraints.T, None, is_evaluated)


class Clock(NamedTuple):
    """A run's time, in evaluations. A loop of ask and tell may go on past its budget."""

    spent: Any  # those of earlier calls included
    left: Any  # under a time limit, less those that there will be no time for
    budget: Any
    pace: Any = 1  # under a time limit: how much of the budget an evaluation stands for

    @property
    def share_left(self) -> jax.Array:
        return self.left / jnp.maximum(self.budget, 1)

    def after(self, count: Any) -> "Clock":
        return self._replace(spent=self.spent + count, left=self.left - count)


class Tally(NamedTuple):
    """The counts and the best point, which every method keeps. NumPy arrays stay in NumPy."""

    num_evals: jax.Array
    num_failed: jax.Array
    best_x: jax.Array
    best_fun: jax.Array  # +inf until a value is below it
    first_range: jax.Array  # the least and the greatest finite value, up to when they first differ

    @classmethod
    def start(cls, task: Task) -> "Tally":
        zero, endless = np.zeros((), np.int32), np.array([np.inf, -np.inf], task.value_dtype)
        fields: Any = zero, zero, task.x0, np.array(endless[0]), endless
        return cls(*fields)

    @property
    def has_differed(self) -> jax.Array:
        return self.first_range[0] < self.first_range[1]

    @property
    def scale(self) -> jax.Array:
        """Of f, from the first values. Their size caps it, as the greatest may be a penalty."""
        xp, (low, high) = namespace(self), self.first_range
        return xp.where(low < high, xp.minimum(high - low, abs(low)), 0)

    def counting(self, found: Evaluations) -> "Tally":
        is_evaluated = found.is_evaluated
        has_failed = is_evaluated & ~(abs(found.values) < np.inf)
        is_numpy = namespace(has_failed) is np
        count = (
            is_evaluated.sum(dtype=np.int32) if is_numpy else count_beside(is_evaluated, has_failed)
        )
        return self._replace(
            num_evals=self.num_evals + count,
            num_failed=self.num_failed + has_failed.sum(dtype=np.int32),
        )

    def ranking(self, points: jax.Array, found: Evaluations) -> "Tally":
        xp, values = namespace((self, points, found)), found.values
        ranked = xp.where(found.is_evaluated & ~xp.isnan(values), values, np.inf)
        least, index = ranked.min(), ranked.argmin() if xp is np else first_least(ranked)
        greatest = xp.where(ranked < np.inf, ranked, -np.inf).max()
        low, high = self.first_range
        widened = xp.stack([xp.minimum(low, least), xp.maximum(high, greatest)])
        return self._replace(
            best_x=xp.where(least < self.best_fun, points[:, index], self.best_x),
            best_fun=xp.minimum(least, self.best_fun),
            first_range=xp.where(low < high, self.first_range, widened),
        )


class BestFeasible(NamedTuple):
    """A method's best point under constraints."""

    point: jax.Array
    value: jax.Array  # +inf unless it is feasible
    constraints: jax.Array  # their values
    allowance: jax.Array  # the excess up to which a new evaluation there is feasible


class Response(NamedTuple):
    """How a fit's residuals respond around its answer, as the method has found."""

    units: jax.Array  # of each coordinate
    effects: jax.Array  # the norm of what a unit of each changes
    noise: jax.Array  # the norm of the noise or jitter
    had_effect: jax.Array  # whether each has had one, anywhere


class Report(NamedTuple):
    """What a method says of its current average. NaN where a field does not apply."""

    alpha: Any = jnp.nan
    ess: Any = jnp.nan
    mean_value: Any = jnp.nan  # of the points averaged: a convex f is no higher at the estimate
    converged: Any = False


def reopened(search: PyTree, applies: Any) -> PyTree:
    """A method's state that no longer says it has converged, if other tolerances now apply."""

    def reopen(node: Any) -> Any:
        return (
            node._replace(converged=node.converged & ~applies) if isinstance(node, Report) else node
        )

    return jax.tree.map(reopen, search, is_leaf=lambda node: isinstance(node, Report))


@struct
class State:
    """A method's progress: a pytree of arrays with fixed shapes. Its fields are private."""

    _task: Task
    _tally: Tally
    _search: PyTree
    _budget: Any = static(default=None)  # that of `init`. A driver has a clock of its own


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
