"""Going on from a `Result`."""

from typing import Any

import jax
import jax.numpy as jnp

from liso_jax._driver.job import Past, signature
from liso_jax._driver.result import Result
from liso_jax._driver.search import Search
from liso_jax._methods.base import start
from liso_jax._methods.state import Tally
from liso_jax._problem.checks import is_concrete
from liso_jax._problem.layout import Layout
from liso_jax._problem.task import MAX_BUDGET


def past_of(result: Any, job: Search) -> Past:
    """What `job` takes over from `result`, once it is known to fit."""
    if not isinstance(result, Result) or result._learnt is None:
        raise TypeError(
            "resume must be None, or a Result from liso_jax.minimize or maximize (not from the "
            f"host driver); got {type(result).__name__}."
        )
    task, learnt = job.task, result._learnt
    if jnp.ndim(result.num_evals):
        raise ValueError("resume holds many runs. Resume them under jax.vmap, as they were made.")
    if learnt.source != (source := job.learnt(None).source):
        raise ValueError(f"resume comes from {learnt.source}, but this call is {source}.")
    if Layout.of(result.best_x) != Layout.of(task.layout.unravel(task.x0)):
        raise ValueError(
            f"resume is for another x0: its arrays are {signature(result.best_x)}, and those of "
            f"x0 are {signature(task.layout.like)}."
        )
    if signature(learnt.search) != signature(start.eval_shape(job.method, task)._search):
        raise ValueError(
            "resume holds a state that does not fit this call. Keep the method's settings, "
            "batch_size and fun's dtype, and with keep_samples the budget."
        )
    if is_concrete(result.num_evals) and int(result.num_evals) + task.budget >= MAX_BUDGET:
        raise ValueError(f"With resume, the evaluations in all must be at most {MAX_BUDGET:,}.")
    # New bounds may leave the best point outside, and then it must not be the answer.
    best_x = jnp.asarray(task.layout.ravel(jax.tree.leaves(result.best_x)))
    inside = task.clip(best_x)
    best_fun = jnp.where((inside == best_x).all(), job.sign * result.best_fun, jnp.inf)
    tally = Tally(result.num_evals, result.num_failed, inside, best_fun.astype(task.value_dtype))
    return Past(tally, learnt.search)
