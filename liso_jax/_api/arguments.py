"""The checks of the arguments that the compiled driver, the host driver and `rl` have in common."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from liso_jax._methods.base import Method, check_method
from liso_jax._methods.covariance_liso import CovarianceLiso
from liso_jax._problem import checks
from liso_jax._problem.task import check_budget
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
    chunk_size: Any = None,
    mesh: Any = None,
) -> Arguments:
    """An entry point passes those that it has. `sign` is -1 when maximizing."""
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


def _check_target(target: Any, stochastic: bool) -> Any:
    if stochastic:
        raise ValueError("target would stop on a lucky sample: drop it, or stochastic=True.")
    if hasattr(target, "__float__") and np.ndim(target) == 0 and not np.iscomplexobj(target):
        if not checks.is_concrete(target):
            return target
        if not isinstance(target, str) and not math.isnan(target):
            return float(target)
    raise TypeError(f"target must be a number, got {target!r}.")
