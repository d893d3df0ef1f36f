"""Going on from a `Result`."""

from typing import Any

import jax
import jax.numpy as jnp

from liso_jax._api.arguments import check_resume
from liso_jax._jax.structs import replace, select
from liso_jax._methods.base import start
from liso_jax._methods.state import State, Tally, reopened
from liso_jax._problem.known import are_inside
from liso_jax._problem.layout import Layout
from liso_jax._problem.task import Task
from liso_jax._run import sharding
from liso_jax._run.compiling import compiled
from liso_jax._run.job import Past, signature
from liso_jax._run.result import Learnt
from liso_jax._run.search import Search, for_any_budget
from liso_jax._run.terms import Terms
from liso_jax._run.verifying import agree, outcome_at, value_at


def past_of(result: Any, job: Search) -> Past:
    """What `job` takes over from `result`, once it is known to fit."""
    task = job.task
    check_resume(result, job.source, task.budget + 1)
    if Layout.of(result.best_x) != Layout.of(task.unravel(task.x0)):
        raise ValueError(
            f"resume is for another x0: its arrays are {signature(result.best_x)}, and those of "
            f"x0 are {signature(task.layout.like)}."
        )
    if signature(result._learnt.search) != signature(start.eval_shape(job.method, task)._search):
        raise ValueError(
            "resume holds a state that does not fit this call. Keep the method's settings, "
            "batch_size and fun's dtype, and with keep_samples the budget."
        )
    x, best_x = task.ravel(result.x), task.ravel(result.best_x)
    tally = Tally(result.num_evals, result.num_failed, best_x, result.best_fun)
    job, *earlier = sharding.place(job.mesh, (job, result._learnt, tally, x, result.fun))
    return compiled(_taken_over, job.mesh, for_any_budget(job))(*earlier)


def _taken_over(job: Search, learnt: Learnt, tally: Tally, x: jax.Array, fun: jax.Array) -> Past:
    """On another problem, the method starts again from the old answer `x`. The counts go on."""
    method, task, terms = job.method, job.task, Terms.of(job.method, job.task, jnp)
    claim, best_fun = (job.sign * each.astype(task.value_dtype) for each in (fun, tally.best_fun))
    point = _nearest(task, x)
    is_inside, has_best_inside = are_inside(task, jnp.stack([x, tally.best_x]))
    value = value_at(job, point, jnp.where(is_inside, claim, jnp.inf))
    is_same = terms.has_region_of(learnt.terms) & is_inside & agree(value, claim)
    if task.limits is None:
        keeps_best = is_inside & agree(value, claim) & has_best_inside
    else:
        verdict = method._verdict(State(task, tally, learnt.search))
        # Levels from aux take a call of the function, which may be noisy or be paid for.
        if not (job.reads_aux and (task.stochastic or job.function.calls_host)):
            levels = task.parts_of(outcome_at(job, point))[1]
            is_same &= agree(levels, verdict.levels, verdict.allowance).all()
        keeps_best = is_same
    counts = not task.stochastic and task.limits is None and value < jnp.inf
    new_best = point, jnp.where(counts, value, jnp.inf)
    best_x, best_fun = select(keeps_best, (tally.best_x, best_fun), new_best)
    search = select(terms.has_tolerances_of(learnt.terms), learnt.search, reopened(learnt.search))
    search = select(is_same, search, start(method, replace(task, x0=point))._search)
    return Past(tally._replace(best_x=best_x, best_fun=best_fun), search)


def _nearest(task: Task, point: jax.Array) -> jax.Array:
    """Inside the bounds, and whole where it must be."""
    return task.clip(point if task.lattice is None else task.lattice.nearest(point))
