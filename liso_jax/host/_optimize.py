"""`minimize` and `maximize` for Python functions."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import jax

from liso_jax._api.arguments import check_arguments
from liso_jax._jax.structs import PyTree, replace
from liso_jax._methods.base import Method, check_restrictions
from liso_jax._problem import checks
from liso_jax._problem.constraints import Constraint, as_list
from liso_jax._problem.known import levels_of
from liso_jax._problem.task import Task
from liso_jax._run.result import Result, attach_result
from liso_jax._run.time_limit import TimeLimit
from liso_jax.host import _shapes
from liso_jax.host._constraints import shapes_near_start
from liso_jax.host._domain import Domain, make_domain, set_limits
from liso_jax.host._evaluation import Evaluator
from liso_jax.host._fitting import Fitting
from liso_jax.host._identity import identify_problem
from liso_jax.host._journal import Record, open_journal
from liso_jax.host._known import read_known
from liso_jax.host._progress import ProgressBar
from liso_jax.host._resuming import past_of
from liso_jax.host._run import Run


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
    target: float | None = None,
    executor: Executor | None = None,
    max_in_flight: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    resume: Result | None = None,
    known: tuple[Any, ...] | None = None,
    callback: Callable[[Result], Any] | None = None,
    noisy: bool = False,
    constraints: Constraint | Sequence[Constraint] | None = None,
    integrality: PyTree = None,
    workers: int | None = None,
    timeout: float | None = None,
    max_seconds: float | None = None,
    has_aux: bool = False,
    log_scale: PyTree = None,
) -> Result:
    """Minimizes any Python function, one call a point.

    Args:
        fun: `fun(x, *args)` returns a number. NaN, +inf, a masked value or an `Exception` marks a
            failure. The first traceback is logged. If `fun` raises everywhere, from the first batch
            or from some time on, that error is raised.
        x0: The start: any pytree of floats, which `fun` gets as NumPy values. Or a search space:
            a pytree of `Real`, `Integer` and `Categorical`, whose other leaves are constants.
        key: A JAX random key.
        budget: The evaluations to spend, one closing evaluation of the answer included. A space
            of only integers and choices may need fewer: without noise, no point is evaluated twice.
        method: By default `CovarianceLiso()`.
        bounds: `(lower, upper)`, each a scalar, a tree like `x0`, or None. `fun` never sees a
            point outside.
        args: More arguments for `fun`.
        stochastic: Whether `fun` gives different values at one point. The answer is then an
            average.
        target: Stop after the batch in which a value is this good. Not with `stochastic`.
        executor: Evaluates each batch's points in parallel. The result does not depend on it.
        max_in_flight: Keep this many evaluations under way, usually one a worker, and do not wait
            for a batch's slowest point. The result then depends on the order in which they end.
        checkpoint: A file that keeps every evaluation. The same call again resumes from it.
        progress: Show a progress bar. By default, only in a terminal or a notebook.
        resume: The `Result` of an earlier call on this function. The run goes on with all that it
            had learnt, for `budget` more evaluations.
        known: `(points, values)` that were evaluated already, by anyone. `points` is a tree like
            `x0` whose leaves have a leading axis. They cost no budget, and can be the answer.
            A third item may hold the constraints' values, and with `from_aux` it must.
        callback: Called after each batch with the `Result` so far. Returning True stops the run.
        noisy: Another name for `stochastic`.
        constraints: A `liso_jax.Constraint`, or a list of them. They are evaluated with `fun`, and
            once more at the start, for their shapes. `fun` may raise where they are violated.
        integrality: Booleans like `x0`: true where the value must be whole.
        workers: Evaluate in this many new processes, in place of an `executor`. `fun` may be a
            lambda or a notebook's function. A worker that dies is replaced, and its evaluation
            counts as failed.
        timeout: The seconds after which an evaluation counts as failed. It is killed with its
            child processes, or on an `executor` abandoned. Alone, it implies `workers=1`.
        max_seconds: End after this time, compiling apart, with the status `OUT_OF_TIME`.
            Evaluations under way in other threads or processes are dropped, and not counted.
        has_aux: `fun` returns `(value, aux)`, where `aux` is any object. The result has that of
            its `x`, and a constraint with `from_aux=True` reads it.
        log_scale: True, or booleans like `x0`: search the logarithm of these positive numbers.
            `sigma` and `xtol` then measure the logarithm. All else stays in natural units.

    Returns:
        A `liso_jax.Result` that holds NumPy values.

    Raises:
        KeyboardInterrupt: On Ctrl-C. Its attribute `result` is the `Result` so far.
        concurrent.futures.BrokenExecutor: If the `executor` breaks. It has `result` too.

    Examples:
        >>> import jax, math
        >>> from liso_jax import host
        >>> space = {"rate": host.Real(1e-5, 1e-1, log=True), "depth": host.Integer(1, 10)}
        >>> loss = lambda p: (math.log10(p["rate"]) + 3) ** 2 + (p["depth"] - 3.4) ** 2
        >>> result = host.minimize(loss, space, key=jax.random.key(0), budget=500)
        >>> print(result.x["depth"], f"{result.x['rate']:.0e}")
        3 1e-03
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
    target: float | None = None,
    executor: Executor | None = None,
    max_in_flight: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    resume: Result | None = None,
    known: tuple[Any, ...] | None = None,
    callback: Callable[[Result], Any] | None = None,
    noisy: bool = False,
    constraints: Constraint | Sequence[Constraint] | None = None,
    integrality: PyTree = None,
    workers: int | None = None,
    timeout: float | None = None,
    max_seconds: float | None = None,
    has_aux: bool = False,
    log_scale: PyTree = None,
) -> Result:
    """Like `minimize`, for the greatest value. Every value reported has `fun`'s own sign."""
    return _optimize(-1, **locals())


