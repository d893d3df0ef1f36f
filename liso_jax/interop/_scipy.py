"""A `method` for `scipy.optimize.minimize`."""

import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from liso_jax._extras import require
from liso_jax._methods.covariance_liso import CovarianceLiso
from liso_jax._phases.search import News
from liso_jax._problem.checks import float_setting, whole_number
from liso_jax._problem.task import MAX_BUDGET
from liso_jax._run.monitor import Monitor
from liso_jax._run.result import Status
from liso_jax._store.journal import Journal, Record
from liso_jax.host._api import constrain, plan_for
from liso_jax.host._domain import Tree
from liso_jax.host._evaluation import Evaluator
from liso_jax.host._optimization import HostOptimization
from liso_jax.host._runner import Runner
from liso_jax.host._stepper import Stepper, on_processor
from liso_jax.interop._scipy_callback import as_stop_test
from liso_jax.interop._scipy_constraints import translated

_DEFAULT_TOL = 1e-9
_FLAT_SHARE = 0.1  # of the default maxfev: time to widen the search by several decades, and restart
_MESSAGES = {
    0: "The search converged.",
    1: "The search had not converged after maxfev evaluations. Raise maxfev or tol.",
    2: "The search had not converged after maxiter batches. Raise maxiter or tol.",
    99: "`callback` raised `StopIteration`, or asked to stop.",
}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxfev: float | None = None,
    maxiter: float | None = None,
    sigma: Any = None,
    seed: int | np.random.Generator | np.random.RandomState | None = 0,
    disp: bool = False,
    log_scale: Any = None,
    fixed: Any = None,
    **unused: Any,
) -> Any:
    """`CovarianceLiso` in float64, for `scipy.optimize.minimize(..., method=scipy_method)`.

    The arguments from `maxfev` on go in SciPy's `options`. Derivatives and `keep_feasible` are
    ignored.

    If every value is the same for a tenth of the default `maxfev`, it stops, and is no success. A
    callback's `intermediate_result` has `x`, `fun`, `nit`, `nfev` and `maxcv`, and its `fun` is
    infinite until a point is feasible.

    Args:
        fun: `fun(x, *args)` returns a number. NaN, +inf or a masked value marks a failure.
        x0: The start, a vector. One outside the bounds is moved inside, with a warning.
        args: More arguments for `fun`.
        bounds: A `scipy.optimize.Bounds`, or one `(low, high)` a coordinate, None for open.
        constraints: One or several of SciPy's dicts, `LinearConstraint` and `NonlinearConstraint`.
            `fun` is also called where they are violated.
        callback: `callback(xk)`, `callback(intermediate_result)` or `callback(xk, state)`, called
            after each batch with the best point. It may raise `StopIteration`, and the last form
            may return True to stop.
        tol: Stop once most of a batch lies this close to the best point, both in each coordinate
            and in value. It is relative to a `sigma` below 1, and to a value above 1. By default
            1e-9. With 0 it restarts until `maxfev` is spent, in search of the global minimum.
        maxfev: The most evaluations. By default `1000 * (dim + 4) + 50 * dim**2`.
        maxiter: The most batches.
        sigma: The starting scale: a number or a vector. By default from the bounds or `x0`.
        seed: Calls with the same seed give the same result. None draws a new one, as does a NumPy
            generator.
        disp: Print why the search ended.
        log_scale: True, or a boolean for each coordinate: search the logarithm of these positive
            numbers. `sigma` and `tol` then measure the logarithm.
        fixed: A boolean for each coordinate: these stay as they are.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `nfev`, `nit`, `success`, `status`, `message` and
        `maxcv`, the largest violation of a constraint.

    Examples:
        >>> from scipy.optimize import minimize, rosen
        >>> from liso_jax.interop import scipy_method
        >>> print(minimize(rosen, [-1.2, 1.0], method=scipy_method).x.round(6))
        [1. 1.]
    """
    optimize = require("scipy.optimize", "scipy")
    if unknown := sorted(unused.keys() - {"jac", "hess", "hessp"}):
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, optimize.OptimizeWarning, stacklevel=3)
    if np.iscomplexobj(x0):
        raise TypeError("x0 must be real. Search the real and imaginary parts as two coordinates.")
    x0 = np.atleast_1d(np.asarray(x0, float))
    budget = _usual_budget(x0.size) if maxfev is None else _limit("maxfev", maxfev)
    budget = int(min(budget, MAX_BUDGET))
    box = _box(bounds, x0.size, optimize)
    start = _inside(x0, box, optimize)
    domain = Tree(start, sigma, box, stochastic=False, log_scale=log_scale, fixed=fixed)
    tol = float_setting("tol", _DEFAULT_TOL if tol is None else tol, allow_zero=True)
    scales = np.minimum(domain.task.widths, 1)
    # The method itself stops only where floats can resolve no more.
    method = CovarianceLiso(xtol=float(np.finfo(float).eps * scales.min()) if tol else None)
    with on_processor():
        key = jax.random.key(_seed(seed))
    evaluate = Evaluator(fun, args, catch=())
    constrain(domain, evaluate, translated(constraints, start, args, optimize), args)
    runner = Runner(evaluate, domain, Monitor(), Journal(domain.task, 1))
    watcher = _Watcher(callback, _limit("maxiter", maxiter), tol, scales, runner, optimize)
    result = HostOptimization(plan_for(domain, method).within(budget), runner, key, watcher).solve()

    status = watcher.status or int(not watcher.converged and tol > 0)
    if not result.success and (result.status != Status.ALL_EQUAL or not watcher.status):
        status, message = int(result.status), result.message
    else:
        message = _MESSAGES[status] if status or tol else "The search used all of maxfev."
    value = float(result.fun if result.status == Status.INFEASIBLE else result.best_fun)
    if disp:
        print(f"{message} Value {value:.6g} after {result.num_evals} evaluations.")
    return optimize.OptimizeResult(
        x=result.best_x,
        fun=value,
        maxcv=float(result.violation),
        nfev=int(result.num_evals),
        nit=watcher.batches,
        success=status == 0,
        status=status,
        message=message,
    )


