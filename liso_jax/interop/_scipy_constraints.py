"""SciPy's three kinds of constraint, as ours."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from liso_jax._problem.constraints import Constraint


def translated(constraints: Any, x0: np.ndarray, args: Any, optimize: Any) -> list[Constraint]:
    """Nothing, if none has a row. One with no rows among others keeps their places in messages."""
    if constraints is None:
        return []
    is_many = isinstance(constraints, Iterable) and not isinstance(constraints, dict)
    listed = [_one(each, optimize) for each in (constraints if is_many else [constraints])]
    has_rows = (each.fun is None or np.size(each.fun(x0.copy(), *args)) for each in listed)
    return listed if any(has_rows) else []


def _one(given: Any, optimize: Any) -> Constraint:
    if isinstance(given, Constraint):
        return given
    if isinstance(given, dict):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(given.get("fun")):
            raise ValueError(
                f"A constraint's dict needs a 'type' of 'eq' or 'ineq', and a 'fun'; got {given!r}."
            )
        fun = _with_own_args(given["fun"], given.get("args", ()))
        return Constraint(fun, 0.0, 0.0 if kind == "eq" else np.inf)
    if isinstance(given, optimize.LinearConstraint):
        fun = _with_own_args(lambda x: given.A @ x, ())
    elif isinstance(given, optimize.NonlinearConstraint):
        fun = _with_own_args(given.fun, ())
    else:
        raise TypeError(
            "constraints must be dicts, LinearConstraint or NonlinearConstraint objects, got "
            f"{given!r:.80}."
        )
    if np.any(given.keep_feasible):
        message = "keep_feasible is ignored: fun may return NaN where a constraint is violated."
        warnings.warn(message, optimize.OptimizeWarning, stacklevel=5)
    return Constraint(fun, given.lb, given.ub)


def _with_own_args(fun: Callable[..., Any], args: Any) -> Callable[..., Any]:
    """In SciPy a constraint does not get the objective's `args`."""

    def call(x: np.ndarray, *_: Any) -> np.ndarray:
        return np.ravel(fun(x.copy(), *args))

    call.__name__ = getattr(fun, "__name__", "")
    return call