def _optimize(
    sign: int,
    fun: Callable[..., Any],
    x0: PyTree,
    key: jax.Array,
    budget: int,
    method: Method | None,
    bounds: Any,
    args: tuple[Any, ...],
    stochastic: bool,
    target: float | None,
    executor: Executor | None,
    max_in_flight: int | None,
    checkpoint: Any,
    progress: bool | None,
    resume: Any,
    known: Any,
    callback: Callable[[Result], Any] | None,
    noisy: bool,
    constraints: Any,
    integrality: PyTree,
    workers: int | None,
    timeout: float | None,
    max_seconds: float | None,
    has_aux: bool,
    log_scale: PyTree,
    is_fit: bool = False,
) -> Result:
    limit = TimeLimit.of(max_seconds)
    evaluate = Evaluator(
        fun,
        args,
        executor,
        wait=checkpoint is not None,
        max_in_flight=max_in_flight,
        workers=workers,
        timeout=timeout,
        has_aux=has_aux,
    )
    stochastic = stochastic or noisy
    method, key, budget, target, *_ = check_arguments(
        method=method,
        key=key,
        budget=budget,
        sign=sign,
        stochastic=stochastic,
        target=target,
        callback=callback,
    )
    earlier = replace(resume, aux=None) if isinstance(resume, Result) else resume
    if not checks.is_concrete((x0, key, method, bounds, target, earlier)):
        raise TypeError(
            "The host driver cannot run under jit or vmap. For a JAX function, use "
            "liso_jax.minimize."
        )
    domain = make_domain(x0, method, bounds, stochastic, integrality, log_scale)
    fitting = Fitting(domain, evaluate, budget) if is_fit else None
    resume = fitting.resumed(resume) if fitting else resume
    listed = as_list(constraints, has_aux=evaluate.has_aux)
    crashes = constrain(domain, evaluate, listed, args)
    check_restrictions(method, domain.task)
    reader = evaluate.aux_levels
    levels_at = None if reader else evaluate.levels_at

    def task_for(shapes: Any) -> Task:
        if reader and shapes:
            reader.shapes = shapes
            set_limits(domain, listed, shapes)
        return domain.task

    task_for(reader and _shapes.from_earlier(listed, reader.shapes, resume, known))
    begins_with_probe = evaluate.lacks_shapes
    if begins_with_probe and budget < 2:
        raise ValueError("In a fit, or with a constraint from aux, budget must be at least 2.")
    past = past_of(resume, domain, method, sign, budget, levels_at)
    past = past._replace(num_failed=past.num_failed + crashes)
    records = read_known(known, domain, levels_at)
    # The method's state is left out: another release may have replayed the earlier call.
    given = {
        "resume": resume and (past.num_evals, float(resume.best_fun)),
        "known": _summary(records),
    }
    given |= _restrictions(domain.task)
    if reader:  # whose shapes may not be known yet
        given["constraints"] = [(each.lower, each.upper, each.from_aux) for each in listed]
    if levels_of(known, domain.task) is not None:
        given["known's constraint values"] = [record.levels for record in records]
    identify = functools.partial(identify_problem, domain, method, key, args, sign, **given)
    result = None
    try:
        with (
            evaluate.supervised(x0),
            open_journal(checkpoint, identify, task_for) as journal,
            contextlib.closing(ProgressBar(budget, sign, progress)) as bar,
        ):
            if evaluate.residuals and not evaluate.residuals.shapes:
                evaluate.residuals.shapes = journal.residual_shapes
            reserve = fitting.reserve if fitting else 0
            if evaluate.lacks_shapes:
                _shapes.probe(evaluate, domain, journal, sign, budget - reserve, limit)
            if begins_with_probe and len(journal.legs) == 1:
                journal.legs.append({})
            journal.check_fits(budget, reserve)
            if fitting:
                fitting.count_residuals()
                method, budget = fitting.widened(method), budget - reserve
            run = Run(evaluate, domain, method, key, budget, sign, target, journal, past, records)
            run.on_value, run.callback, run.limit = bar.update, callback, limit
            result = fitting.solve(run) if fitting else run.solve()
    except OSError as error:
        if result is not None:  # the last sync failed
            attach_result(error, result)
        raise
    return result


def constrain(domain: Domain, evaluate: Evaluator, constraints: list[Constraint], args: Any) -> int:
    """Gives the domain's task their limits, and the evaluator their functions.

    Returns how often they raised before they showed their shapes.
    """
    if not constraints:
        return 0
    shapes, crashes = shapes_near_start(constraints, domain, args, evaluate.catch)
    set_limits(domain, constraints, _shapes.guessed(constraints, shapes))
    evaluate.add_constraints(constraints, shapes)
    return crashes


def _summary(records: list[Record]) -> list[Any]:
    return [(record.x, record.value) for record in records]


def _restrictions(task: Task) -> dict[str, Any]:
    """Those that were asked for, for a checkpoint's identity."""
    limits, lattice = task.limits, task.lattice
    return {
        "constraints": limits and [limits.lower, limits.upper],
        "integrality": lattice and lattice.is_asked_for and [lattice.is_whole],
        "log_scale": task.log_scale and task.log_scale.words,
    }
