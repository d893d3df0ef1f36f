"""The one loop that runs every method. Its step appears once in the compiled program."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from liso_jax._jax import repeating
from liso_jax._jax.structs import PyTree, replace, select
from liso_jax._methods.absorbing import absorb
from liso_jax._methods.base import Method, require_room
from liso_jax._methods.state import Draw, State, Tally
from liso_jax._problem.task import MAX_BUDGET, Task

HISTORY_LENGTH = 64
_LONGEST_BLOCK = 16  # a target is often met in some tens of wide batches, whatever the budget


def num_steps(method: Method, task: Task) -> int:
    """The batches in the budget, of which the last may be cut short."""
    return -(-task.most_evals // method._size(task))


def log_checkpoints(steps: int, length: int = HISTORY_LENGTH) -> np.ndarray:
    """Step counts that end at `steps`: log-spaced, and all different if there are enough."""
    marks = np.geomspace(1, max(steps, 1), length).round()
    return np.minimum(np.maximum(marks, np.arange(1, length + 1)), steps).astype(np.int32)


def even_checkpoints(steps: int, intervals: int) -> np.ndarray:
    """Different step counts, evenly spaced from 0 to `steps`."""
    return np.unique(np.linspace(0, steps, intervals + 1).round().astype(np.int32))


def block_length(steps: int) -> int:
    """The steps between two questions to the host, in a run on an accelerator that may stop.

    A question costs about half a step, and half of the last block is idle: the sum is least at the
    root of `steps`. Of the lengths near that, this one overshoots `steps` least.
    """
    most = max(min(math.isqrt(steps), _LONGEST_BLOCK), 1)
    return min(range(most, most // 2, -1), key=lambda length: -steps % length)


def noise_key(key: jax.Array, step: Any) -> jax.Array:
    """The key for a stochastic objective. Batch `step` is drawn with `fold_in(key, step)`."""
    return jax.random.fold_in(jax.random.fold_in(key, step), 1)


class Carry(NamedTuple):
    """All that changes in a run. The task stays out, so that vmap does not copy it for each."""

    first: jax.Array  # the evaluations before this run. Keys count on from it, so none recurs
    step: jax.Array  # shared by the runs of a vmap, even those that have stopped
    tally: Tally
    search: PyTree
    extra: PyTree  # what `evaluate` keeps from batch to batch
    rows: PyTree  # what `observe` returned, one row a checkpoint
    row: jax.Array  # the latest: that of the first checkpoint at or after `step`


@dataclasses.dataclass(frozen=True)
class Loop:
    """Spends `task.budget` evaluations, a batch at a time.

    Attributes:
        method: Any method.
        task: The start, bounds and budget.
        key: One typed key.
        evaluate: `evaluate(draw, key, extra)` returns a value a point, and the next `extra`.
        checkpoints: Step counts that do not fall and end at `num_steps`.
        observe: `observe(state, extra)` is kept at each checkpoint. It runs at every step.
        should_stop: Ends the run early once it is true of the state.
        watch: `watch(carry)` is called after each step, for its effects.
    """

    method: Method
    task: Task
    key: jax.Array
    evaluate: Callable[[Draw, jax.Array, PyTree], tuple[jax.Array, PyTree]]
    checkpoints: np.ndarray
    observe: Callable[[State, PyTree], PyTree]
    should_stop: Callable[[State], jax.Array] | None = None
    watch: Callable[[Carry], None] | None = None

    @property
    def steps(self) -> int:
        return num_steps(self.method, self.task)

    def state(self, carry: Carry) -> State:
        before = carry.first
        if self.task.pace is not None:  # schedules then see the share of the time that is left
            spent = carry.tally.num_evals - carry.first
            before -= self._skipped(spent, self.task.most_evals - self.method._size(self.task))
        return State(replace(self.task, before=before), carry.tally, carry.search)

    def begin(self, state: State, extra: PyTree = None) -> Carry:
        count, zero = len(self._marks), jnp.int32(0)
        rows = jax.tree.map(
            lambda row: jnp.broadcast_to(row, (count, *row.shape)), self.observe(state, extra)
        )
        require_room(self.method, self.task, (state._search, extra, rows))
        return Carry(state._tally.num_evals, zero, state._tally, state._search, extra, rows, zero)

    def is_busy(self, carry: Carry, end: Any) -> jax.Array:
        due = carry.step < end
        return due if self.should_stop is None else due & ~self.should_stop(self.state(carry))

    def advance(self, carry: Carry, block: int = 1, until: jax.Array | None = None) -> Carry:
        """Runs from the start to the end, or from anywhere `until` a step.

        Where the steps cannot be counted beforehand, the host is asked once in `block` of them.
        """
        if self.task.budget == 0:
            return carry
        if self.should_stop is None and until is None:
            return jax.lax.fori_loop(0, self.steps, lambda _, carry: self._step(carry), carry)
        end = self.steps if until is None else until
        is_busy = functools.partial(self.is_busy, end=end)

        def step(carry: Carry) -> Carry:
            if self.should_stop is None and block == 1:  # then no step is idle
                return self._step(carry)
            return self._step(carry, is_busy(carry), carry.step < end)

        def steps(carry: Carry) -> Carry:
            return repeating.repeat(block, lambda _, carry: step(carry), carry, is_busy)

        return repeating.while_any(is_busy, step if block == 1 else steps, carry)

    def observed(self, carry: Carry) -> PyTree:
        """A row for each checkpoint. Those not reached repeat the latest."""
        is_traced = self.task.allowance is not None
        marks, every = self._marks, np.arange(len(self.checkpoints))
        places = jnp.minimum(
            every if is_traced else np.searchsorted(marks, self.checkpoints), carry.row
        )
        return jax.tree.map(lambda rows: rows.at[places].get(mode="promise_in_bounds"), carry.rows)

    @property
    def _marks(self) -> np.ndarray:
        # Traced ones repeat only at the end, where no step goes beyond them.
        return np.unique(self.checkpoints) if self.task.allowance is None else self.checkpoints

    def _skipped(self, count: jax.Array, most: int) -> jax.Array:
        """What the task's pace adds to `count`, without taking it beyond `most`."""
        more = jnp.minimum(count * (self.task.pace - 1), MAX_BUDGET).astype(jnp.int32)
        return jnp.minimum(more, jnp.maximum(most - count, 0))

    def _step(self, carry: Carry, learns: jax.Array | None = None, moves: Any = 1) -> Carry:
        state, size = self.state(carry), self.method._size(self.task)
        index = carry.first + carry.step
        draw = self.method._draw(jax.random.fold_in(self.key, index), state)
        if self.task.allowance is not None or self.task.budget % size:
            left = self.task.most_evals - carry.step * size
            draw = draw._replace(evaluated=jnp.arange(size) < left)
        values, extra = self.evaluate(draw, noise_key(self.key, index), carry.extra)
        learnt = absorb(self.method, state, draw, values), extra
        state, extra = learnt if learns is None else select(learns, learnt, (state, carry.extra))
        step = carry.step + moves
        # Each step overwrites the next checkpoint's row, which takes no branch.
        place = step if self.task.pace is None else step + self._skipped(step, self.steps)
        row = carry.row + (place > jnp.asarray(self._marks)[carry.row])
        write = functools.partial(_write_row, row)
        rows = jax.tree.map(write, carry.rows, self.observe(state, extra))
        carry = Carry(carry.first, step, state._tally, state._search, extra, rows, row)
        if self.watch is not None:
            self.watch(carry)
        return carry


def _write_row(place: jax.Array, rows: jax.Array, row: jax.Array) -> jax.Array:
    # The values of a function of explicitly sharded data carry its mesh, and so must their table.
    if (mesh := jax.typeof(row).sharding.mesh).explicit_axes:
        rows = jax.sharding.reshard(rows, NamedSharding(mesh, PartitionSpec()))
    return jax.lax.dynamic_update_index_in_dim(rows, row, place, 0, allow_negative_indices=False)
