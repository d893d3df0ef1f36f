"""`minimize` and `maximize` for Python functions."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from liso_jax._api.arguments import check_arguments
from liso_jax._jax.structs import PyTree, replace
from liso_jax._methods.base import Method, check_restrictions
from liso_jax._methods.gauss_newton.method import method_for
from liso_jax._phases.search import Search
from liso_jax._phases.standard_errors.phase import most_evaluations
from liso_jax._problem import checks
from liso_jax._problem.constraints import Constraint, as_list
from liso_jax._problem.criterion import Criterion
from liso_jax._problem.known import Known, are_usable, constraint_values_of, values_of
from liso_jax._problem.task import Task
from liso_jax._run.fit import Fit
from liso_jax._run.monitor import Monitor
from liso_jax._run.optimization import Optimization, log_remarks
from liso_jax._run.progress import Bar, Gauge
from liso_jax._run.result import Result
from liso_jax._store.journal import open_journal
from liso_jax.host import _records, _shapes
from liso_jax.host._constraints import shapes_near_start
from liso_jax.host._domain import Domain, Space, Tree, make_domain, set_limits
from liso_jax.host._evaluation import Evaluator
from liso_jax.host._identity import describe_shape, identify_problem
from liso_jax.host._optimization import HostOptimization
from liso_jax.host._runner import Runner
from liso_jax.host._stepper import on_processor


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
    constraints: Constraint | Sequence[Constraint] | None = None,
    integrality: PyTree = None,
    workers: int | None = None,
    timeout: float | None = None,
    max_seconds: float | None = None,
    has_aux: bool = False,
    log_scale: PyTree = None,
    fixed: PyTree = None,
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
        fixed: Booleans like `x0`: these entries stay as they are, and are not searched.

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
    target: float | None,
    executor: Executor | None,
    max_in_flight: int | None,
    checkpoint: Any,
    progress: bool | None,
    resume: Any,
    known: Any,
    callback: Callable[[Result], Any] | None,
    constraints: Any,
    workers: int | None,
    timeout: float | None,
    max_seconds: float | None,
    has_aux: bool,
    criterion: Criterion | None = None,
    **masks: PyTree,
) -> Any:
    """Checks a call, makes its plan, and hands that to the host's runner."""
    monitor = Monitor(callback, max_seconds)
    is_fit, is_open_ended = criterion is not None, criterion is not None and budget is None
    budget = 1 if is_open_ended else budget
    evaluate = Evaluator(
        fun,
        args,
        executor,
        wait=checkpoint is not None,
        max_in_flight=max_in_flight,
        workers=workers,
        timeout=timeout,
        has_aux=has_aux,
        criterion=criterion,
        sign=sign,
    )
    with on_processor():
        method, key, budget, target, *_ = check_arguments(
            method=method, key=key, budget=budget, sign=sign, stochastic=stochastic, target=target
        )
    if not checks.is_concrete((x0, key, method, bounds, target, getattr(resume, "_warm", None))):
        raise TypeError(
            "The host driver cannot run under jit or vmap. For a JAX function, use "
            "liso_jax.minimize."
        )
    domain = make_domain(x0, method, bounds, stochastic, **masks)
    if is_fit and isinstance(domain, Space):
        raise TypeError(
            "least_squares needs numbers as x0, and not a search space. Give a start, with "
            "bounds, log_scale and integrality."
        )
    if evaluate.residuals and isinstance(resume, Fit):
        evaluate.residuals.resume(resume)
    budget = most_evaluations(domain.task) if is_open_ended else budget
    listed = as_list(constraints, has_aux=evaluate.has_aux)
    crashes = constrain(domain, evaluate, listed, args)
    check_restrictions(method, domain.task)
    reader = evaluate.aux_levels

    def task_for(shapes: Any) -> Task:
        """With what is known by now of the constraints' shapes and the residuals' number."""
        if reader and shapes:
            reader.shapes = shapes
            set_limits(domain, listed, shapes)
        if fit := evaluate.residuals:
            count = fit.shapes.count if fit.shapes else 1
            domain.task = replace(domain.task, num_residuals=count, criterion=fit.criterion)
        return domain.task

    task_for(reader and _shapes.from_earlier(listed, reader.shapes, resume, known))
    if (begins_with_probe := evaluate.lacks_shapes) and budget < 2:
        raise ValueError("In a fit, or with a constraint from aux, budget must be at least 2.")
    plan = plan_for(domain, method, target, sign).resuming(resume, budget)
    plan = replace(plan, known=_known(known, domain, evaluate), is_open_ended=is_open_ended)
    plan = plan.within(budget, can_compare=reader is None)
    given = _given(plan, listed if reader else None, constraint_values_of(known, domain.task))
    identify = functools.partial(identify_problem, domain, method, key, args, sign, **given)
    results: list[Result] = []
    with (
        monitor.handing_over(lambda: next(iter(results), None)),  # the last sync may fail
        evaluate.supervised(x0),
        open_journal(checkpoint, identify, task_for, sign) as journal,
    ):
        runner, reserve = Runner(evaluate, domain, monitor, journal), budget - plan.most_samples
        if evaluate.residuals:
            evaluate.residuals.recall(journal)
        journal.check_fits(budget, reserve - plan.reserve)
        if evaluate.lacks_shapes:
            _shapes.probe(runner, plan.most_samples)
        else:
            runner.confirm_journal()
        if begins_with_probe and len(journal.legs) == 1:
            journal.legs.append({})
        task = task_for(None)
        method = method_for(method, task, not is_open_ended, evaluate.is_parallel)
        search = replace(plan.search, method=method, task=task)
        plan = replace(
            plan, search=search, residuals=evaluate.residuals and evaluate.residuals.shapes
        )
        runner.failed, monitor.bar = crashes, Bar(Gauge(budget, sign), progress)
        results.append(HostOptimization(plan, runner, key).solve())
    log_remarks(results[0])
    return results[0]


