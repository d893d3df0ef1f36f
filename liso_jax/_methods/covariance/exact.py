"""The engine for objectives without noise: adaptation, a quadratic model and restarts."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from liso_jax._math import sampling, weights
from liso_jax._methods.covariance import adaptation, guide, restarts, runs, selection
from liso_jax._methods.covariance.gaussian import Gaussian
from liso_jax._methods.covariance.restarts import Kind
from liso_jax._methods.state import Report
from liso_jax._problem.task import Task
from liso_jax._pytrees.structs import select


class Local(NamedTuple):
    """What a restart replaces."""

    gaussian: Gaussian
    paths: adaptation.Paths
    pool: adaptation.Pool
    guide: guide.Guide
    run: runs.Run


class Best(NamedTuple):
    """The best point of all runs, and how closely its run has pinned it down."""

    point: jax.Array
    value: jax.Array
    widths: jax.Array


class Search(NamedTuple):
    local: Local
    plan: restarts.Plan
    memory: guide.Memory | None
    best: Best
    alpha: jax.Array
    ess: jax.Array
    converged: jax.Array


class Notes(NamedTuple):
    """What `update` must know about each point."""

    normals: jax.Array
    is_candidate: jax.Array
    run_number: jax.Array


def default_size(task: Task) -> int:
    """CMA-ES's population, or less where the model learns from every batch."""
    if task.dim > guide.MODEL_LIMIT:
        return 4 + int(3 * math.log(task.dim))
    return max(3 + int(2 * math.log(task.dim)), 5)


def start(method: Any, task: Task, mean: jax.Array) -> Search:
    worst, zero = jnp.full((), jnp.inf, task.value_dtype), jnp.zeros((), task.value_dtype)
    return Search(
        local=_new_local(Gaussian.first(task, mean), worst, try_start=True),
        plan=restarts.first_plan(task, mean, method._size(task)),
        memory=guide.empty_memory(task) if task.dim <= guide.MODEL_LIMIT else None,
        best=Best(mean, worst, jnp.zeros_like(mean)),
        alpha=zero,
        ess=zero,
        converged=jnp.array(False),
    )


def draw(method: Any, task: Task, search: Search, key: jax.Array) -> tuple[Any, Any, Notes]:
    size, local = method._size(task), search.local
    z = sampling.orthogonal_normal(key, (task.dim, size), task.dtype)
    is_candidate = (jnp.arange(size) == 0) & local.guide.has_candidate
    points = jnp.where(is_candidate, local.guide.candidate[:, None], local.gaussian.place(z))
    is_sweep, shares = search.plan.is_a(Kind.SWEEP), sampling.uniform(key, (3, size), task.dtype, 1)
    points = jnp.where(is_sweep, restarts.sweep_points(task, search.best.point, shares), points)
    log_q = jnp.where(is_candidate | is_sweep, jnp.inf, local.gaussian.log_density(z))
    return points, log_q, Notes(z, is_candidate, jnp.full(size, search.plan.number))


