"""`least_squares`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from liso_jax._api import optimize
from liso_jax._jax.structs import PyTree, replace
from liso_jax._methods.base import Method
from liso_jax._phases import uncertainty as errors
from liso_jax._phases.uncertainty import Survey, Uncertainty
from liso_jax._problem.constraints import Constraint
from liso_jax._run import derivatives, loop, sharding
from liso_jax._run.checkpoint import FilePath
from liso_jax._run.compiling import compiled
from liso_jax._run.fit import Fit, fit_of
from liso_jax._run.result import Result
from liso_jax._run.search import Search, for_any_budget
from liso_jax._run.time_limit import TimeLimit


def least_squares(
    residuals: Callable[..., Any],
    x0: PyTree,
    *,
    key: jax.Array,
    budget: int,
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
) -> Fit:
    """Minimizes a sum of squares without derivatives, and gives the answer's standard errors.

    The default method models each residual, so it needs far fewer evaluations than `minimize`. The
    keywords are those of `minimize`. A value, as in `target` or `known`, is a sum of squares.

    Args:
        residuals: `residuals(x, *args)` returns an array or a pytree of arrays, for one point. If
            any entry is NaN or infinite, the evaluation has failed.
        x0: The start: any pytree of floats.
        key: A JAX random key.
        budget: The evaluations to spend. For d parameters, up to 4 d + 2 of them measure the
            standard errors, or under noise up to a quarter. Those need a budget of 6 d + 3.

    Returns:
        A `Fit`. Trouble during the run is reported in its `status`, and never raised.

    Examples:
        >>> import jax, jax.numpy as jnp, liso_jax as liso
        >>> t, y = jnp.arange(4.0), jnp.array([5.1, 2.9, 1.9, 1.1])
        >>> decay = lambda p: p[0] * jnp.exp(-p[1] * t) - y
        >>> fit = liso.least_squares(decay, jnp.ones(2), key=jax.random.key(0), budget=60)
        >>> print(fit.x.round(2), fit.standard_error.round(2))
        [5.06 0.51] [0.11 0.02]
    """
    return _fit(**locals())


def _fit(
    residuals: Callable[..., Any],
    resume: Result | None,
    callback: Callable[[Result], Any] | None,
    checkpoint: FilePath | None,
    max_seconds: float | None,
    **problem: Any,
) -> Fit:
    limit = TimeLimit.of(max_seconds)
    job = optimize.make_job(1, residuals, callback=callback, is_fit=True, **problem)
    task = job.task
    rounds = errors.num_rounds(task, task.budget + 1)
    spent = rounds * errors.round_size(task)
    job = replace(job, task=replace(task, budget=task.budget - spent))

    def present(result: Result, found: Uncertainty) -> Fit:
        return fit_of(replace(result, aux=result.aux[1]), result.aux[0], task.layout, found)

    try:
        result = optimize.solve(job, resume, callback, checkpoint, limit)
    except (KeyboardInterrupt, OSError) as error:
        if isinstance(so_far := vars(error).get("result"), Result):
            vars(error)["result"] = present(so_far, Uncertainty.unmeasured(task))
        raise
    if rounds == 0:
        return present(result, Uncertainty.unmeasured(task))
    answer = task.ravel(result.x), result.fun, result.num_evals
    job, answer = sharding.place(job.mesh, derivatives.held_constant((job, answer)))
    found, failed = compiled(_surveyor(rounds), job.mesh, for_any_budget(job))(*answer)
    counts = {"num_evals": result.num_evals + spent, "num_failed": result.num_failed + failed}
    return present(replace(result, **counts), found)


@functools.cache  # a compiled program is known by its function
def _surveyor(rounds: int) -> Callable[..., Any]:
    def survey(job: Search, x: jax.Array, value: jax.Array, before: jax.Array) -> Any:
        """The uncertainty at `x`, and the failures. Keys that no batch had draw the noise."""
        task = job.task

        def measure(carry: Any, step: None) -> tuple[Any, None]:
            survey, _, failed = carry
            key = loop.noise_key(job.key, before + survey.done)
            values, _, residuals = task.parts_of(job.evaluator.at(task, survey.points, key).T)
            failed += (~jnp.isfinite(values)).sum(dtype=jnp.int32)
            return (*survey.after(task, x, value, rounds, residuals.T), failed), None

        first = Survey.start(task, x), Uncertainty.unmeasured(task), jnp.int32(0)
        return jax.lax.scan(measure, first, length=rounds)[0][1:]

    return survey
