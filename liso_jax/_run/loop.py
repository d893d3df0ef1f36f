"""The one compiled loop, which runs any phase. Its step appears once in the program."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from liso_jax._jax import repeating
from liso_jax._jax.jaxprs import changing_leaves
from liso_jax._jax.packing import Bundle, is_small
from liso_jax._jax.structs import PyTree, select
from liso_jax._methods.state import Clock
from liso_jax._phases.phase import Phase
from liso_jax._problem import checks
from liso_jax._problem.task import MAX_BUDGET, Task
from liso_jax._run.evaluation import Cut, Evaluates

_LONGEST_BLOCK = 16  # a target is often met in some tens of wide batches, whatever the budget


def num_steps(phase: Phase) -> Any:
    """The batches in the budget, of which the last may be cut short."""
    return -(-phase.budget // phase.size)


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
    """All that changes in a phase. The task stays out, so that vmap does not copy it for each."""

    first: jax.Array  # the evaluations before this phase
    step: jax.Array  # shared by the runs of a vmap, even those that have stopped
    state: PyTree
    rows: PyTree  # what `observe` returned, one row a mark
    row: jax.Array  # the latest: that of the first mark at or after `step`


@dataclasses.dataclass(frozen=True)
class Loop:
    """Spends a phase's budget, a batch at a time.

    Attributes:
        pace: Under a time limit: how much of the budget an evaluation stands for, at least 1.
        watch: `watch(carry)` is called after each step, for its effects.
    """

    phase: Phase
    task: Task
    evaluate: Evaluates
    key: jax.Array
    pace: Any = None
    watch: Callable[[Carry], None] | None = None

    def run(self, before: Any, block: int = 1) -> Any:
        return self.finish(before, self.advance(self.begin(before), block))

    def begin(self, before: Any) -> Carry:
        phase, zero = self.phase, jnp.int32(0)
        state = jax.tree.map(jnp.asarray, phase.start(before))
        rows = jax.tree.map(
            lambda row: jnp.broadcast_to(row, (len(phase.marks), *row.shape)), phase.observe(state)
        )
        if phase.marks is not None:
            checks.require_room(self.task.dim, (state, rows), phase.batch_bytes)
        return Carry(jnp.asarray(phase.spent_before(before), jnp.int32), zero, state, rows, zero)

    def is_busy(self, carry: Carry, end: Any) -> jax.Array:
        return (carry.step < end) & jnp.logical_not(self.phase.is_done(carry.state))

    def advance(self, carry: Carry, block: int = 1, until: jax.Array | None = None) -> Carry:
        """Runs from the start to the end, or from anywhere `until` a step.

        Where the steps cannot be counted beforehand, the host is asked once in `block` of them.
        """
        steps, can_stop = num_steps(self.phase), self.phase.is_done(carry.state) is not False
        is_counted = isinstance(steps, int) and until is None and not can_stop
        if isinstance(steps, int) and steps <= is_counted:
            return self._step(carry) if steps else carry
        end = steps if until is None else until

        @functools.partial(jax.jit, inline=True)  # so that it is traced once
        def advanced(carry: Carry) -> Carry:
            if is_counted or (not can_stop and block == 1):  # then no step is idle
                return self._step(carry)
            return self._step(carry, repeating.counts(self.is_busy(carry, end)), carry.step < end)

        # Beside the others, the counters would no longer be shared by the runs of a vmap.
        is_wanted = changing_leaves(advanced, carry)._replace(step=False, row=False)

        def is_busy(bundle: Bundle) -> jax.Array:
            return self.is_busy(bundle.tree, end)

        def step(bundle: Bundle) -> Bundle:
            return Bundle.of(advanced(bundle.tree), is_wanted)

        def counted_steps(bundle: Bundle) -> Bundle:
            return repeating.repeat(block, lambda _, bundle: step(bundle), bundle, is_busy)

        first = Bundle.of(carry, is_wanted)
        if is_counted:
            return jax.lax.fori_loop(0, steps, lambda _, bundle: step(bundle), first).tree
        return repeating.while_any(is_busy, step if block == 1 else counted_steps, first).tree

    def finish(self, before: Any, carry: Carry) -> Any:
        """Rows that were not reached repeat the latest."""

        def filled(rows: jax.Array) -> jax.Array:
            places = jnp.minimum(jnp.arange(len(rows)), carry.row)
            return rows.at[places].get(mode="promise_in_bounds")

        return self.phase.finish(before, carry.state, jax.tree.map(filled, carry.rows))

    def _skipped(self, count: jax.Array, most: Any) -> Any:
        """What the pace adds to `count`, without taking it beyond `most`."""
        if self.pace is None:
            return 0
        more = jnp.minimum(count * (self.pace - 1), MAX_BUDGET).astype(jnp.int32)
        return jnp.minimum(more, jnp.maximum(most - count, 0))

    def _step(self, carry: Carry, learns: jax.Array | None = None, moves: Any = 1) -> Carry:
        phase, size, budget = self.phase, self.phase.size, self.phase.budget
        index, spent = carry.first + carry.step, carry.step * size
        draw = phase.ask(jax.random.fold_in(self.key, index), carry.state)
        cut = Cut.of(size, budget, spent)
        found = self.evaluate(self.task, draw, noise_key(self.key, index), cut, phase.keeps_aux)
        left = budget - spent - self._skipped(spent, budget - size)
        clock = Clock(carry.first + spent, left, budget, 1 if self.pace is None else self.pace)
        state = phase.tell(carry.state, draw, found, clock)
        state = state if learns is None else select(learns, state, carry.state)
        carry = carry._replace(step=carry.step + moves, state=state)
        if phase.marks is not None:
            # Each step overwrites the next mark's row, which takes no branch.
            place = carry.step + self._skipped(carry.step, num_steps(phase))
            row = carry.row + (place > jnp.asarray(phase.marks)[carry.row])
            write = functools.partial(_write_row, row)
            carry = carry._replace(
                rows=jax.tree.map(write, carry.rows, phase.observe(state)), row=row
            )
        if self.watch is not None:
            self.watch(carry)
        return carry


def _write_row(place: jax.Array, rows: jax.Array, row: jax.Array) -> jax.Array:
    # The values of a function of explicitly sharded data carry its mesh, and so must their table.
    if (mesh := jax.typeof(row).sharding.mesh).explicit_axes:
        rows = jax.sharding.reshard(rows, NamedSharding(mesh, PartitionSpec()))

    def in_place(place: jax.Array, rows: jax.Array, row: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_index_in_dim(
            rows, row, place, 0, allow_negative_indices=False
        )

    def anew(place: jax.Array, rows: jax.Array, row: jax.Array) -> jax.Array:
        """It shares the launch that writes the rest of the bundle."""
        is_due = jnp.arange(len(rows), dtype=place.dtype) == place
        return jnp.where(is_due.reshape(-1, *[1] * row.ndim), row, rows)

    if not is_small(rows):
        return in_place(place, rows, row)
    return jax.lax.platform_dependent(place, rows, row, cpu=in_place, default=anew)