def update(
    method: Any,
    task: Task,
    search: Search,
    points: jax.Array,
    values: jax.Array,
    log_q: jax.Array,
    evaluated: jax.Array,
    notes: Notes,
) -> Search:
    size, plan = method._size(task), restarts.spend(search.plan)
    values = jnp.where(jnp.isfinite(values), values, jnp.inf)
    winner = jnp.argmin(values)
    found = search.best._replace(point=points[:, winner], value=values[winner])
    best = select(found.value < search.best.value, found, search.best)

    # A batch that an earlier run drew can hold the best point, but must not steer this run.
    current = evaluated & (notes.run_number == plan.number)
    values = jnp.where(current, values, jnp.inf)
    z = adaptation.whiten_batch(search.local.gaussian, points)
    chosen = selection.select(values, z, current & ~notes.is_candidate, size)
    memory = None if search.memory is None else guide.remember(search.memory, points, values)
    verdict = guide.judge(search.local.run.best, points, values, notes.is_candidate)
    local = search.local
    width = (local.gaussian.widths / task.widths).max()
    defies_model = local.guide.is_lost & (memory is not None)
    local = local._replace(
        run=runs.watch(local.run, plan, chosen, values.min(), width, defies_model)
    )
    local = _learn(local, plan, memory, z, chosen, verdict, size)
    local = select(current.any(), local, search.local)

    holds_best = (local.run.best <= best.value) & ~plan.is_a(Kind.SWEEP)
    best = best._replace(widths=jnp.where(holds_best, local.gaussian.widths, best.widths))
    converged = search.converged | _meets_tolerance(method, task, local, plan, chosen)

    def restart() -> tuple[Local, restarts.Plan]:
        gained, strayed = local.run.has_gained, runs.has_strayed(local.run, chosen)
        next_plan = restarts.next_plan(plan, gained, strayed, local.gaussian.mean)
        gaussian = restarts.opening(next_plan, task, best.point, notes.normals)
        return _new_local(gaussian, best.value, try_start=False), next_plan

    is_over = runs.is_over(local.run, plan, task, local.gaussian, size)
    local, plan = jax.lax.cond(is_over, restart, lambda: (local, plan))
    if memory is not None:
        memory = memory._replace(values=jnp.where(is_over, jnp.inf, memory.values))
    ess = weights.effective_size(chosen.pull).astype(values.dtype)
    return Search(local, plan, memory, best, chosen.alpha, ess, converged)


def answer(search: Search) -> jax.Array:
    return search.best.point


def report(search: Search) -> Report:
    return Report(alpha=search.alpha, ess=search.ess, converged=search.converged)


def _new_local(gaussian: Gaussian, rival: jax.Array, try_start: bool) -> Local:
    return Local(
        gaussian,
        adaptation.no_paths(gaussian),
        adaptation.empty_pool(gaussian),
        guide.first_guide(gaussian.mean, try_start),
        runs.new_run(rival),
    )


def _learn(
    local: Local,
    plan: restarts.Plan,
    memory: guide.Memory | None,
    z: jax.Array,
    chosen: selection.Selection,
    verdict: guide.Verdict,
    size: int,
) -> Local:
    """Pools a batch, and moves the distribution once the pool is full."""
    rates = adaptation.rates(local.gaussian, size, plan.pooled)
    pool = adaptation.pool_batch(local.pool, local.gaussian, rates, z, chosen)
    is_due = (pool.batches >= plan.pooled) & ~plan.is_a(Kind.SWEEP)
    gaussian, paths = adaptation.adapt(local.gaussian, local.paths, pool, rates)
    gaussian, paths, pool = select(
        is_due,
        (gaussian, paths, adaptation.empty_pool(gaussian)),
        (local.gaussian, local.paths, pool),
    )
    advice = guide.after_batch(local.guide, verdict, is_due)
    if memory is not None:
        gaussian, advice, move = jax.lax.cond(
            is_due & (advice.rest < 0),
            lambda: guide.steer(gaussian, advice, memory, verdict, size),
            lambda: (gaussian, advice, jnp.zeros_like(gaussian.mean)),
        )
        paths = adaptation.with_move(paths, move)
    return Local(gaussian, paths, pool, advice, local.run)


def _meets_tolerance(
    method: Any, task: Task, local: Local, plan: restarts.Plan, chosen: selection.Selection
) -> Any:
    if method.xtol is None and method.ftol is None:
        return False
    run = local.run
    met = runs.has_settled(run, task, local.gaussian)
    if method.xtol is not None:
        met |= local.gaussian.widths.max() <= method.xtol
    if method.ftol is not None:
        met |= chosen.best + chosen.spread - run.best <= method.ftol
    holds_best = jnp.isfinite(run.best) & (run.best <= run.rival) & ~runs.has_strayed(run, chosen)
    return met & holds_best & ~plan.is_a(Kind.SWEEP)
