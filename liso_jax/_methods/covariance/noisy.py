"""The engine for noisy objectives in few dimensions.

Points come in mirrored pairs. Half a pair's difference is slope plus noise, and its mean is
curvature plus noise. The width is held where curvature is a fixed share of the differences, so it
shrinks while the slope dominates them and stops where noise does. From there the steps die down
and the centres are averaged. Smoothing over a width w shifts a skewed minimum by a multiple of
w^2, so a few pairs follow a second, wider centre, and the two averages are extrapolated to w = 0.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._math import sampling, weights
from liso_jax._math.linalg import matmul
from liso_jax._methods.covariance.gaussian import Gaussian
from liso_jax._methods.state import Report
from liso_jax._problem.task import Task

_WIDE_VARIANCE = 6.0  # of the wide pairs, over the narrow ones
_CURVATURE_SHARE = 0.36  # of the typical half-difference, per coordinate, at _SHARE_COUNT
_SHARE_COUNT = 30_000
_SOFTNESS = 5.0  # 1 / alpha, in typical half-differences
_SETTLING = 10.0  # batches, per unit of the first gain
_SIZE_RATE = 0.15
_SHAPE_RATE = 1.5
_DECAY = 0.6
_FORGETTING = 0.5
_SHRINK_FADE = 2.0
_NARROWING = 0.25


class Search(NamedTuple):
    gaussian: Gaussian  # of the narrow pairs
    skew: jax.Array  # the wide centre less the narrow one
    average: jax.Array  # of the extrapolated centres
    usual_log_size: jax.Array  # averaged likewise
    path: jax.Array  # a fading sum of the steps, long while the centre is on its way somewhere
    age: jax.Array  # about how many batches the centre has stood still
    num_evals: jax.Array
    reach: jax.Array  # the widest any coordinate may be, over its starting width
    contrast: jax.Array  # the typical half-difference of a pair; 0 until one is seen


class Notes(NamedTuple):
    """What `update` must know about each point."""

    normals: jax.Array  # shared by a pair, whose first point is on the plus side
    is_wide: jax.Array
    is_first: jax.Array


class _Pairs(NamedTuple):
    """One batch, with values in units of the contrast."""

    z: jax.Array
    slopes: jax.Array
    heights: jax.Array
    narrow: jax.Array  # 1 for each narrow pair that counts
    wide: jax.Array


def default_size(task: Task) -> int:
    return 2 * (5 + task.dim // 8)


def start(method: Any, task: Task, mean: jax.Array) -> Search:
    zeros, zero = jnp.zeros_like(mean), jnp.zeros((), task.dtype)
    contrast = jnp.zeros((), task.value_dtype)
    gaussian = Gaussian.first(task, mean)
    return Search(gaussian, zeros, mean, _log_size(gaussian), zeros, zero, zero, zero + 1, contrast)


def draw(method: Any, task: Task, search: Search, key: jax.Array) -> tuple[Any, Any, Notes]:
    index = np.arange(method._size(task))
    pair, is_first = index // 2, index % 2 == 0
    is_wide = pair % 5 == 1
    normals = sampling.normal(key, (task.dim, pair[-1] + 1), task.dtype)[:, pair]
    stretch = jnp.where(is_wide, _WIDE_VARIANCE**0.5, 1).astype(task.dtype)
    points = search.gaussian.place(normals * jnp.where(is_first, stretch, -stretch))
    log_q = search.gaussian.log_density(normals) - task.dim * jnp.log(stretch)
    notes = Notes(normals, jnp.asarray(is_wide), jnp.asarray(is_first))
    return points + is_wide * search.skew[:, None], log_q, notes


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
    dim, gaussian = task.dim, search.gaussian
    count = search.num_evals + evaluated.sum().astype(task.dtype)
    num_pairs = method._size(task) // 2
    first_gain = num_pairs / (num_pairs + dim + 1)
    calm = (1 + search.age * first_gain / _SETTLING) ** -_DECAY
    gain = first_gain * calm
    pairs, contrast = _pair_up(values, evaluated, notes, search.contrast, 0.5 * calm)
    # The bias left after extrapolation is of order w^4, which sets this rate of narrowing.
    share = _CURVATURE_SHARE * jnp.minimum((_SHARE_COUNT / jnp.maximum(count, 1)) ** 0.2, 1)

    step, variance = _laplace_step(pairs, pairs.narrow, 1.0)
    wide_step, _ = _laplace_step(pairs, pairs.wide, _WIDE_VARIANCE**0.5)
    rate = jnp.minimum(gain, 0.3)
    path = (1 - rate) * search.path + weights.ratio(step, variance**0.5) * (
        rate * (2 - rate)
    ) ** 0.5
    drift = jnp.maximum((path * path).mean() - 1 - 3 * (2 / dim) ** 0.5, 0)
    curvature, change = _curvature(gaussian, pairs)
    has_failed = evaluated.any() & ~jnp.isfinite(values).any()
    shortfall = jnp.where(has_failed, -3, jnp.clip(1 - curvature / share, -3, 3))
    log_growth = _SIZE_RATE * calm * shortfall * jnp.minimum(1, 3 * first_gain)
    shape_rate = _SHAPE_RATE * calm * min(num_pairs / (dim + 2) ** 2, 1 / dim)
    moved = gaussian.reshaped(shape_rate * change, jnp.exp(log_growth))
    reach = search.reach * jnp.exp(rate * jnp.minimum(drift, 1))
    moved = _within(moved._replace(mean=gaussian.place(gain / share * step)), task, reach)

    log_size = _log_size(moved)
    narrowing = jnp.maximum(search.usual_log_size - log_size - _NARROWING, 0)
    age = search.age * jnp.exp(-rate * (drift + _SHRINK_FADE * narrowing)) + 1
    settled = jnp.clip(age * first_gain / _SETTLING - 1, 0, 1)
    wide_move = gain / share * pairs.wide.sum() / pairs.narrow.sum().clip(1) * wide_step
    skew = settled * (search.skew + matmul(gaussian.factor, 2 * wide_move))
    centre = moved.mean - skew / (_WIDE_VARIANCE - 1)
    newest = jnp.minimum((1 + _FORGETTING) / (age + _FORGETTING), 1)
    average = search.average + newest * (centre - search.average)
    usual_log_size = search.usual_log_size + newest * (log_size - search.usual_log_size)
    return Search(moved, skew, average, usual_log_size, path, age, count, reach, contrast)


def answer(search: Search) -> jax.Array:
    return search.average


def report(search: Search) -> Report:
    return Report(alpha=weights.ratio(jnp.ones_like(search.contrast), _SOFTNESS * search.contrast))


def _pair_up(
    values: jax.Array, evaluated: jax.Array, notes: Notes, contrast: jax.Array, rate: jax.Array
) -> tuple[_Pairs, jax.Array]:
    """The batch as pairs, and the contrast brought up to date."""
    dtype, ends = notes.normals.dtype, len(values) // 2 * 2
    plus, minus = slice(0, ends, 2), slice(1, ends, 2)
    best = weights.least(values)
    gaps = weights.usable(values, best) - jnp.where(jnp.isfinite(best), best, 0)
    finite = jnp.isfinite(gaps)
    # A failed point counts as a little worse than the worst.
    gaps = jnp.where(finite, gaps, jnp.where(finite, gaps, 0).max() + 2 * contrast)
    counts = evaluated[plus] & evaluated[minus] & notes.is_first[plus] & finite.any()
    narrow, wide = counts & ~notes.is_wide[plus], counts & notes.is_wide[plus]
    slopes, heights = (gaps[plus] - gaps[minus]) / 2, (gaps[plus] + gaps[minus]) / 2

    measured = narrow & finite[plus] & finite[minus]
    sizes = jnp.minimum(jnp.abs(slopes), jnp.where(contrast > 0, 5 * contrast, jnp.inf))
    seen = jnp.where(measured, sizes, 0).sum() / measured.sum().clip(1).astype(sizes.dtype)
    rate = jnp.where(contrast > 0, rate * measured.any(), 1).astype(seen.dtype)
    contrast += rate * (seen - contrast)
    slopes, heights = (
        jnp.where(counts & (contrast > 0), part / contrast, 0).clip(-1e12, 1e12).astype(dtype)
        for part in (slopes, heights)
    )
    pairs = _Pairs(
        notes.normals[:, plus], slopes, heights, narrow.astype(dtype), wide.astype(dtype)
    )
    return pairs, contrast


def _laplace_step(pairs: _Pairs, counts: jax.Array, width: float) -> tuple[jax.Array, jax.Array]:
    """The mean of the pairs' Laplace averages over alpha, and its variance per coordinate.

    Weights exp(-alpha f) put a pair's average at -tanh(alpha (f+ - f-) / 2) of its offset.
    """
    softness = _SOFTNESS * width
    pulls = -softness * jnp.tanh(pairs.slopes / softness) * counts / counts.sum().clip(1) / width
    return matmul(pairs.z, pulls), (pulls * pulls).sum()


def _curvature(gaussian: Gaussian, pairs: _Pairs) -> tuple[jax.Array, jax.Array]:
    """The mean whitened curvature, and the change of shape that would even it out."""
    counts, dim = pairs.narrow + pairs.wide, len(pairs.z)
    total = counts.sum().clip(1)
    variances = pairs.narrow + _WIDE_VARIANCE * pairs.wide
    lengths = (pairs.z * pairs.z).sum(0)

    def centred(column: jax.Array) -> jax.Array:
        return counts * (column - (counts * column).sum() / total)

    bowl, heights = centred(variances * lengths / 2), centred(pairs.heights)
    curvature = weights.ratio((bowl * heights).sum(), (bowl * bowl).sum())
    excess = heights - curvature * bowl
    excess = weights.ratio(excess, jnp.sqrt((excess * excess).sum() * total))
    directions = pairs.z * jnp.sqrt(dim / jnp.maximum(lengths, 1e-12))
    return curvature, gaussian.scatter(directions, -excess)


def _log_size(gaussian: Gaussian) -> jax.Array:
    return jnp.log(gaussian.scales).mean()


def _within(gaussian: Gaussian, task: Task, reach: jax.Array) -> Gaussian:
    """Keeps each width above the floats' resolution, and from running away where f is flat."""
    floor = 4 * jnp.finfo(task.dtype).eps * (jnp.abs(gaussian.mean) + 1e-4 * task.widths)
    widths = jnp.linalg.norm(gaussian.factor, axis=1)
    allowed = jnp.maximum(jnp.minimum(widths, reach * task.widths), floor)
    return gaussian._replace(factor=gaussian.factor * (allowed / widths)[:, None])
