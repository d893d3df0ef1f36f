"""How values reach a method: those of its own batches, and those of points from elsewhere."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import replace, select
from liso_jax._math.quadratic import num_coefficients
from liso_jax._methods.hooks import Hooks
from liso_jax._methods.state import Draw, State
from liso_jax._problem.task import Task


def absorb(
    method: Hooks, state: State, draw: Draw, values: jax.Array, counts: bool = True
) -> State:
    """`tell` for a flat batch. A point has a value, or a row that `Task.parts_of` splits.

    Unless the batch `counts`, it costs no budget and moves no schedule on.
    """
    task = state._task
    values = jnp.where(draw.evaluated, values.astype(task.value_dtype).T, jnp.nan)
    if values.ndim == 2:
        values, levels, residuals = task.parts_of(values)
        draw = draw._replace(levels=levels, residuals=residuals)
    chex.assert_equal_shape([values, draw.log_q, draw.evaluated])
    tally = state._tally.record(draw.points, values, draw.evaluated)
    if not counts:
        tally = state._tally._replace(best_x=tally.best_x, best_fun=tally.best_fun)
    state = replace(state, _tally=tally, _search=method._update(state, draw, values, tally))
    if task.limits is None:
        return state
    best = method._verdict(state)
    return replace(state, _tally=tally._replace(best_x=best.point, best_fun=best.value))


def hands_of(task: Task, size: int, values: Any, xp: Any) -> tuple[Any, Any]:
    """The best of some points as batches of indices, and which of those are not padding.

    Twice as many as a quadratic has coefficients are enough for any model here. They are dealt like
    cards, since a batch of nearly equal values could not test a fit. The best comes last. A full
    set is dealt twice: the first round shows how far a fit can be trusted.
    """
    keys = [values]
    if task.limits is not None:
        keys = [values[:, 0], task.limits.excess(values[:, 1:]).max(1)]
    enough = 2 * num_coefficients(task.dim)
    order = xp.lexsort(keys)[: max(enough, size)]
    hands = -(-len(order) // size)
    places = np.arange(hands * size).reshape(size, hands).T[::-1]
    places = np.tile(places, (2 if len(order) == enough > size else 1, 1))
    is_real = places < len(order)
    return order[np.where(is_real, places, places[:, :1])], is_real


def adopt(
    method: Hooks, state: State, points: jax.Array, values: jax.Array, usable: jax.Array
) -> State:
    """Learns the best of some rows of points that the method did not draw. They cost no budget."""
    task = state._task
    if task.limits is None:
        usable &= values < jnp.inf
    values = jnp.where(usable, values.T, jnp.nan).T
    points = jnp.where(usable[:, None], points, task.x0)

    def play(state: State, hand: tuple[jax.Array, jax.Array]) -> tuple[State, None]:
        rows, is_real = hand[0], hand[1] & usable[hand[0]]
        told = adopt_batch(method, state, points[rows].T, values[rows], is_real)
        return select(is_real.any(), told, state), None

    return jax.lax.scan(play, state, hands_of(task, method._size(task), values, jnp))[0]


def adopt_batch(
    method: Hooks, state: State, points: jax.Array, values: jax.Array, evaluated: jax.Array
) -> State:
    task = state._task
    draw = Draw(points.astype(task.dtype), jnp.full(len(values), jnp.inf, task.dtype), evaluated)
    if not method._needs_notes(state):
        return absorb(method, state, draw, values, counts=False)
    best = state._tally.record(draw.points, values.astype(task.value_dtype), evaluated)
    return replace(state, _tally=state._tally._replace(best_x=best.best_x, best_fun=best.best_fun))
