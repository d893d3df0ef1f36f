"""`posterior` for Python functions."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax

from liso_jax._api.posterior import refuse
from liso_jax._jax.structs import PyTree
from liso_jax._methods.covariance_liso import CovarianceLiso
from liso_jax._phases.posterior.stage import Progress, Setting
from liso_jax._problem import checks
from liso_jax._run.inference import Inference
from liso_jax._run.monitor import Monitor
from liso_jax._run.posterior_result import Posterior
from liso_jax._run.progress import Bar, Gauge
from liso_jax._run.result import Status
from liso_jax._store.journal import open_journal
from liso_jax.host._domain import Tree, is_parameter
from liso_jax.host._evaluation import Evaluator
from liso_jax.host._identity import identify_problem
from liso_jax.host._runner import Runner
from liso_jax.host._stepper import on_processor


def posterior(
    log_density: Callable[..., Any],
    x0: PyTree,
    *,
    key: jax.Array,
    budget: int,
    bounds: Any = None,
    args: tuple[Any, ...] = (),
    sigma: PyTree = None,
    batch_size: int | None = None,
    log_scale: PyTree = None,
    fixed: PyTree = None,
    executor: Executor | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **refused: Any,
) -> Posterior:
    """`liso_jax.posterior` for any Python function, one call a point.

    Args:
        log_density: `log_density(x, *args)` returns a number, and need not be normalised. -inf
            marks a point outside the support. NaN, a masked value or an `Exception` marks a
            failure, which is no success where there is mass. If all raise, that error is raised.
        x0: The start: any pytree of floats, which `log_density` gets as NumPy values.
        key: A JAX random key.
        budget: The most evaluations to spend. About 2,000 a coordinate is a good start.
        bounds: `(lower, upper)`, each a scalar, a tree like `x0`, or None.
        args: More arguments for `log_density`.
        sigma: The scale of the search. Modes are looked for up to ten sigmas from `x0`.
        batch_size: The points evaluated at once. By default about a 48th of the budget.
        log_scale: True, or booleans like `x0`: work on the logarithm of these positive numbers.
            The density, the evidence and all results stay in natural units: add no Jacobian.
        fixed: Booleans like `x0`: these entries stay as they are.
        executor: Evaluates each batch's points in parallel. The result does not depend on it.
        workers: Evaluate in this many new processes, in place of an `executor`.
        timeout: The seconds after which an evaluation counts as failed.
        checkpoint: A file that keeps every evaluation. The same call again resumes from it.
        progress: Show a progress bar. By default, only in a terminal or a notebook.
        **refused: Any other keyword of `minimize` raises an error that says what to do instead.

    Returns:
        A `liso_jax.Posterior` that holds NumPy values. Check its `success`. After Ctrl-C,
        the one so far is the exception's `result`.
    """
    refuse(refused)
    options: Any = {"wait": checkpoint is not None, "workers": workers, "timeout": timeout}
    evaluate = Evaluator(log_density, args, executor, sign=-1, name="log_density", **options)
    if any(map(is_parameter, jax.tree.leaves(x0))):
        raise TypeError(
            "x0 holds a search space, which does not apply to a posterior. Give numbers, with "
            "bounds and log_scale, and put the prior in log_density."
        )
    with on_processor():
        if checks.is_transformed((x0, key, bounds, sigma)):
            raise TypeError(
                "The host driver cannot run under jit or vmap. For a JAX function, use "
                "liso_jax.posterior."
            )
        method, key = CovarianceLiso(sigma), checks.random_key(key)
        domain = Tree(x0, method.sigma, bounds, False, log_scale=log_scale, fixed=fixed)
        plan = Inference(Setting.of(domain.task, key, budget, batch_size))
    given = {"posterior's budget or batch_size": (int(budget), plan.setting.plan.width)}
    identify = functools.partial(identify_problem, domain, method, key, args, -1, **given)
    monitor, run, leg = Monitor(), plan.first(), None

    def result(ending: Status) -> Posterior:
        with on_processor(), jax.enable_x64(True):
            last = plan.phases()[0].start(run) if leg is None else leg.stepper.finish(run)
            found = jax.device_get(_result(plan, last, ending))
        return jax.tree.map(lambda leaf: leaf[()], found)

    with (
        evaluate.supervised(x0),
        open_journal(checkpoint, identify, lambda _: domain.task, -1) as journal,
    ):
        runner = Runner(evaluate, domain, monitor, journal)
        runner.confirm_journal()
        monitor.bar = Bar(Gauge(plan.setting.plan.num_evals, -1), progress)
        with monitor.handing_over(lambda: result(Status.STOPPED)):
            for phase in plan.phases():
                run = run if leg is None else leg.stepper.finish(run)
                leg = runner.open(phase, run, key)
                runner.see_through(leg, journal.any_leg(runner.count))
            return result(Status.BUDGET_SPENT)


@functools.partial(jax.jit, static_argnums=2)
def _result(plan: Inference, run: Progress, ending: Status) -> Posterior:
    return plan.result(run, ending)
