"""How values reach a method: those of its own batches, and those of points from elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import replace, select
from liso_jax._math.quadratic import num_coefficients
from liso_jax._methods.hooks import Hooks
from liso_jax._methods.state import Clock, Draw, Evaluations, State
from liso_jax._problem.checks import namespace
from liso_jax._problem.known import Known
from liso_jax._problem.task import Task


def tell(
    method: Hooks, state: State, draw: Draw, found: Evaluations, clock: Clock, counts: bool = True
) -> State:
    """Learns from a flat batch. Unless it `counts`, it costs no budget and moves no schedule on."""
    task, is_evaluated = state._task, jnp.asarray(found.is_evaluated)

    def as_told(numbers: jax.Array) -> jax.Array:
        return jnp.where(is_evaluated, numbers.astype(task.value_dtype), jnp.nan)

    found = Evaluations(*jax.tree.map(as_told, found[:3]))._replace(is_evaluated=is_evaluated)
    tally = state._tally.ranking(draw.points, found)
    if counts:
        tally = tally.counting(found)
        clock = clock.after(tally.num_evals - state._tally.num_evals)
    state = replace(state, _tally=tally, _search=method._update(state, draw, found, tally, clock))
    if task.limits is None:
        return state
    best = method._best_feasible(state)
    return replace(state, _tally=tally._replace(best_x=best.point, best_fun=best.value))


def inject(method: Hooks, state: State, known: Known, clock: Clock) -> State:
    """Learns the best of some points that the method did not draw. They cost no budget."""

    def play(state: State, hand: Known) -> tuple[State, None]:
        return select(hand.is_usable.any(), inject_batch(method, state, hand, clock), state), None

    return jax.lax.scan(play, state, hands_of(state._task, method._size(state._task), known))[0]


def inject_batch(method: Hooks, state: State, hand: Known, clock: Clock) -> State:
    task = state._task
    draw = Draw(hand.points.T.astype(task.dtype), jnp.full(len(hand.values), jnp.inf, task.dtype))
    found = Evaluations.of(hand.values.astype(task.value_dtype), hand.constraints, hand.is_usable)
    if method._needs_notes(state):
        return replace(state, _tally=state._tally.ranking(draw.points, found))
    return tell(method, state, draw, found, clock, counts=False)


def hands_of(task: Task, size: int, known: Known) -> Known:
    """The best of some points as batches, along a new first axis.

    Twice as many as a quadratic has coefficients are enough for any model here. They are dealt like
    cards, since a batch of nearly equal values could not test a fit. The best comes last. A full
    set is dealt twice: the first round shows how far a fit can be trusted.
    """
    xp = namespace((task, known))
    points, values, constraints, is_usable = jax.tree.map(xp.asarray, known)
    if task.limits is None:
        is_usable = is_usable & (values < np.inf)
    keys = [xp.where(is_usable, values, np.nan)]
    if task.limits is not None:
        keys.append(xp.where(is_usable, task.limits.excess(constraints).max(1), np.inf))
    enough = 2 * num_coefficients(task.dim)
    order = xp.lexsort(keys)[: max(enough, size)]
    hands = -(-len(order) // size)
    places = np.arange(hands * size).reshape(size, hands).T[::-1]
    places = np.tile(places, (2 if len(order) == enough > size else 1, 1))
    is_real = places < len(order)
    rows = order[np.where(is_real, places, places[:, :1])]
    points = xp.where(is_usable[:, None], points, task.x0)
    dealt = jax.tree.map(lambda column: column[rows], Known(points, values, constraints, is_usable))
    return dealt._replace(is_usable=dealt.is_usable & is_real)
