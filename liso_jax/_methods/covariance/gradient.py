"""The engine for many noisy coordinates: a gradient step toward each batch's Laplace average.

The weights exp(-alpha f) are left without 1/q, which at this size would pick the farthest point.
Their average, less the mean, then estimates the natural gradient of log E[exp(-alpha f)]. Points
come in mirrored pairs, each coordinate has its own scale, and the answer is an average of the
recent means, which removes the noise that long steps leave.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from liso_jax._math import sampling, temperature, weights
from liso_jax._math.linalg import matmul
from liso_jax._methods.covariance import setbacks
from liso_jax._methods.covariance.pace import MEMORY, Pace
from liso_jax._methods.covariance.spread import Spread
from liso_jax._methods.state import Report
from liso_jax._problem.task import Task
from liso_jax._pytrees.structs import PyTree, select

_ESS_SHARE = 0.35
_AVERAGE_POWER = 16  # the mean of step t weighs t ** 16 in the answer
_MOST_STAKE, _MOST_IMPORTANCE = 30.0, 1.5  # of one batch, over the usual
_SETBACK_RATE, _SETBACK_SCALE = 0.5, 0.7  # factors, on going back to the best place so far
_MOMENTUM = 0.6
_BLIND_CHANGE = 0.2  # of log(scale), in a batch that tells nothing


class Search(NamedTuple):
    """No array is larger than the point itself, or the optimizer's state for it."""

    mean: jax.Array
    lag: jax.Array  # the answer less the mean: an offset stays accurate far from the origin
    num_evals: jax.Array
    spread: Spread
    pace: Pace
    motion: PyTree  # the velocity, or the state of the user's optimizer
    last: tuple[jax.Array, jax.Array]  # a whitened point and its value
    record: setbacks.Record
    stakes: jax.Array  # the mean gap of a batch; a running mean
    alpha: jax.Array
    ess: jax.Array


def default_size(task: Task) -> int:
    """Small, for many steps, but growing with the noise of a step and the length of the run."""
    wanted = max(16, math.sqrt(task.dim), math.sqrt(task.budget) / 4)
    return max(8 * int(min(wanted, task.budget / 8) / 8), 4)


def start(method: Any, task: Task, mean: jax.Array) -> Search:
    zeros, zero = jnp.zeros(task.dim, task.dtype), jnp.zeros((), task.dtype)
    nan = jnp.full((), jnp.nan, task.value_dtype)
    motion = zeros if method.optimizer is None else method.optimizer.init(_as_tree(task, mean))
    return Search(
        mean=mean,
        lag=zeros,
        num_evals=jnp.zeros((), jnp.int32),
        spread=Spread.first(task),
        pace=Pace.first(task),
        motion=motion,
        last=(zeros, nan),
        record=setbacks.first(mean, nan),
        stakes=jnp.zeros_like(nan),
        alpha=nan,
        ess=zero,
    )


