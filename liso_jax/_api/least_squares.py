"""`least_squares`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.sharding import Mesh

from liso_jax._api.optimize import optimize
from liso_jax._jax.structs import PyTree
from liso_jax._methods.base import Method
from liso_jax._problem.constraints import Constraint
from liso_jax._problem.criterion import Criterion
from liso_jax._run.fit import Fit
from liso_jax._run.result import Result
from liso_jax._store.files import FilePath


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
    common_random_numbers: bool = False,
    target: float | jax.Array | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    resume: Result | None = None,
    callback: Callable[[Result], Any] | None = None,
    checkpoint: FilePath | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    integrality: PyTree = None,
    known: tuple[Any, ...] | None = None,
    max_seconds: float | None = None,
    has_aux: bool = False,
    log_scale: PyTree = None,
    fixed: PyTree = None,
    loss: str = "linear",
    f_scale: float | jax.Array = 1.0,
    absolute_sigma: bool = False,
    nan_policy: str | None = None,
) -> Fit:
    """Minimizes a sum of squares without derivatives, and gives the answer's standard errors.

    The default method models each residual, so it needs far fewer evaluations than `minimize`. The
    keywords are those of `minimize`. A value, as in `target` or `known`, is a sum of squares.

    Under `vmap` a CPU takes up to 128 fits at a time, so that they stay in its cache and few wait
    for a slow one. `known` holds no residuals, so the search only starts at its best point. With
    `method=CovarianceLiso(batch_size=n)`, a batch holds `n // (d + 1)` runs from different starts.
    For m residuals, memory is about m (d + batch size) numbers.

    Args:
        residuals: `residuals(x, *args)` returns an array or a pytree of arrays, for one point. If
            any entry is NaN or infinite, the evaluation has failed.
        x0: The start: any pytree of floats.
        key: A JAX random key.
        budget: The evaluations to spend, on restarts if the first minimum leaves any. Without it
            the fit stops at the first minimum that it has verified. That takes at least 6 d + 3
            for d parameters.
        loss: "soft_l1", "huber" or "cauchy", as in SciPy, to give outliers less weight.
        f_scale: The size of residual at which such a loss leaves the square.
        absolute_sigma: The residuals are divided by known deviations, so the errors are not
            scaled by the reduced chi-square.
        nan_policy: "omit" takes the residuals that are NaN at `x0` for missing data. So are the
            masked entries of an array in `args` in any case.

    Returns:
        A `Fit`. Trouble during the run is reported in its `status`, and never raised.

    Examples:
        >>> import jax, jax.numpy as jnp, liso_jax as liso
        >>> t, y = jnp.arange(4.0), jnp.array([5.1, 2.9, 1.9, 1.1])
        >>> decay = lambda p: p[0] * jnp.exp(-p[1] * t) - y
        >>> fit = liso.least_squares(decay, jnp.ones(2), key=jax.random.key(0))
        >>> print(fit.x.round(2), fit.standard_error.round(2))
        [5.06 0.51] [0.11 0.02]
    """
    arguments = dict(locals())
    criterion = Criterion.taken_from(arguments)
    return optimize(1, arguments.pop("residuals"), criterion=criterion, **arguments)
