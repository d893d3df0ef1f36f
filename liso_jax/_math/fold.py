"""A smooth map of all space onto a box, so that a search inside bounds can ignore them.

It is the identity well inside the box, a parabola that touches each bound, and mirrored beyond
(the idea of pycma's box transformation). An optimum on a bound becomes an ordinary smooth minimum.
"""

import jax
import jax.numpy as jnp

from liso_jax._math import weights
from liso_jax._problem.task import Task


def _edges(task: Task) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The bounds, and how far beyond each one the point that maps onto it lies."""
    assert task.box is not None
    lower, upper = task.box
    if task.integrality is not None:  # rounding keeps those inside
        lower = jnp.where(task.integrality.is_whole, -jnp.inf, lower)
        upper = jnp.where(task.integrality.is_whole, jnp.inf, upper)
    return lower, upper, jnp.minimum(upper / 20 - lower / 20, task.near_widths / 5)


def fold(task: Task, points: jax.Array) -> jax.Array:
    """Maps a point, or the columns of a (dim, n) array, into the bounds and onto whole numbers."""
    if task.integrality is not None:
        points = task.integrality.nearest(points.T).T
    if task.box is None:
        return points
    lower, upper, margin = _edges(task)
    low, high, y = lower - margin, upper + margin, points.T
    period = 2 * (high - low)
    laps = jnp.floor(weights.ratio(y - low, period) + 0.25)
    y = jnp.where(jnp.isfinite(period) & (laps != 0), y - laps * period, y)
    y = jnp.where(y < low, 2 * low - y, jnp.where(y > high, 2 * high - y, y))
    x = jnp.where(y < lower + margin, lower + _parabola(y - low, margin), y)
    x = jnp.where(y > upper - margin, upper - _parabola(high - y, margin), x)
    return task.clip(x.T)


def unfold(task: Task, x: jax.Array) -> jax.Array:
    """The nearest point that `fold` maps to `x`."""
    if task.box is None:
        return x
    lower, upper, margin = _edges(task)
    root = 2 * jnp.sqrt(margin)
    y = jnp.where(x < lower + margin, lower - margin + root * jnp.sqrt(x - lower), x)
    return jnp.where(x > upper - margin, upper + margin - root * jnp.sqrt(upper - x), y)


def unfolded_box(task: Task) -> tuple[jax.Array, jax.Array]:
    """The box that `fold` maps onto the bounds, one to one."""
    lower, upper, margin = _edges(task)
    return lower - margin, upper + margin


def snap(task: Task, x: jax.Array, widths: jax.Array) -> jax.Array:
    """Puts onto a bound each coordinate that a search of these widths cannot tell from it."""
    if task.box is None:
        return x
    lower, upper, margin = _edges(task)
    reach = jnp.minimum(_parabola(4 * widths, margin), margin * jnp.finfo(x.dtype).eps ** 0.5)
    return jnp.where(x - lower <= reach, lower, jnp.where(upper - x <= reach, upper, x))


def _parabola(distance: jax.Array, margin: jax.Array) -> jax.Array:
    return distance * weights.ratio(distance, 4 * margin)
