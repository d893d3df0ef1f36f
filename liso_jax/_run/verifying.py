"""Checking a given value against the function, before it can end a run or be its answer."""

import logging
from typing import Any

import jax
import jax.numpy as jnp

from liso_jax._jax.repeating import in_any_run
from liso_jax._jax.structs import replace
from liso_jax._problem.checks import is_concrete
from liso_jax._problem.known import MOST_WRONG
from liso_jax._run import sharding
from liso_jax._run.compiling import compiled
from liso_jax._run.outcome import SAME_VALUE
from liso_jax._run.result import WRONG_KNOWN
from liso_jax._run.search import Search, for_any_budget


def with_known_verified(job: Search) -> tuple[Search, Any]:
    """`job` with its best known value put right, and whether that was wrong."""
    if job.known is None or job.task.stochastic or (job.function.calls_host and job.target is None):
        return job, None
    known, was_wrong = compiled(
        _verified, job.mesh, sharding.place(job.mesh, for_any_budget(job))
    )()
    if is_concrete(was_wrong):
        if not was_wrong:
            return job, was_wrong
        logging.getLogger("liso_jax").warning(WRONG_KNOWN)
    return replace(job, known=known), was_wrong


def value_at(job: Search, point: jax.Array, claim: jax.Array, is_due: Any = True) -> jax.Array:
    """The value, as minimized, at a point where it is said to be `claim`.

    Each call of a function that calls the host is paid for and seen. So there the claim is believed
    unless it would end the run, which leaves the whole budget to pay for the call.
    """
    if job.task.stochastic or (job.function.calls_host and job.target is None):
        return claim
    if job.function.calls_host:
        is_due &= claim <= job.target

    def look() -> jax.Array:
        return jnp.where(is_due, outcome_at(job, point).ravel()[0], claim)

    return jax.lax.cond(in_any_run(jnp.asarray(is_due)), look, lambda: claim)


def outcome_at(job: Search, point: jax.Array) -> jax.Array:
    return job.function(job.task.unravel(point), job.key)


def agree(value: jax.Array, claim: jax.Array, allowance: Any = 0) -> jax.Array:
    return jnp.isclose(value, claim, SAME_VALUE, allowance, equal_nan=True)


def _verified(job: Search) -> tuple[tuple[jax.Array, ...], jax.Array]:
    task = job.task
    points, values, usable = map(jnp.asarray, job.known)
    inside, rivals = jnp.where(usable[:, None], points, task.x0), usable & ~jnp.isnan(values)
    if task.limits is not None:
        excess = task.limits.excess(job.levels_of_known(inside)).max(1)
        rivals &= excess <= jnp.where(rivals, excess, jnp.inf).min()

    def verify_best(carry: Any, _: None) -> tuple[Any, jax.Array]:
        values, is_verified = carry
        ranked = jnp.where(rivals & ~jnp.isnan(values), values, jnp.inf)
        row, claim = ranked.argmin(), ranked.min()
        value = value_at(job, inside[row], claim, (claim < jnp.inf) & ~is_verified[row])
        is_wrong = ~agree(value, claim)
        values = values.at[row].set(jnp.where(is_wrong, value, values[row]))
        return (values, is_verified.at[row].set(True)), is_wrong

    first = job.sign * values.astype(task.value_dtype), jnp.zeros_like(usable)
    (values, is_verified), are_wrong = jax.lax.scan(verify_best, first, length=MOST_WRONG)
    return (points, job.sign * values, usable & (is_verified | ~are_wrong.all())), are_wrong.any()
