"""The paper's form of the running average: keep every sample and weigh them all again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from liso_jax._math import temperature, weights
from liso_jax._math.average import weigh
from liso_jax._math.ladder import Summary, lowered, no_summary
from liso_jax._math.linalg import matmul
from liso_jax._math.temperature import Alpha
from liso_jax._problem.checks import require_memory
from liso_jax._problem.task import Task


class Archive(NamedTuple):
    summary: Summary
    points: jax.Array  # (dim, capacity)
    values: jax.Array
    log_q: jax.Array


def start(task: Task, batch_size: int, budget: int) -> Archive:
    """An empty archive with room for the budget, rounded up to whole batches."""
    capacity = max(-(-budget // batch_size), 1) * batch_size
    mend = "Lower the budget, or leave keep_samples off."
    require_memory("With keep_samples, an archive", (task.dim, capacity), task.dtype, mend)
    return Archive(
        no_summary(task),
        jnp.zeros((task.dim, capacity), task.dtype),
        jnp.full(capacity, jnp.inf, task.value_dtype),
        jnp.zeros(capacity, task.dtype),
    )


def add(
    archive: Archive,
    task: Task,
    alpha: Alpha,
    points: jax.Array,
    values: jax.Array,
    log_q: jax.Array,
    counts: tuple[jax.Array, jax.Array],
) -> Archive:
    """Adds the columns of `points`. Past the capacity, they replace the oldest samples."""
    slots = (counts[0] + jnp.arange(len(values))) % len(archive.values)
    points = archive.points.at[:, slots].set(points)
    values = archive.values.at[slots].set(values)
    log_q = archive.log_q.at[slots].set(log_q)
    if alpha is None:
        gaps = weights.gaps_of(values, log_q)
        highest = temperature.automatic_alpha(gaps, log_q, task.dim)
        alpha = lowered(highest, task, points, gaps, log_q)
    w, chosen = weigh(values, log_q, alpha, counts[1], len(points))
    centre = archive.summary.centre
    summary = Summary(
        centre=centre + matmul(points - centre[:, None], w),
        alpha=chosen,
        ess=weights.effective_size(w).astype(values.dtype),
        mean_value=(w * jnp.where(w > 0, values, 0)).sum().astype(values.dtype),
    )
    return Archive(summary, points, values, log_q)
