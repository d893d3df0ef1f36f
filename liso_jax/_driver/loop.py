"""The one loop that runs every method."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._driver.evaluation import Evaluator
from liso_jax._methods.base import Method, absorb, start
from liso_jax._methods.state import State
from liso_jax._problem.task import Task
from liso_jax._pytrees.structs import PyTree

HISTORY_LENGTH = 64


def num_steps(method: Method, task: Task) -> int:
    """The batches in `task.budget`, of which the last may be cut short."""
    return -(-task.budget // method._size(task))


def log_checkpoints(steps: int, length: int = HISTORY_LENGTH) -> np.ndarray:
    """Step counts that end at `steps`: log-spaced, and all different if there are enough."""
    marks = np.geomspace(1, max(steps, 1), length).round()
    return np.minimum(np.maximum(marks, np.arange(1, length + 1)), steps).astype(np.int32)


def noise_key(key: jax.Array, step: Any) -> jax.Array:
    """The key for a stochastic objective. Batch `step` is drawn with `fold_in(key, step)`."""
    return jax.random.fold_in(jax.random.fold_in(key, step), 1)


def run(
    method: Method,
    task: Task,
    evaluator: Evaluator,
    key: jax.Array,
    checkpoints: np.ndarray,
    observe: Callable[[State, jax.Array], PyTree],
    should_stop: Callable[[State], jax.Array] | None = None,
) -> tuple[State, PyTree]:
    """Evaluates `task.budget` points, and never more.

    Args:
        method: Any method.
        task: The start, bounds and budget.
        evaluator: The objective.
        key: One typed key.
        checkpoints: Step counts that do not fall and end at `num_steps`.
        observe: Called with the state and the step count at each checkpoint.
        should_stop: Ends the run early once it is true of the state.

    Returns:
        The last state, and what `observe` returned, stacked.
    """
    size = method._size(task)
    whole_steps, leftover = divmod(task.budget, size)
    first = start(method, task)

    def state_of(carry: Any) -> State:
        # The task stays out of the carry, so that vmap does not copy it for each run.
        return State(task, *carry[1:])

    def step(carry: Any) -> Any:
        index, state = carry[0], state_of(carry)
        draw = method._draw(jax.random.fold_in(key, index), state)

        def evaluate(count: int) -> jax.Array:
            values = evaluator(task.layout, draw.points[:, :count], noise_key(key, index))
            return jnp.pad(values, (0, size - count))

        if leftover == 0 or whole_steps == 0:
            values = evaluate(leftover or size)
        else:
            values = jax.lax.cond(
                index < whole_steps, lambda: evaluate(size), lambda: evaluate(leftover)
            )
        if leftover:
            draw = draw._replace(evaluated=(index < whole_steps) | (jnp.arange(size) < leftover))
        state = absorb(method, state, draw, values)
        return index + 1, state._tally, state._search

    def advance(carry: Any, checkpoint: Any) -> tuple[Any, PyTree]:
        def keeps_going(carry: Any) -> jax.Array:
            due = carry[0] < checkpoint
            return due if should_stop is None else due & ~should_stop(state_of(carry))

        carry = jax.lax.while_loop(keeps_going, step, carry)
        return carry, observe(state_of(carry), checkpoint)

    carry = (jnp.zeros((), jnp.int32), first._tally, first._search)
    carry, observed = jax.lax.scan(advance, carry, checkpoints)
    return state_of(carry), observed
