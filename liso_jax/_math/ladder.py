"""The temperature ladder: a running Laplace average whose alpha may change as samples arrive.

The estimate lies between the two rungs around the current alpha. Under a schedule the last rung is
the final alpha, so the final estimate is exact. The automatic ladder has rungs an octave apart, and
slides to stay around the alpha that the least values suggest. It reads the average where the
effective size meets its target, or lower down if that is more accurate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._math import bias, temperature, weights
from liso_jax._math import rungs as rung_sums
from liso_jax._math.linalg import computed_once
from liso_jax._math.reductions import kth_least
from liso_jax._math.rungs import Rungs
from liso_jax._math.temperature import Alpha
from liso_jax._problem.task import Task

_RUNGS = 4
# The automatic ladder has one more below, for `bias.least_error` alone. On a slope it would meet
# the target size by averaging the path so far, and hold the search back.
_SPARE_RUNGS = 1
_OCTAVES = np.arange(-_SPARE_RUNGS - _RUNGS, 0) - rung_sums.PIVOT
_LANES = 16


class Summary(NamedTuple):
    """The current Laplace average."""

    centre: jax.Array
    alpha: jax.Array
    ess: jax.Array
    mean_value: jax.Array


class Gauge(NamedTuple):
    """What the automatic temperature needs to know of the values so far."""

    # The least value of every 16th sample: order statistics without a sort.
    lane_minima: jax.Array
    num_usable: jax.Array


class Ladder(NamedTuple):
    summary: Summary
    alphas: jax.Array  # zeros until the automatic ladder has seen two different values
    rungs: Rungs
    best: jax.Array
    gauge: Gauge | None


def start(task: Task, alpha: Alpha, batch_size: int, budget: Any) -> Ladder:
    """An empty ladder for `budget` samples. Under a schedule that is a Python number."""
    dtype = task.value_dtype
    gauge = None
    if alpha is None:
        alphas = jnp.zeros(len(_OCTAVES), dtype)
        gauge = Gauge(jnp.full(_LANES, jnp.inf, dtype), jnp.zeros((), jnp.int32))
    else:
        counts = _rung_counts(budget, batch_size) if callable(alpha) else [1]
        alphas = jnp.stack([temperature.alpha_at(alpha, count, dtype) for count in counts])
    rungs = rung_sums.empty(len(alphas), task.x0, jnp.promote_types(dtype, task.dtype))
    return Ladder(no_summary(task), alphas, rungs, jnp.full((), jnp.inf, dtype), gauge)


def no_summary(task: Task) -> Summary:
    """The summary before any sample."""
    zero = jnp.zeros((), task.value_dtype)
    return Summary(task.x0, zero, zero, zero + jnp.inf)


def add(
    ladder: Ladder,
    task: Task,
    batch_size: int,
    budget: Any,
    points: jax.Array,
    values: jax.Array,
    log_q: jax.Array,
    counts: tuple[jax.Array, jax.Array],
) -> Ladder:
    """Adds the columns of `points`. `counts` are the evaluations before and after them."""
    values = jnp.where(jnp.isfinite(log_q), values, jnp.inf)
    best = jnp.minimum(ladder.best, weights.least(values))
    values = weights.usable(values, best)
    gaps = computed_once(values - jnp.where(jnp.isfinite(best), best, 0))
    drop = jnp.where(jnp.isfinite(ladder.best), ladder.best - best, 0)
    alphas, rungs, gauge = ladder.alphas, ladder.rungs, ladder.gauge
    if gauge is not None:
        gauge = _update_gauge(gauge, values, best, counts[0])
        target = temperature.target_size(gauge.num_usable.astype(gaps.dtype), task.dim)
        guess = _guess_alpha(gauge, best, gaps, drop, target, task.dim)
        alphas, rungs = _slide(alphas, rungs, guess, ladder.summary.centre)
    widths = None if gauge is None else task.widths
    rungs = rung_sums.add(rungs, alphas, drop, ladder.summary.centre, points, gaps, log_q, widths)

    if gauge is not None:
        place = _SPARE_RUNGS + temperature.crossing(rungs.effective_sizes[_SPARE_RUNGS:], target)
        place = bias.least_error(rungs, task.widths, place, target)
    elif len(alphas) == 1:
        place = jnp.zeros((), task.dtype)
    else:
        marks = _rung_counts(budget, batch_size)
        span = np.log(marks[-1] / marks[0]).item() or 1.0
        behind = jnp.log(marks[-1] / jnp.maximum(counts[1], 1).astype(task.dtype)) / span
        place = (len(alphas) - 1) * (1 - jnp.clip(behind, 0, 1))
    return Ladder(_summarise(alphas, rungs, best, place), alphas, rungs, best, gauge)


def lowered(
    alpha: jax.Array, task: Task, points: jax.Array, gaps: jax.Array, log_q: jax.Array
) -> jax.Array:
    """What the automatic ladder makes of `alpha`, for samples that are all at hand."""
    alphas, centre = _around(alpha), points[:, gaps.argmin()]
    rungs = rung_sums.empty(len(alphas), centre, jnp.promote_types(gaps.dtype, task.dtype))
    rungs = rung_sums.add(rungs, alphas, 0 * alpha, centre, points, gaps, log_q, task.widths)
    target = temperature.target_size(jnp.isfinite(gaps).sum().astype(gaps.dtype), task.dim)
    place = jnp.asarray(len(alphas) + rung_sums.PIVOT, gaps.dtype)
    return alphas[bias.least_error(rungs, task.widths, place, target).astype(int)]


def _around(pivot: jax.Array) -> jax.Array:
    return pivot * (2.0**_OCTAVES).astype(pivot.dtype)


def _rung_counts(budget: int, batch_size: int) -> list[int]:
    """The evaluation counts at which a schedule's rungs are exact."""
    last = max(budget, 1)
    return np.geomspace(min(batch_size, last), last, _RUNGS).round().astype(int).tolist()


