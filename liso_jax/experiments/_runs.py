"""The compiled part of a study: one method on one problem, from some seeds.

The problems that look alike to a method are the branches of one program. All seeds take the same
branch, so only that one is evaluated.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from liso_jax._jax.frozen import Fixed
from liso_jax._jax.jaxprs import call_and_inspect
from liso_jax._jax.structs import PyTree, replace, select, static, struct
from liso_jax._jax.traced import Traced
from liso_jax._methods.base import Method, answer
from liso_jax._methods.state import Clock, Draw, Evaluations, Tally
from liso_jax._phases.phase import Run
from liso_jax._phases.search import Search, Searching
from liso_jax._problem.task import Task
from liso_jax._run import sharding
from liso_jax._run.evaluation import Cut, Evaluator
from liso_jax._run.loop import Carry, Loop

NEVER = 2**31 - 1
REPEATS = 64  # of a noisy function at an answer: an eighth of the noise is left
EQUALITY_TOLERANCE = 1e-4  # that of the CEC 2006 suite
_ULPS = 4  # the rounding of a short sum


@struct
class Choice:
    """One of several objectives. It evaluates batches as an `Evaluator` does."""

    branches: tuple[Traced, ...]
    index: Any

    def __call__(self, task: Task, draw: Draw, key: jax.Array, cut: Cut, _: bool) -> Evaluations:
        return self.at(task, draw.points, key)._replace(is_evaluated=cut.is_wanted)

    def at(self, task: Task, points: jax.Array, key: jax.Array) -> Evaluations:
        branches = [functools.partial(Evaluator(each).at, task) for each in self.branches]
        return jax.lax.switch(self.index, branches, points, key)


class Record(NamedTuple):
    best: Any  # at each checkpoint
    hits: Any  # the evaluation that first reached each target, or NEVER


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
    budget: int = static()
    mesh: Mesh | None = static()
    in_turn: bool = static()  # or else the seeds run side by side
    block: int = static()  # the steps between two looks at whether all runs are over

    def begin(self, seeds: "Seeds") -> Carry:
        """A row for each seed. `advance` begins by itself, so this need only be traced."""
        return self._each(_begin, seeds)

    def advance(self, seeds: "Seeds", carries: Carry, until: Any) -> tuple[Carry, jax.Array, Fixed]:
        """Also whether a run is still busy, and whether the program has a batched solver."""

        def rows(seeds: Seeds, carries: Carry, until: jax.Array) -> tuple[Carry, jax.Array]:
            # The seeds share their step, so that what depends on it alone stays a branch.
            step = carries.step.max()

            def advance(loop: Loop, carry: Carry) -> tuple[Carry, jax.Array]:
                carry = select(step == 0, _begin(loop), carry)
                carry = loop.advance(carry._replace(step=step), self.block, until)
                return carry, loop.is_busy(carry, self.steps)

            return self._each(advance, seeds, carries)

        (carries, is_busy), has_batched_solver = call_and_inspect(rows, seeds, carries, until)
        return carries, is_busy.any(), Fixed(has_batched_solver)

    @property
    def steps(self) -> int:
        return -(-self.budget // self.method._size(self.task))

    def _each(self, action: Any, seeds: "Seeds", *more: PyTree) -> PyTree:
        def of_seed(item: tuple[Any, ...]) -> PyTree:
            (x0, key, is_wanted), *others = item
            task = replace(self.task, x0=x0)
            trial = _Trial(self.method, task, runs=self, is_wanted=is_wanted)
            loop = Loop(trial.with_budget(self.budget), task, self.objective, key)  # type: ignore[arg-type]
            return action(loop, *others)

        if self.in_turn and self.mesh is None:
            return jax.lax.map(of_seed, (seeds, *more))
        items = jax.tree.map(lambda rows: jnp.moveaxis(rows, 0, -1), (seeds, *more))
        return sharding.map_batch(of_seed, items, self.mesh, 1 if self.in_turn else None)


class Seeds(NamedTuple):
    starts: Any
    keys: jax.Array
    is_wanted: Any  # false for one that only fills a program's width


@struct
class _Trial(Search):
    """A search that keeps a `Record`, and ends at the last target."""

    runs: Any = None
    is_wanted: Any = None

    def start(self, before: Run) -> Searching:
        state = super().start(before)
        if not self.task.stochastic:
            return state
        return state._replace(extra=self._with_answer(state, jnp.int32(0)))

    def first_extra(self) -> Record:
        best = jnp.full(len(self.runs.checkpoints), jnp.inf, self.task.value_dtype)
        return Record(best, jnp.full(len(self.runs.targets), NEVER, jnp.int32))

    def is_done(self, state: Searching) -> jax.Array:
        return ~self.is_wanted | (state.extra.hits[-1] != NEVER)

    def observe(self, state: Searching) -> None:
        return None

    def _marks_for(self, steps: int) -> Any:
        return None

    def _next_extra(self, state: Searching, draw: Draw, found: Evaluations, clock: Clock) -> Record:
        counts = clock.budget - clock.left + jnp.arange(1, self.size + 1, dtype=jnp.int32)
        if self.task.stochastic:
            return self._with_answer(state, jnp.minimum(counts[-1], clock.budget))
        record, checkpoints = state.extra, self.runs.checkpoints
        values = jnp.where(found.is_evaluated, _if_feasible(self.task, found), jnp.inf)
        so_far = jnp.where(counts[:, None] <= checkpoints, values[:, None], jnp.inf).min(0)
        return Record(jnp.minimum(record.best, so_far), self._hits(record, values, counts))

    def _with_answer(self, state: Searching, count: jax.Array) -> Record:
        """Under noise the value of the latest answer counts, even if an earlier one was better."""
        runs, task, record = self.runs, self.task, state.extra
        x = answer(self.method, self.state_of(state))

        def mean_of(choice: Choice, repeats: int) -> jax.Array:
            # With the same keys for every answer, the noise cancels in a comparison.
            found = choice.at(task, jnp.tile(x[:, None], repeats), jax.random.key(0))
            values = _if_feasible(task, found)
            return jnp.fmin(values.mean(where=values < jnp.inf), jnp.inf).astype(task.value_dtype)

        is_later = runs.checkpoints >= count
        if runs.noiseless is None:
            is_due = (is_later & (runs.checkpoints < count + self.size)).any()
            estimate = functools.partial(mean_of, runs.objective, REPEATS)
            value = jax.lax.cond(is_due, estimate, lambda: record.best[-1])
        else:
            value = mean_of(runs.noiseless, 1)
        hits = self._hits(record, value[None], jnp.maximum(count, 1)[None])
        return Record(jnp.where(is_later, value, record.best), hits)

    def _hits(self, record: Record, values: jax.Array, counts: jax.Array) -> jax.Array:
        is_reached = (values - self.runs.minimum)[:, None] <= self.runs.targets
        return jnp.minimum(record.hits, jnp.where(is_reached, counts[:, None], NEVER).min(0))


def _begin(loop: Loop) -> Carry:
    return loop.begin(Run.afresh(Tally.start(loop.task)))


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


def _if_feasible(task: Task, found: Evaluations) -> jax.Array:
    """The values, with inf for a point that failed or is infeasible."""
    values = found.values
    if (limits := task.limits) is not None:
        levels = jnp.transpose(found.constraints)
        # Whole numbers can lie exactly on a limit, where rounding must not put them beyond it.
        size = jnp.maximum(jnp.abs(levels), float(task.integrality is not None))
        rounding = _ULPS * jnp.finfo(levels.dtype).eps * jnp.where(jnp.isfinite(size), size, 0)
        allowance = rounding + EQUALITY_TOLERANCE * (limits.lower == limits.upper)
        is_feasible = (limits.excess(levels) <= allowance).all(1)
        values = jnp.where(is_feasible, values, jnp.inf)
    return jnp.where(jnp.isnan(values), jnp.inf, values)
