"""`minimize` and `maximize`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.sharding import Mesh

from liso_jax._api.arguments import asks_to_stop, check_arguments
from liso_jax._api.arguments import default_method as default_method
from liso_jax._api.objective import check_call, trace_objective
from liso_jax._jax.structs import PyTree, replace
from liso_jax._methods.base import Method
from liso_jax._problem.checks import flag
from liso_jax._problem.constraints import Constraint, as_list
from liso_jax._problem.known import levels_of
from liso_jax._problem.known import read as read_known
from liso_jax._problem.task import make_task
from liso_jax._run import derivatives, resuming, running, verifying
from liso_jax._run.checkpoint import FilePath
from liso_jax._run.compiling import compiled
from liso_jax._run.job import Job
from liso_jax._run.loop import Carry
from liso_jax._run.result import Result
from liso_jax._run.search import Search, for_any_budget
from liso_jax._run.time_limit import TimeLimit


def minimize(
    fun: Callable[..., Any],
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
) -> Result:
    """Minimizes a JAX function without its gradient, in one compiled loop.

    It works under `jit`, and under `vmap` over keys, starts, `args` and a method's floats.
    The answer and its value can be differentiated by `args`, the bounds and what `fun` closes over.

    Args:
        fun: `fun(x, *args)` returns a scalar for one point. NaN or +inf marks a failure.
        x0: The start: any pytree of floats. `fun` and the result get the same structure.
        key: A JAX random key.
        budget: The evaluations to spend, one closing evaluation of the answer included.
        method: By default `CovarianceLiso()`.
        bounds: `(lower, upper)`, each a scalar, a tree like `x0`, or None. `fun` never sees a
            point outside.
        args: More arguments for `fun`. Arrays and floats are traced; the rest is static.
        stochastic: Call `fun(x, key, *args)` with a new key each time, and treat it as noisy.
        common_random_numbers: With `stochastic`, give all points of a batch the same key.
        target: Stop once a value is this good. Not for stochastic objectives.
        chunk_size: Evaluate at most this many points at a time on a device, to save memory.
        mesh: Spread each batch's evaluations over the devices of this `jax.sharding.Mesh`.
        progress: Show a progress bar.
        resume: The `Result` of an earlier call. The run goes on with all that it had learnt, for
            `budget` more evaluations. If the problem has changed, it starts again from that answer.
        callback: Called now and then with the `Result` so far. Returning True stops the run. Not
            under `jit` or `vmap`.
        checkpoint: A file that keeps the run. The same call then goes on from it. Not under `jit`
            or `vmap`.
        constraints: A `Constraint`, or a list of them. The start need not meet them, and `fun` is
            also called where they are violated.
        integrality: Booleans like `x0`: true where the value must be whole.
        known: `(points, values)` that were evaluated already, by anyone. `points` is a tree like
            `x0` whose leaves have a leading axis. They cost no budget, and can be the answer.
            The best is checked against `fun`. A third item may hold the constraints' values.
        max_seconds: End after this time, compiling apart, with the status `OUT_OF_TIME`. Not under
            `jit` or `vmap`.
        has_aux: `fun` returns `(value, aux)`, where `aux` is any pytree of arrays. The result's
            `aux` is that of the closing evaluation.
        log_scale: True, or booleans like `x0`: search the logarithm of these positive numbers.
            `sigma` and `xtol` then measure the logarithm. All else stays in natural units.

    Returns:
        A `Result`. Trouble during the run is reported in its `status`, and never raised.

    Raises:
        KeyboardInterrupt: On Ctrl-C. Its attribute `result` is the `Result` so far.

    Examples:
        >>> import jax, jax.numpy as jnp, liso_jax as liso
        >>> fun = lambda x: jnp.sum((x - 2) ** 2)
        >>> result = liso.minimize(fun, jnp.zeros(3), key=jax.random.key(0), budget=10_000)
        >>> print(result.x.round(1), result.success)
        [2. 2. 2.] True
    """
    return _optimize(1, **locals())


def maximize(
    fun: Callable[..., Any],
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
) -> Result:
    """Like `minimize`, for the greatest value. Every value reported has `fun`'s own sign."""
    return _optimize(-1, **locals())


def _optimize(
    sign: int,
    *,
    resume: Result | None,
    callback: Callable[[Result], Any] | None,
    checkpoint: FilePath | None,
    max_seconds: float | None,
    **problem: Any,
) -> Result:
    limit = TimeLimit.of(max_seconds)
    return solve(make_job(sign, callback=callback, **problem), resume, callback, checkpoint, limit)


def solve(
    job: Search,
    resume: Result | None,
    callback: Callable[[Result], Any] | None,
    checkpoint: FilePath | None,
    limit: TimeLimit | None,
) -> Result:
    fixed_job = derivatives.held_constant(job)
    past = None
    if resume is not None:
        past = resuming.past_of(derivatives.held_constant(resume), fixed_job)
    fixed_job, had_wrong_known = verifying.with_known_verified(fixed_job)

    def watch(job: Job, carry: Carry) -> bool:
        assert callback is not None
        so_far = compiled(Search.so_far, job.mesh, for_any_budget(job), quick=True)
        return asks_to_stop(callback(so_far(carry)))

    def present(result: Result) -> Result:
        return replace(result, _remarks=replace(result._remarks, had_wrong_known=had_wrong_known))

    result = running.run(
        fixed_job, past, checkpoint, None if callback is None else watch, present, limit
    )
    return derivatives.with_derivatives(result, job)


def make_job(
    sign: int,
    fun: Callable[..., Any],
    x0: PyTree,
    key: jax.Array,
    budget: int,
    method: Method | None,
    bounds: Any,
    args: tuple[Any, ...],
    stochastic: bool,
    common_random_numbers: bool,
    target: Any,
    chunk_size: int | None,
    mesh: Mesh | None,
    progress: bool,
    constraints: Any,
    integrality: PyTree,
    known: Any,
    callback: Any,
    has_aux: bool,
    log_scale: PyTree,
    is_fit: bool = False,
) -> Search:
    check_call(fun, args)
    method, key, budget, target, chunk_size, mesh = check_arguments(
        method=method,
        key=key,
        budget=budget,
        sign=sign,
        stochastic=stochastic,
        target=target,
        callback=callback,
        chunk_size=chunk_size,
        mesh=mesh,
    )
    if common_random_numbers and not stochastic:
        raise ValueError("common_random_numbers shares fun's key, so it needs stochastic=True.")
    task = make_task(
        x0,
        method.sigma,
        bounds,
        budget - 1,
        stochastic,
        integrality=integrality,
        log_scale=log_scale,
    )
    task = replace(task, shares_noise=bool(common_random_numbers))
    has_aux = flag("has_aux", has_aux)
    listed = as_list(constraints, has_aux=has_aux)
    trace = functools.partial(
        trace_objective, fun, args, task, key, mesh, sign, listed, has_aux, is_fit=is_fit
    )
    function, task = trace()
    options = target, sign, chunk_size, read_known(known, task)
    return Search(
        method,
        task,
        function,
        key,
        mesh,
        bool(progress),
        *options,
        known_levels=levels_of(known, task),
        with_aux=trace(keeps_aux=True)[0] if has_aux or is_fit else None,
        reads_aux=any(each.from_aux for each in listed),
    )