class _Watcher:
    """Tests each batch and calls the callback. `status` says why it gave up, if it did."""

    def __init__(
        self,
        callback: Callable[..., Any] | None,
        maxiter: float,
        tol: float,
        scales: np.ndarray,
        runner: Runner,
        optimize: Any,
    ) -> None:
        self._stops = None if callback is None else as_stop_test(callback)
        self._limits, self._optimize, self._runner = runner.domain.task.limits, optimize, runner
        self._maxiter, self._tol, self._scales = maxiter, tol, scales
        self.batches, self.status, self.converged = 0, 0, False
        self._has_contrast, self._count = False, 0
        self._level: float | None = None  # the first finite value

    def __call__(self, stepper: Stepper, records: list[Record]) -> bool:
        self.batches += 1
        news, values = stepper.news, np.array([each.value for each in records])
        is_flat = self._is_flat(values) and math.isfinite(news.best_fun)
        is_pinned = self._is_pinned(
            news, np.array([each.x for each in records]), values, stepper.size
        )
        self.converged = stepper.is_done or is_pinned or is_flat
        if self.batches >= self._maxiter and not self.converged:
            self.status = 2
        if self._stops is not None and self._stops(self._so_far(news)):
            self.status = 99
        return self.converged or self.status != 0

    def _so_far(self, news: News) -> Any:
        violation = float(self._limits.excess(news.constraints).max()) if self._limits else 0.0
        return self._optimize.OptimizeResult(
            x=self._runner.domain.decode(news.best_x),
            fun=float(news.best_fun),
            nit=self.batches,
            nfev=self._runner.count,
            maxcv=violation,
            constr_violation=violation,  # trust-constr's name
        )

    def _is_flat(self, values: np.ndarray) -> bool:
        """Whether to give up on equal values, over which the method would widen for ever."""
        if not self._has_contrast and len(finite := values[np.isfinite(values)]):
            self._level = finite[0] if self._level is None else self._level
            self._has_contrast = bool((finite != self._level).any())
            self._count += len(finite)
        is_long = self._count >= _FLAT_SHARE * _usual_budget(len(self._scales))
        return bool(self._tol) and is_long and not self._has_contrast

    def _is_pinned(self, news: News, points: np.ndarray, values: np.ndarray, size: int) -> bool:
        """Both tests must pass, as in Nelder-Mead: either alone depends on the problem's units."""
        best = news.best_fun
        if not self._tol or not math.isfinite(best):
            return False
        is_near = (np.abs(points - news.best_x) <= self._tol * self._scales).all(axis=1)
        is_level = values <= best + self._tol * max(1, abs(best))
        return bool(2 * (is_near & is_level).sum() > size)


def _usual_budget(dim: int) -> float:
    return 1000 * (dim + 4) + 50 * dim**2


def _limit(name: str, value: Any) -> float:
    """SciPy's limits may be floats, and infinite."""
    if value is None:
        return math.inf
    if isinstance(value, numbers.Real) and float(value) >= 1:
        return float(value)
    return whole_number(name, value)


def _seed(seed: Any) -> int:
    if seed is None or isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes((seed or np.random.default_rng()).bytes(4))
    return whole_number("seed", seed, 0) % 2**32


def _inside(x0: np.ndarray, box: tuple[Any, Any] | None, optimize: Any) -> np.ndarray:
    """The start, clipped. What is wrong with the bounds themselves is reported later."""
    if box is None or any(np.size(side) not in (1, x0.size) for side in box):
        return x0
    lower, upper = box
    clipped = np.fmin(np.fmax(x0, lower), upper)
    if (lower > upper).any() or not np.isfinite(x0).all() or (clipped == x0).all():
        return x0
    message = "x0 is outside the bounds, and was moved to the nearest point inside."
    warnings.warn(message, optimize.OptimizeWarning, stacklevel=4)
    return clipped


def _box(bounds: Any, dim: int, optimize: Any) -> tuple[Any, Any] | None:
    if bounds is None:
        return None
    if isinstance(bounds, optimize.Bounds):
        return _side(bounds.lb, -np.inf), _side(bounds.ub, np.inf)
    try:
        pairs = [(low, high) for low, high in bounds]
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a scipy.optimize.Bounds or a list of (low, high), got {bounds!r}."
        ) from None
    if len(pairs) not in (1, dim):
        raise ValueError(f"bounds has {len(pairs)} pairs, but x0 has {dim} coordinates.")
    lower, upper = zip(*pairs, strict=True)
    return _side(lower, -np.inf), _side(upper, np.inf)


def _side(ends: Any, open_end: float) -> np.ndarray:
    """An array: two lists of two would be taken for a slip, and read as SciPy's pairs again."""
    try:
        return np.array([open_end if end is None else np.squeeze(end) for end in ends], float)
    except (TypeError, ValueError):
        raise ValueError(f"bounds must hold numbers or None, got {ends!r:.80}.") from None
