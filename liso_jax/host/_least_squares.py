"""`least_squares` for Python functions."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import jax

from liso_jax._jax.structs import PyTree
from liso_jax._methods.base import Method
from liso_jax._problem.constraints import Constraint
from liso_jax._problem.criterion import Criterion
from liso_jax._run.fit import Fit
from liso_jax._run.result import Result
from liso_jax.host._api import optimize


def least_squares(
    residuals: Callable[..., Any],
    x0: PyTree,
    *,
    key: jax.Array,
    budget: int | None = None,
    method: Method | None = None,
    bounds: Any = None,
    args: tuple[Any, ...] = (),
    stochastic: bool = False,
    target: float | None = None,
    executor: Executor | None = None,
    max_in_flight: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    resume: Result | None = None,
    known: tuple[Any, ...] | None = None,
    callback: Callable[[Result], Any] | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    integrality: PyTree = None,
    workers: int | None = None,
    timeout: float | None = None,
    max_seconds: float | None = None,
    has_aux: bool = False,
    log_scale: PyTree = None,
    fixed: PyTree = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    absolute_sigma: bool = False,
    nan_policy: str | None = None,
) -> Fit:
    """Minimizes the sum of squares of any Python function's residuals, with standard errors.

    The keywords are those of `host.minimize`, and the method that of `liso_jax.least_squares`.
    With `workers` or an `executor`, a batch has d + 2 points for d parameters, unless `method`
    gives a `batch_size`. A batch waits for its slowest point.

    Args:
        residuals: `residuals(x, *args)` returns an array or a pytree of arrays, of one size at all
            points. A NaN, an infinity or an `Exception` marks a failure.
        x0: The start: any pytree of floats, which `residuals` gets as NumPy values.
        key: A JAX random key.
        budget: The evaluations to spend, on restarts if the first minimum leaves any. Without it
            the fit stops at the first minimum that it has verified. That takes at least 6 d + 3
            for d parameters.
        loss: "soft_l1", "huber" or "cauchy", as in SciPy, to give outliers less weight.
        f_scale: The size of residual at which such a loss leaves the square.
        absolute_sigma: The residuals are divided by known deviations, so the errors are not
            scaled by the reduced chi-square.
        nan_policy: "omit" takes the residuals that are NaN at `x0` for missing data. So are the
            masked entries of the first residuals in any case.

    Returns:
        A `liso_jax.Fit` that holds NumPy values.

    Examples:
        >>> import jax, numpy as np
        >>> from liso_jax import host
        >>> t, y = np.arange(4.0), np.array([5.1, 2.9, 1.9, 1.1])
        >>> decay = lambda p: p["size"] * np.exp(-p["rate"] * t) - y
        >>> start = {"size": 1.0, "rate": 1.0}
        >>> fit = host.least_squares(decay, start, key=jax.random.key(0))
        >>> print(f"{fit.x['rate']:.2f} ± {fit.standard_error['rate']:.2f}")
        0.51 ± 0.02
    """
    arguments = dict(locals())
    criterion = Criterion.taken_from(arguments)
    return optimize(1, arguments.pop("residuals"), criterion=criterion, **arguments)
