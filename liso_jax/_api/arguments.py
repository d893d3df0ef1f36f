"""The checks of the arguments that the compiled driver, the host driver and `rl` have in common."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from liso_jax._methods.base import Method, check_method
from liso_jax._methods.covariance_liso import CovarianceLiso
from liso_jax._problem import checks
from liso_jax._problem.task import MAX_BUDGET, check_budget
from liso_jax._run.result import Result
from liso_jax._run.sharding import check_mesh


class Arguments(NamedTuple):
    method: Method
    key: jax.Array
    budget: int
    target: Any  # as minimized, or None
    chunk_size: int | None
    mesh: Mesh | None


def check_arguments(
    *,
    method: Any,
    key: Any,
    budget: Any,
    sign: int = 1,
    stochastic: bool = False,
    target: Any = None,
    callback: Any = None,
    chunk_size: Any = None,
    mesh: Any = None,
) -> Arguments:
    """An entry point passes those that it has. `sign` is -1 when maximizing."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, got {callback!r}.")
    return Arguments(
        default_method(method),
        checks.random_key(key),
        check_budget(budget),
        None if target is None else float(sign) * _check_target(target, stochastic),
        None if chunk_size is None else checks.whole_number("chunk_size", chunk_size),
        check_mesh(mesh),
    )


def default_method(method: Method | None) -> Method:
    return CovarianceLiso() if method is None else check_method(method)


def check_resume(result: Any, source: str, budget: int) -> None:
    """Refuses all but one run's result from the same `source`, with room for `budget` more."""
    if not isinstance(result, Result) or result._learnt is None:
        raise TypeError(
            "resume must be None, or a Result of an earlier call; got "
            f"{type(result).__name__}. For the path of a file, use checkpoint."
        )
    if np.ndim(result.num_evals):
        raise ValueError("resume holds many runs. Resume them under jax.vmap, as they were made.")
    if result._learnt.source != source:
        raise ValueError(f"resume comes from {result._learnt.source}, but this call is {source}.")
    if checks.is_concrete(result.num_evals) and int(result.num_evals) + budget > MAX_BUDGET:
        raise ValueError(f"With resume, the evaluations in all must be at most {MAX_BUDGET:,}.")


def asks_to_stop(reply: Any) -> bool:
    """Of a callback. What a logging call happens to return, such as a count, is no answer."""
    return reply is True or (getattr(reply, "dtype", None) == np.dtype(bool) and bool(reply))


def _check_target(target: Any, stochastic: bool) -> Any:
    if stochastic:
        raise ValueError("target would stop on a lucky sample: drop it, or stochastic=True.")
    if hasattr(target, "__float__") and np.ndim(target) == 0 and not np.iscomplexobj(target):
        if not checks.is_concrete(target):
            return target
        if not isinstance(target, str) and not math.isnan(target):
            return float(target)
    raise TypeError(f"target must be a number, got {target!r}.")
