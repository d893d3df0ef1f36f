"""The compiled part of a study: one method on one problem, from some seeds.

The problems that look alike to a method are the branches of one program. All seeds take the same
branch, so only that one is evaluated.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh

from liso_jax._jax import repeating
from liso_jax._jax.frozen import Fixed
from liso_jax._jax.structs import PyTree, replace, select, static, struct
from liso_jax._jax.traced import Traced
from liso_jax._methods.absorbing import absorb
from liso_jax._methods.base import Method, answer, start
from liso_jax._methods.state import State, Tally
from liso_jax._problem.task import Task
from liso_jax._run import loop, sharding
from liso_jax.experiments._jaxprs import has_batched_solver

NEVER = 2**31 - 1
REPEATS = 64  # of a noisy function at an answer: an eighth of the noise is left
EQUALITY_TOLERANCE = 1e-4  # that of the CEC 2006 suite
_ULPS = 4  # the rounding of a short sum


@struct
class Choice:
    """One of several functions of `(x, key)`."""

    branches: tuple[Traced, ...]
    index: Any

    def apply(self, use: Callable[[Traced], jax.Array]) -> jax.Array:
        return jax.lax.switch(self.index, [functools.partial(use, each) for each in self.branches])


class Record(NamedTuple):
    best: Any  # at each checkpoint
    hits: Any  # the evaluation that first reached each target, or NEVER


class _Carry(NamedTuple):
    step: jax.Array
    tally: Tally
    search: PyTree
    record: Record


@struct
class Runs:
    """All that the runs of one method on one problem share."""

    method: Method
    task: Task
    objective: Choice
    noiseless: Choice | None
    minimum: Any  # NaN if unknown, and then no target is reached
    targets: Any  # falling gaps
    checkpoints: Any
    mesh: Mesh | None = static()
    in_turn: bool = static()  # or else the seeds run side by side
    block: int = static()  # the steps between two looks at whether all runs are over

    def records(self, starts: Any, keys: jax.Array, is_wanted: Any) -> tuple[Record, Fixed]:
        """A row for each start, and whether the program has a batched solver."""

        def if_wanted(seed: tuple[jax.Array, jax.Array, jax.Array]) -> Record:
            return jax.lax.cond(seed[2], self._run, lambda _: self._blank(), seed)

        def rows(starts: jax.Array, keys: jax.Array, is_wanted: jax.Array) -> Record:
            if self.in_turn and self.mesh is None:
                return jax.lax.map(if_wanted, (starts, keys, is_wanted))
            seeds = starts.T, keys, is_wanted
            return sharding.map_batch(self._run, seeds, self.mesh, 1 if self.in_turn else None)

        traced = jax.make_jaxpr(rows)(starts, keys, is_wanted)
        record = Record(*jaxpr_as_fun(traced)(starts, keys, is_wanted))
        return record, Fixed(has_batched_solver(traced.jaxpr))

    def _blank(self) -> Record:
        best = jnp.full(len(self.checkpoints), jnp.inf, self.task.value_dtype)
        return Record(best, jnp.full(len(self.targets), NEVER, jnp.int32))

    def _run(self, seed: tuple[jax.Array, jax.Array, jax.Array]) -> Record:
        x0, key, is_wanted = seed
        task = replace(self.task, x0=x0)
        state, steps = start(self.method, task), loop.num_steps(self.method, task)
        record = self._blank()

        def is_busy(carry: _Carry) -> jax.Array:
            return is_wanted & (carry.step < steps) & (carry.record.hits[-1] == NEVER)

        def step(carry: _Carry) -> _Carry:
            state = State(task, carry.tally, carry.search)
            state, record = self._step(state, carry.record, key, carry.step)
            # A run that is over goes on beside the others, which must not show in its record.
            record = select(is_busy(carry), record, carry.record)
            return _Carry(carry.step + 1, state._tally, state._search, record)

        def block(carry: _Carry) -> _Carry:
            return jax.lax.fori_loop(0, self.block, lambda _, carry: step(carry), carry)

        first = _Carry(jnp.int32(0), state._tally, state._search, record)
        if task.stochastic:
            first = first._replace(record=self._with_answer(record, state, jnp.int32(0)))
        return repeating.while_any(is_busy, step if self.block == 1 else block, first).record

    def _step(
        self, state: State, record: Record, key: jax.Array, step: jax.Array
    ) -> tuple[State, Record]:
        task, size = state._task, self.method._size(state._task)
        counts = step * size + jnp.arange(1, size + 1, dtype=jnp.int32)
        draw = self.method._draw(jax.random.fold_in(key, step), state)
        draw = draw._replace(evaluated=counts <= task.budget)
        keys = jax.random.split(loop.noise_key(key, step), size)
        outcomes = self.objective.apply(lambda function: _at(function, task, draw.points.T, keys))
        state = absorb(self.method, state, draw, outcomes)
        if task.stochastic:
            return state, self._with_answer(record, state, jnp.minimum(counts[-1], task.budget))
        values = jnp.where(draw.evaluated, _if_feasible(task, outcomes), jnp.inf)
        so_far = jnp.where(counts[:, None] <= self.checkpoints, values[:, None], jnp.inf).min(0)
        return state, Record(jnp.minimum(record.best, so_far), self._hits(record, values, counts))

    def _with_answer(self, record: Record, state: State, count: jax.Array) -> Record:
        """Under noise the value of the latest answer counts, even if an earlier one was better."""
        task, x = state._task, answer(self.method, state)

        def mean_of(choice: Choice, repeats: int) -> jax.Array:
            # With the same keys for every answer, the noise cancels in a comparison.
            points = jnp.tile(x, (repeats, 1))
            keys = jax.random.split(jax.random.key(0), repeats)
            outcomes = choice.apply(lambda function: _at(function, task, points, keys))
            values = _if_feasible(task, outcomes)
            return jnp.fmin(values.mean(where=values < jnp.inf), jnp.inf).astype(task.value_dtype)

        is_later = self.checkpoints >= count
        if self.noiseless is None:
            is_due = (is_later & (self.checkpoints < count + self.method._size(task))).any()
            estimate = functools.partial(mean_of, self.objective, REPEATS)
            value = jax.lax.cond(is_due, estimate, lambda: record.best[-1])
        else:
            value = mean_of(self.noiseless, 1)
        hits = self._hits(record, value[None], jnp.maximum(count, 1)[None])
        return Record(jnp.where(is_later, value, record.best), hits)

    def _hits(self, record: Record, values: jax.Array, counts: jax.Array) -> jax.Array:
        is_reached = (values - self.minimum)[:, None] <= self.targets
        return jnp.minimum(record.hits, jnp.where(is_reached, counts[:, None], NEVER).min(0))


def choices(functions: Sequence[Traced]) -> list[Choice]:
    """A choice of each function. Those that differ only in their numbers share a branch."""
    places: dict[Any, int] = {}
    branches: list[Traced] = []
    result = []
    for function in functions:
        if places.setdefault(kind_of(function), len(branches)) == len(branches):
            branches.append(function)
    for function in functions:
        index = places[kind_of(function)]
        result.append(Choice((*branches[:index], function, *branches[index + 1 :]), index))
    return result


def kind_of(tree: PyTree) -> Any:
    """Equal for trees that one program serves."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(jax.typeof, leaves))


def _at(function: Traced, task: Task, points: jax.Array, keys: jax.Array) -> jax.Array:
    return jax.vmap(lambda x, key: function(task.unravel(x), key))(points, keys)


def _if_feasible(task: Task, outcomes: jax.Array) -> jax.Array:
    """The values, with inf for a point that failed or is infeasible."""
    if (limits := task.limits) is not None:
        levels = outcomes[:, 1:]
        # Whole numbers can lie exactly on a limit, where rounding must not put them beyond it.
        size = jnp.maximum(jnp.abs(levels), float(task.lattice is not None))
        rounding = _ULPS * jnp.finfo(levels.dtype).eps * jnp.where(jnp.isfinite(size), size, 0)
        allowance = rounding + EQUALITY_TOLERANCE * (limits.lower == limits.upper)
        is_feasible = (limits.excess(levels) <= allowance).all(1)
        outcomes = jnp.where(is_feasible, outcomes[:, 0], jnp.inf)
    return jnp.where(jnp.isnan(outcomes), jnp.inf, outcomes)