def draw(
    method: Any, task: Task, search: Search, key: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    size, scales = method._size(task), search.spread.scales
    half = sampling.normal(key, (task.dim, -(-size // 2)), task.dtype)
    z = jnp.stack([half, -half], -1).reshape(task.dim, -1)[:, :size]
    log_q = -(z * z).sum(0) / 2 - jnp.log(math.sqrt(2 * math.pi) * scales).sum()
    return search.mean[:, None] + scales[:, None] * z, log_q, z


def update(
    method: Any,
    task: Task,
    search: Search,
    points: jax.Array,
    values: jax.Array,
    log_q: jax.Array,
    evaluated: jax.Array,
    z: jax.Array,
) -> Search:
    told = evaluated.sum(dtype=jnp.int32)
    search, last = search._replace(num_evals=search.num_evals + told), (z[:, 0], values[0])
    # A part of a batch has that part of a batch's effect.
    part = told.astype(task.dtype) / method._size(task)
    if len(values) == 1:  # a lone value is compared with the one before
        z, values = jnp.column_stack([z, search.last[0]]), jnp.append(values, search.last[1])
        evaluated = jnp.append(evaluated, search.num_evals > told)

    best = weights.least(values)
    gaps = weights.usable(values, best) - jnp.where(jnp.isfinite(best), best, 0)
    size = evaluated.sum().astype(task.dtype)
    w, alpha = _laplace_weights(gaps, _ESS_SHARE * size)
    pull = jnp.where(evaluated, w - weights.ratio(jnp.ones_like(size), size), 0) * part
    batches = jnp.maximum(search.num_evals.astype(task.dtype) / method._size(task), 1)
    fade = part / jnp.minimum(batches, MEMORY)
    stakes, importance = _weigh_batch(search.stakes, gaps, fade)
    direction = matmul(z, pull) * importance.astype(task.dtype)

    pace = search.pace.adapted(task, search.num_evals, direction, part)
    batches_left = task.budget / method._size(task) - batches
    if method.optimizer is not None:
        # Its steps do not follow the scales, so those neither race ahead nor close the run.
        pace = pace._replace(alignment=jnp.zeros_like(pace.alignment))
        batches_left += jnp.inf
    spread = search.spread.with_values(gaps, evaluated, fade)
    spread = spread.adapted(task, batches_left, pace.alignment, z, pull, part)
    rate = pace.warmed_rate(batches)
    step, motion = _step(method, task, search, search.spread.scales * direction, rate)
    mean = search.mean + step
    kept = 1 - part * (_AVERAGE_POWER + 1) / (_AVERAGE_POWER + batches)
    lag = jnp.maximum(kept, 0) * (search.lag - (mean - search.mean))
    ess = weights.effective_size(w)
    level = best + (w * gaps).sum(where=w > 0)
    record = setbacks.watch(search.record, answer(search), level, stakes)
    # Parts of a batch have other weights, so their values do not compare.
    record = select(part == 1, record, search.record)
    moved = Search(
        mean, lag, search.num_evals, spread, pace, motion, last, record, stakes, alpha, ess
    )
    if method.optimizer is None:
        moved = select(record.is_set_back, _gone_back(moved), moved)

    # Equal values show no way to go: look further out, or closer in if they all failed.
    change = jnp.exp(jnp.where(jnp.isfinite(best), part, -part) * _BLIND_CHANGE)
    blind = search._replace(spread=search.spread.times(change))
    differ = jnp.isfinite(best) & (evaluated & (gaps > 0)).any()
    new = select(differ, jax.tree.map(_cast_like, moved, search), blind)
    return new._replace(spread=new.spread.limited(task, new.mean), last=last)


def answer(search: Search) -> jax.Array:
    return search.mean + search.lag


def report(search: Search) -> Report:
    return Report(alpha=search.alpha, ess=search.ess)


def _gone_back(search: Search) -> Search:
    """At the best place so far, with shorter steps and narrower draws."""
    point, pace, spread = search.record.best_point, search.pace, search.spread
    return search._replace(
        mean=point,
        lag=jnp.zeros_like(point),
        motion=jnp.zeros_like(point),
        pace=pace._replace(top_rate=_SETBACK_RATE * pace.top_rate),
        spread=spread.times(_SETBACK_SCALE),
        record=setbacks.first(point, search.record.level),
    )


def _laplace_weights(gaps: jax.Array, target: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Weights that sum to 1, and the alpha at which their effective size is `target`."""
    ordered = jnp.sort(gaps)
    typical = jnp.where(jnp.isfinite(ordered) & (jnp.arange(len(gaps)) <= target + 1), ordered, 0)
    flat = jnp.zeros(len(gaps), target.dtype)
    return temperature.batch_weights(gaps, flat, typical.max(), target)


def _weigh_batch(usual: jax.Array, gaps: jax.Array, fade: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The running stakes, and how much this batch counts.

    Alpha is set anew in each batch, so without this many small gains would outvote a rare disaster.
    """
    finite = jnp.isfinite(gaps)
    stakes = weights.ratio(gaps.sum(where=finite), finite.sum().astype(gaps.dtype))
    stakes = jnp.where(usual > 0, jnp.minimum(stakes, _MOST_STAKE * usual), stakes)
    usual += fade * (stakes - usual)
    share = jnp.minimum(weights.ratio(stakes, usual), _MOST_IMPORTANCE)
    return usual, jnp.where(stakes > 0, share, 1)


def _step(
    method: Any, task: Task, search: Search, to_average: jax.Array, rate: jax.Array
) -> tuple[jax.Array, PyTree]:
    """How far the mean moves, and the next `motion`."""
    if method.optimizer is None:
        velocity = _MOMENTUM * search.motion + (1 - _MOMENTUM) * to_average
        return rate * velocity, velocity
    gradient, mean = _as_tree(task, -to_average), _as_tree(task, search.mean)
    updates, motion = method.optimizer.update(gradient, search.motion, mean)
    return task.layout.ravel(jax.tree.leaves(updates)), motion


def _as_tree(task: Task, flat: jax.Array) -> PyTree:
    """`flat` in the shape of `x0`, for optimizers that treat its leaves differently."""
    dtypes = (task.dtype,) * len(task.layout.dtypes)
    return dataclasses.replace(task.layout, dtypes=dtypes).unravel(flat)


def _cast_like(new: Any, old: Any) -> Any:
    return new if new.dtype == old.dtype else new.astype(old.dtype)
