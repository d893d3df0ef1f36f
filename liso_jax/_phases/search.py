"""The search by a method, and the closing evaluation of its answer."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.frozen import Fixed, thaw
from liso_jax._jax.structs import PyTree, replace, select, signature, struct
from liso_jax._methods import telling
from liso_jax._methods.base import Method, answer, start
from liso_jax._methods.hooks import HISTORY_LENGTH
from liso_jax._methods.state import Clock, Draw, Evaluations, State, Tally
from liso_jax._phases.phase import Phase, Run, Standing
from liso_jax._problem.known import Known
from liso_jax._problem.task import Task
from liso_jax._store.identity import WITNESSES


def log_marks(steps: int, length: int = HISTORY_LENGTH) -> np.ndarray:
    """Step counts that end at `steps`: log-spaced, and all different if there are enough."""
    marks = np.geomspace(1, max(steps, 1), length).round()
    return np.minimum(np.maximum(marks, np.arange(1, length + 1)), steps).astype(np.int32)


def even_marks(steps: int, intervals: int) -> np.ndarray:
    """Different step counts, evenly spaced from 0 to `steps`."""
    return np.unique(np.linspace(0, steps, intervals + 1).round().astype(np.int32))


class Searching(NamedTuple):
    tally: Tally
    search: PyTree  # the method's state
    extra: PyTree


class Witnesses(NamedTuple):
    """Evaluations by which a checkpoint knows its function. One point may stand for all."""

    points: jax.Array
    values: jax.Array  # then those of any constraints


class News(NamedTuple):
    best_x: Any
    best_fun: Any
    constraints: Any  # their values there


@struct
class Search(Phase[Searching]):
    """Runs a method. `with_budget` completes one."""

    method: Method
    task: Task
    target: Any = None
    _budget: Any = None  # `Fixed`, or a number that is traced
    _marks: Any = None

    def with_budget(self, budget: int) -> Self:
        marks = self._marks_for(-(-budget // self.size))
        return replace(self, _budget=Fixed(budget), _marks=marks)

    def for_any_budget(self) -> Self:
        """With the budget as a traced number if it can be, so that all budgets share a program."""
        if self.method._is_laid_out_for_budget or self.budget == 0:
            return self
        return replace(self, _budget=np.int32(self.budget))

    @property
    def size(self) -> int:
        return self.method._size(self.task)

    @property
    def budget(self) -> Any:
        return thaw(self._budget)

    @property
    def marks(self) -> Any:
        return self._marks

    @property
    def batch_bytes(self) -> int:
        return self.size * self.method._point_size(self.task) * self.task.dtype.itemsize

    def start(self, before: Run) -> Searching:
        task, given = self.task, before.start
        if given is not None:
            task = replace(task, x0=given.point)
        if given is not None and given.scale is not None:
            is_sound = jnp.isfinite(given.scale) & (given.scale > 0)
            factor = jnp.where(is_sound, given.scale / task.widths, 1)
            task = replace(task, sigma=(factor * task.sigma.T).T)
        search = start(self.method, task, self.budget)._search
        if given is not None and given.search is not None:
            if signature(given.search) == signature(search):
                search = select(given.goes_on, given.search, search)
            elif not self.method._can_start_anew:
                raise ValueError(
                    "resume holds a state that does not fit this call. Keep the method's settings, "
                    "batch_size and fun's dtype, and with keep_samples the budget."
                )
        state = State(self.task, jax.tree.map(jnp.asarray, before.tally), search)
        if before.known is not None:
            state = telling.inject(self.method, state, before.known, self._first_clock(state))
        extra = self.opening_extra() if before.extra is None else before.extra
        return Searching(state._tally, state._search, extra)

    def inject(self, state: Searching, hand: Known) -> Searching:
        """One batch of what `start` does with known points."""
        inner = self.state_of(state)
        inner = telling.inject_batch(self.method, inner, hand, self._first_clock(inner))
        return Searching(inner._tally, inner._search, state.extra)

    def ask(self, key: jax.Array, state: Searching) -> Draw:
        return self.method._draw(key, self.state_of(state))

    def tell(self, state: Searching, draw: Draw, found: Evaluations, clock: Clock) -> Searching:
        clock = clock._replace(spent=state.tally.num_evals)
        told = telling.tell(self.method, self.state_of(state), draw, found, clock)
        state = Searching(told._tally, told._search, state.extra)
        return state._replace(extra=self._next_extra(state, draw, found, clock))

    def is_done(self, state: Searching) -> Any:
        is_done: Any = self.target is not None and state.tally.best_fun <= self.target
        if self.method._can_converge:
            is_done |= self.method._report(self.state_of(state)).converged
        return is_done

    def observe(self, state: Searching) -> PyTree:
        tally = state.tally
        return tally.num_evals, tally.best_fun, answer(self.method, self.state_of(state))

    def peek(self, state: Searching) -> News:
        best = self.task.limits and self.method._best_feasible(self.state_of(state))
        return News(state.tally.best_x, state.tally.best_fun, best and best.constraints)

    def figure(self, state: Searching) -> Any:
        return state.tally.best_fun

    def finish(self, before: Run, state: Searching, rows: PyTree) -> Run:
        method, task, inner, tally = self.method, self.task, self.state_of(state), state.tally
        x, is_valid = answer(method, inner), task.is_valid() & method._has_valid_settings()
        if not task.stochastic:
            # A method need not answer with a point that it did not draw, nor meet the target.
            goal = before.given.least
            goal = jnp.where(goal < jnp.inf, goal, -jnp.inf)
            prefers_best = tally.best_fun == goal
            if self.target is not None:
                prefers_best |= tally.best_fun <= self.target
                is_valid &= ~jnp.isnan(self.target)
            x = jnp.where(prefers_best, tally.best_x, x)
        best, report = task.limits and method._best_feasible(inner), method._report(inner)
        limits = best and best.constraints, best and best.allowance
        standing = Standing(
            x, *limits, report.mean_value, report.converged, is_valid, method._response(inner)
        )
        return Run(tally, before.given, None, None, state.search, state.extra, standing, rows)

    def state_of(self, state: Searching) -> State:
        return State(self.task, state.tally, state.search)

    def first_extra(self) -> PyTree:
        """What is kept beside the method's state: under noise the best value is no witness."""
        if not self.task.stochastic:
            return None
        values = jnp.full((WITNESSES, 1), jnp.nan, self.task.value_dtype)
        return Witnesses(jnp.tile(self.task.x0, (WITNESSES, 1)), values)

    def opening_extra(self) -> PyTree:
        """`first_extra`, with what a new run finds out before its first batch."""
        return self.first_extra()

    def witnesses(self, state: Searching, evaluate: Callable[..., jax.Array]) -> Witnesses:
        """The best point, or under noise some of the latest. `evaluate` would cost more calls."""
        if self.task.stochastic:
            return state.extra
        best_x, best_fun, constraints = self.peek(state)
        row = best_fun[None] if constraints is None else jnp.append(best_fun, constraints)
        return Witnesses(best_x[None], row[None])

    def _next_extra(self, state: Searching, draw: Draw, found: Evaluations, clock: Clock) -> PyTree:
        def push(rows: jax.Array, row: jax.Array) -> jax.Array:
            return jnp.concatenate([row[None].astype(rows.dtype), rows[:-1]])

        latest = Witnesses(draw.points[:, 0], found.values[:1])
        return state.extra and jax.tree.map(push, state.extra, latest)

    def _marks_for(self, steps: int) -> np.ndarray:
        return log_marks(steps, self.method._history_length)

    def _first_clock(self, state: State) -> Clock:
        return Clock(state._tally.num_evals, self.budget, self.budget)


def first_of(found: Evaluations) -> Evaluations:
    """Those of a batch's first point, without a batch axis."""
    first = jax.tree.map(lambda leaf: leaf[..., 0], found._replace(aux=None))
    return first._replace(aux=jax.tree.map(lambda leaf: leaf[0], found.aux))


class Close(Phase[Run]):
    """Evaluates the answer, so that the result's value is one that the function gives now."""

    is_brief, keeps_aux, size, budget = True, True, 1, 1

    def start(self, before: Run) -> Run:
        return before

    def ask(self, key: jax.Array, state: Run) -> Draw:
        assert state.standing is not None
        return Draw(state.standing.answer[:, None], None)

    def tell(self, state: Run, draw: Draw, found: Evaluations, clock: Clock) -> Run:
        return state._replace(tally=state.tally.counting(found), closing=first_of(found))

    def finish(self, before: Run, state: Run, rows: None) -> Run:
        return state