def _update_gauge(gauge: Gauge, values: jax.Array, best: jax.Array, seen: jax.Array) -> Gauge:
    padded = jnp.pad(values, (0, -len(values) % _LANES), constant_values=jnp.inf)
    minima = padded.reshape(-1, _LANES).min(0)
    if len(values) < _LANES:
        minima = jnp.roll(minima, seen % _LANES)
    minima = jnp.minimum(weights.usable(gauge.lane_minima, best), minima)
    return Gauge(minima, gauge.num_usable + jnp.isfinite(values).sum(dtype=jnp.int32))


def _guess_alpha(
    gauge: Gauge, best: jax.Array, gaps: jax.Array, drop: jax.Array, target: jax.Array, dim: int
) -> jax.Array:
    """An alpha from the median lane, or 0 if the values give no scale."""
    minima = gauge.lane_minima
    filled = jnp.isfinite(minima).sum()
    rank = jnp.maximum(filled // 2, 2)
    gap = kth_least(minima, rank) - best
    # Some of the least values share a lane, so the median lane's rank among all values is higher.
    guess = temperature.first_guess(gap, 1.4 * rank.astype(gap.dtype), target, dim)
    from_ties = jnp.maximum(*map(temperature.guess_from_ties, (gaps, drop)))
    return jnp.where(gap > 0, guess, from_ties)


def _slide(
    alphas: jax.Array, rungs: Rungs, guess: jax.Array, centre: jax.Array
) -> tuple[jax.Array, Rungs]:
    """Moves the ladder by whole rungs until its pivot is within an octave of `guess`.

    A rung that comes in at either end starts empty, well before it is needed.
    """
    count, pivot = len(alphas), alphas[rung_sums.PIVOT]
    known, placed = (guess > 0) & jnp.isfinite(guess), pivot > 0
    shift = jnp.where(known & placed, jnp.trunc(jnp.log2(guess) - jnp.log2(pivot)), 0)
    # Until it is placed all values were equal, so every alpha gave the sums that the rungs hold.
    pivot = jnp.where(known & ~placed, guess, pivot * jnp.exp2(shift))
    source = jnp.arange(count) + shift.astype(jnp.int32)
    kept = (source >= 0) & (source < count)

    def move(old: jax.Array, new: jax.Array) -> jax.Array:
        return jnp.where(kept, old.at[source].get(mode="clip").T, new.T).T

    fresh = rung_sums.empty(count, centre, rungs.totals.value.dtype)
    return _around(pivot), jax.tree.map(move, rungs, fresh)


def _summarise(alphas: jax.Array, rungs: Rungs, best: jax.Array, place: jax.Array) -> Summary:
    share = jnp.maximum(1 - jnp.abs(jnp.arange(len(alphas), dtype=place.dtype) - place), 0)
    means = rungs.mean.value
    centre = means[-1] + (share[:, None].astype(means.dtype) * (means - means[-1])).sum(0)
    alpha, ess, gap = (
        (share * column).sum().astype(best.dtype)
        for column in (alphas, rungs.effective_sizes, rungs.mean_gaps)
    )
    return Summary(centre, alpha, ess, best + gap)