def plan_for(domain: Domain, method: Method, target: Any = None, sign: int = 1) -> Optimization:
    search = Search(method, domain.task, None if target is None else float(target))
    return Optimization(search, sign, describe_shape(domain), is_paid=True, is_on_host=True)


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


def _known(known: Any, domain: Domain, evaluate: Evaluator) -> Known | None:
    """The evaluations that lie in the domain."""
    if (values := values_of(known)) is None:
        return None
    task, points = domain.task, domain.encode_rows(known[0], len(values))
    constraints = constraint_values_of(known, task)
    if not (is_inside := are_usable(task, points, isinstance(domain, Tree))).any():
        return None
    if constraints is not None:
        constraints = constraints[is_inside].astype(float)
    elif evaluate.aux_levels:
        raise ValueError(
            "A constraint has from_aux=True, so each known point would cost a simulation. "
            "Give known=(points, values, constraint_values)."
        )
    elif task.limits:
        constraints = np.array([evaluate.levels_at(domain.decode(x)) for x in points[is_inside]])
    return Known(
        points[is_inside], evaluate.sign * values[is_inside], constraints, is_inside[is_inside]
    )


def _given(plan: Optimization, from_aux: Any, constraint_values: Any) -> dict[str, Any]:
    """For a checkpoint's identity. It leaves out the state, which another release may replay."""
    task, sign, records = plan.task, plan.sign, _records.from_known(plan.known)
    limits, whole, tally = task.limits, task.integrality, plan.earlier and plan.earlier.tally
    given: dict[str, Any] = {
        "resume": tally and (int(tally.num_evals), sign * float(tally.best_fun)),
        "known": [(record.x, sign * record.value) for record in records],
        "constraints": limits and [limits.lower, limits.upper],
        "integrality": whole and whole.is_asked_for and [whole.is_whole],
    }
    criterion = task.criterion
    given["loss"] = criterion.f_scale and (criterion.loss, criterion.f_scale)
    given["nan_policy"] = criterion.omits_nan
    if from_aux:  # whose shapes may not be known yet
        given["constraints"] = [(each.lower, each.upper, each.from_aux) for each in from_aux]
    if constraint_values is not None:
        given["known's constraint values"] = [record.constraints for record in records]
    return given
