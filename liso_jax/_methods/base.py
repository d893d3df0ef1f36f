"""The interface of every method: `init`, `ask`, `tell` and `estimate`."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import PyTree, replace
from liso_jax._methods import telling
from liso_jax._methods.hooks import Hooks
from liso_jax._methods.state import Batch, Clock, Evaluations, Info, State, Tally
from liso_jax._problem import checks, known
from liso_jax._problem.constraints import Constraint, Limits, as_list, shapes_at
from liso_jax._problem.scales import is_matrix
from liso_jax._problem.task import Task, check_budget, make_task

_NARROW = 0.01  # of sigma: above the root of float32's precision, to which a minimum can be placed


class Method(Hooks):
    """An optimizer's settings, as an immutable pytree. Every method minimizes.

    Examples:
        >>> import jax, jax.numpy as jnp, liso_jax as liso
        >>> method = liso.AdaptiveLiso(sigma=0.5)
        >>> state = method.init(jnp.zeros(2), budget=6000)
        >>> for key in jax.random.split(jax.random.key(0), 20):
        ...     batch, state = method.ask(key, state)
        ...     state, info = method.tell(state, batch, ((batch.x - 1) ** 2).sum(1))
        >>> print(method.estimate(state).round(1))
        [1. 1.]
    """

    sigma: PyTree

    def __post_init__(self) -> None:
        if not is_matrix(self.sigma):
            vars(self)["sigma"] = checks.float_setting("sigma", self.sigma)
        if self.batch_size is not None:
            vars(self)["batch_size"] = checks.whole_number("batch_size", self.batch_size)

    def init(
        self,
        x0: PyTree,
        *,
        budget: int,
        bounds: Any = None,
        stochastic: bool = False,
        constraints: Constraint | Sequence[Constraint] | None = None,
        integrality: PyTree = None,
        log_scale: PyTree = None,
        fixed: PyTree = None,
    ) -> State:
        """Starts a search.

        Args:
            x0: The start: any pytree of floats.
            budget: How many values will be told. A schedule ends there; the loop may go on.
            bounds: `(lower, upper)`, each a scalar, a tree like `x0`, or None.
            stochastic: Whether the values are noisy.
            constraints: Their limits; `tell` then takes their values. Each `fun` is called once, at
                `x0`, for its shape. With `fun=None`, the limits give the shape.
            integrality: Booleans like `x0`: true where the value must be whole.
            log_scale: True, or booleans like `x0`: search the logarithm of these positive numbers.
                `sigma` and `xtol` then measure the logarithm. All else stays in natural units.
            fixed: Booleans like `x0`: these entries stay as they are.
        """
        budget = check_budget(budget)
        masks = {"integrality": integrality, "log_scale": log_scale, "fixed": fixed}
        task = make_task(x0, self.sigma, bounds, stochastic, **masks)
        if listed := as_list(constraints, needs_functions=False):
            shapes = shapes_at(listed, task.unravel(task.x0))
            task = replace(task, limits=Limits.of(listed, shapes, task.value_dtype))
        return _init(self, task, budget)

    def ask(self, key: jax.Array, state: State) -> tuple[Batch, State]:
        """Draws a batch. Use a new key each time."""
        return _ask(self, checks.random_key(key), _check_state(state))

    def tell(
        self, state: State, batch: Batch, values: Any, constraint_values: Any = None
    ) -> tuple[State, Info]:
        """Learns from a batch, which may come late or out of order.

        Args:
            state: The latest state.
            batch: From `ask`. To tell a part, slice it: `jax.tree.map(lambda a: a[:k], batch)`.
            values: One value per point. NaN, infinities and masked values count as failed.
            constraint_values: If `init` was given constraints: for each, an array with the batch
                as its leading axis. Or one array with a row a point.
        """
        if not isinstance(batch, Batch):
            raise TypeError("batch must be the one that ask returned: tell(state, batch, values).")
        values = checks.masked_as_nan(values)
        if not isinstance(values, jax.Array):
            values = (np if checks.is_concrete(values) else jnp).asarray(values)
        size = len(batch.log_q)
        if values.shape not in ((size,), (size, 1)):
            raise ValueError(
                f"values must hold one number for each of the batch's {size} points, got shape "
                f"{values.shape}. Give NaN for a point that failed."
            )
        _warn_if_rounded_away(_check_state(state)._task, batch, values)
        constraints = _constraint_rows(state._task, constraint_values, size)
        return _tell(self, state, batch, values, constraints)

    def tell_known(
        self, state: State, points: PyTree, values: Any, constraint_values: Any = None
    ) -> State:
        """Learns from points that were evaluated elsewhere. They can be the answer.

        Args:
            state: The latest state.
            points: A tree like `x0` whose leaves have a leading axis.
            values: One value per point.
            constraint_values: As in `tell`.
        """
        task = _check_state(state)._task
        if (rows := known.read((points, values), task)) is None:
            return state
        constraints = _constraint_rows(task, constraint_values, len(rows.values))
        return _inject(self, state, rows._replace(constraints=constraints))

    def estimate(self, state: State) -> PyTree:
        """The current answer, shaped like `x0`."""
        return _estimate(self, _check_state(state))


def check_method(method: Any) -> Method:
    if not isinstance(method, Method):
        raise TypeError(f"method must be a method such as liso.CovarianceLiso(), got {method!r}.")
    return method


def check_restrictions(method: Method, task: Task) -> None:
    for name, given in ("constraints", task.limits), ("integrality", task.integrality):
        if given is not None and not method._honours_restrictions:
            raise ValueError(
                f"{type(method).__name__} cannot honour {name}. Use the default method, "
                "CovarianceLiso."
            )


def start(method: Method, task: Task, budget: Any) -> State:
    """`init` for a task that is already checked."""
    check_restrictions(method, task)
    shape = (method._size(task), method._point_size(task))
    checks.require_memory("A batch", shape, task.dtype, "Lower batch_size.")
    search = method._start(task, budget)
    checks.require_room(task.dim, search, math.prod(shape) * task.dtype.itemsize)
    return State(task, jax.tree.map(jnp.asarray, Tally.start(task)), search)


def answer(method: Method, state: State) -> jax.Array:
    """`estimate` as a flat vector. Rounding can put an average just outside the bounds."""
    return state._task.clip(method._answer(state))


def _check_state(state: Any) -> State:
    if not isinstance(state, State):
        raise TypeError(
            f"state must come from init, ask or tell, got {type(state).__name__}. "
            "ask returns (batch, state) and tell returns (state, info)."
        )
    return state


def _constraint_rows(task: Task, constraint_values: Any, size: int) -> Any:
    if (task.limits is None) != (constraint_values is None):
        raise ValueError("constraint_values must be told if, and only if, init had constraints.")
    return task.limits and task.limits.rows_of(constraint_values, size)


def _clock(state: State) -> Clock:
    spent = state._tally.num_evals
    return Clock(spent, state._budget - spent, state._budget)


def _warn_if_rounded_away(task: Task, batch: Batch, values: Any) -> None:
    """Warns if float32 merges most values of a batch that is still wide.

    Every search ends with values too close to tell apart, so a narrow batch is no news.
    """
    if values.dtype.itemsize <= task.value_dtype.itemsize or not checks.is_concrete(values):
        return
    with np.errstate(over="ignore"):
        distinct, kept = (len(np.unique(np.asarray(values, t))) for t in (float, task.value_dtype))
    if 2 * kept > distinct or not checks.is_concrete((task, batch)):
        return
    sigma = np.asarray(task.sigma)
    widths = np.linalg.norm(sigma.reshape(len(sigma), -1), axis=1)
    if (np.ptp(np.asarray(batch._draw.points), axis=0) > _NARROW * widths).any():
        warnings.warn(
            f"The values are {values.dtype}, but the search keeps them in {task.value_dtype}, "
            "which cannot tell them apart. Subtract their common part, or enable jax_enable_x64 "
            "before init, or use liso_jax.host.minimize.",
            stacklevel=3,
        )


@functools.partial(jax.jit, static_argnums=2)
def _init(method: Method, task: Task, budget: int) -> State:
    return replace(start(method, task, budget), _budget=budget)


@jax.jit
def _ask(method: Method, key: jax.Array, state: State) -> tuple[Batch, State]:
    draw = jax.tree.map(jnp.transpose, method._draw(key, state))
    task, log_q = state._task, draw.log_q
    if task.log_scale is not None:
        log_q -= task.log_scale.log_jacobian(draw.points)
    return Batch(task.unravel(draw.points), log_q, draw), state


@jax.jit
def _tell(
    method: Method, state: State, batch: Batch, values: jax.Array, constraints: jax.Array | None
) -> tuple[State, Info]:
    draw, found = (
        jax.tree.map(jnp.transpose, batch._draw),
        Evaluations.of(values.ravel(), constraints),
    )
    state = telling.tell(method, state, draw, found, _clock(state))
    tally, report = state._tally, method._report(state)
    return state, Info(
        num_evals=tally.num_evals,
        num_failed=tally.num_failed,
        best_x=state._task.unravel(tally.best_x),
        best_fun=tally.best_fun,
        alpha=jnp.asarray(report.alpha, tally.best_fun.dtype),
        ess=jnp.asarray(report.ess, tally.best_fun.dtype),
        converged=jnp.asarray(report.converged),
    )


@jax.jit
def _inject(method: Method, state: State, rows: known.Known) -> State:
    return telling.inject(method, state, rows, _clock(state))


@jax.jit
def _estimate(method: Method, state: State) -> PyTree:
    return state._task.unravel(answer(method, state))
