"""`minimize` and `maximize`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from liso_jax._api import large_model
from liso_jax._api.arguments import check_arguments
from liso_jax._api.objective import check_call, trace_objective, trace_residuals
from liso_jax._jax.structs import PyTree, replace
from liso_jax._methods.base import Method
from liso_jax._methods.gauss_newton.method import method_for
from liso_jax._phases.search import Search
from liso_jax._phases.standard_errors.phase import most_evaluations
from liso_jax._problem import known as known_points
from liso_jax._problem.checks import flag
from liso_jax._problem.constraints import Constraint, as_list
from liso_jax._problem.criterion import Criterion
from liso_jax._problem.task import Task, make_task
from liso_jax._run import compiled, derivatives, sharding
from liso_jax._run.compiling import compiled as program
from liso_jax._run.evaluation import Evaluator
from liso_jax._run.job import Job
from liso_jax._run.monitor import Monitor
from liso_jax._run.optimization import Optimization, log_remarks, shape_of
from liso_jax._run.progress import Gauge
from liso_jax._run.result import Result
from liso_jax._store.files import FilePath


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
    fixed: PyTree = None,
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
            point outside. Here and in the other trees like `x0`, a dict may leave keys out.
        args: More arguments for `fun`. Arrays and floats are traced; the rest is static.
        stochastic: Call `fun(x, key, *args)` with a new key each time, and treat it as noisy.
        common_random_numbers: With `stochastic`, give all points of a batch the same key. A large
            model's candidates then share its products, and none is a copy of the weights.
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
        fixed: Booleans like `x0`: these entries stay as they are, and are not searched.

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
    return optimize(1, **locals())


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
    fixed: PyTree = None,
) -> Result:
    """Like `minimize`, for the greatest value. Every value reported has `fun`'s own sign."""
    return optimize(-1, **locals())


def optimize(
    sign: int,
    fun: Callable[..., Any],
    x0: PyTree,
    key: jax.Array,
    budget: Any,
    method: Method | None,
    bounds: Any,
    args: tuple[Any, ...],
    stochastic: bool,
    common_random_numbers: bool,
    target: Any,
    chunk_size: int | None,
    mesh: Mesh | None,
    progress: bool,
    resume: Any,
    callback: Any,
    checkpoint: FilePath | None,
    constraints: Any,
    known: Any,
    max_seconds: float | None,
    has_aux: bool,
    criterion: Criterion | None = None,
    **masks: PyTree,
) -> Any:
    """Checks a call, makes its plan, and hands that to the compiled runner."""
    monitor = Monitor(callback, max_seconds)
    check_call(fun, args)
    is_open_ended = criterion is not None and budget is None
    method, key, budget, target, chunk_size, mesh = check_arguments(
        method=method,
        key=key,
        budget=1 if is_open_ended else budget,
        sign=sign,
        stochastic=stochastic,
        target=target,
        chunk_size=chunk_size,
        mesh=mesh,
    )
    if common_random_numbers and not stochastic:
        raise ValueError("common_random_numbers shares fun's key, so it needs stochastic=True.")
    listed = as_list(constraints, has_aux=(has_aux := flag("has_aux", has_aux)))
    restrictions = bounds, known, criterion, masks["integrality"], masks["log_scale"], *listed
    may_be_large = common_random_numbers and all(each is None for each in restrictions)
    call = fun, args, x0, masks["fixed"], sign, has_aux, method, key, chunk_size, mesh, resume
    plan: Optimization
    evaluate: Evaluator
    if may_be_large and (model := large_model.prepare(*call)):
        plan, evaluate = model
    else:
        task = make_task(x0, method.sigma, bounds, stochastic, **masks)
        task = replace(task, shares_noise=bool(common_random_numbers))
        if criterion is None:
            function, task, residuals = trace_objective(
                fun, args, task, key, mesh, sign, listed, has_aux
            )
        else:
            task = replace(task, criterion=criterion)
            function, task, residuals = trace_residuals(fun, args, task, key, mesh, listed, has_aux)
            # Without a budget it is time that counts, and with one evaluations.
            is_wide = is_open_ended and not function.calls_host
            method = method_for(method, task, not is_open_ended, is_wide)
            budget = most_evaluations(task) if is_open_ended else budget
        evaluate, search = Evaluator(function, chunk_size, mesh), Search(method, task, target)
        plan = Optimization(search, sign, shape_of(task), function.calls_host, residuals=residuals)
    plan = replace(plan, is_open_ended=is_open_ended).resuming(resume, budget)
    plan = replace(plan, known=_known(known, sign, plan.task, evaluate, key))
    plan = plan.within(budget, can_compare=not any(each.from_aux for each in listed))
    job = Job(plan, evaluate, key, mesh, Gauge(budget, sign) if progress else None)
    held = derivatives.held_constant(job)
    result = compiled.run(held, monitor, checkpoint, held.plan.completed)
    if resume is not None or known is not None:
        log_remarks(result)
    return derivatives.with_derivatives(result, job)


def _known(
    known: Any, sign: int, task: Task, evaluate: Evaluator, key: jax.Array
) -> known_points.Known | None:
    if (rows := known_points.read(known, task)) is None:
        return None
    rows = rows._replace(values=sign * rows.values)
    if task.limits is None or rows.constraints is not None:
        return rows
    given = sharding.place(evaluate.mesh, derivatives.held_constant((evaluate, task, key)))
    return rows._replace(constraints=program(_constraints_at, evaluate.mesh, given)(rows))


def _constraints_at(given: tuple[Evaluator, Task, jax.Array], rows: known_points.Known) -> Any:
    evaluate, task, key = given
    points = jnp.where(rows.is_usable[:, None], jax.lax.stop_gradient(rows.points), task.x0)
    return jnp.transpose(evaluate.at(task, points.T, key).constraints)
