"""The job behind `minimize` and `maximize`."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import replace, static, struct
from liso_jax._jax.traced import Traced
from liso_jax._methods.absorbing import adopt
from liso_jax._methods.base import answer
from liso_jax._methods.state import State
from liso_jax._problem.task import MAX_BUDGET, Task
from liso_jax._run import loop, outcome, progress
from liso_jax._run.evaluation import Evaluator
from liso_jax._run.job import Job
from liso_jax._run.loop import Carry, Loop
from liso_jax._run.result import History, Learnt, Result, Status
from liso_jax._run.terms import Terms

AnyJob = TypeVar("AnyJob", bound=Job)


@struct
class Search(Job):
    """Minimizes `function`, which is the user's own times `sign`."""

    target: Any  # as minimized, or None
    sign: int = static()
    chunk_size: int | None = static()
    known: Any = None  # flat points, their values in the user's sign, and which are usable
    known_levels: Any = None  # a row for each of them, if they were given
    with_aux: Traced | None = None  # `function`, but it returns a pair
    reads_aux: bool = static(default=False)  # true if a constraint does
    checkpoints: Any = None  # those of the history, where the budget is traced

    @property
    def kind(self) -> str:
        return self.entry_point + self.task.traits

    @property
    def entry_point(self) -> str:
        return entry_point(self.task, self.sign)

    @property
    def block(self) -> int:
        is_wide = self.evaluator.has_spare_lanes(self.method._size(self.task))
        return loop.block_length(self._steps) if is_wide else 1

    def loop(self) -> Loop:
        can_stop = self.target is not None or self.method._can_converge
        return Loop(
            self.method,
            self.task,
            self.key,
            evaluate=lambda draw, key, _: (self.evaluator(self.task, draw, key), None),
            checkpoints=loop.log_checkpoints(self._steps)
            if self.checkpoints is None
            else self.checkpoints,
            observe=self._observe,
            should_stop=self._should_stop if can_stop else None,
            watch=self._watch if self.progress else None,
        )

    def primed(self, state: State) -> State:
        if self.known is None:
            return state
        points, values, usable = map(jnp.asarray, self.known)
        points, values = jnp.where(usable[:, None], points, self.task.x0), self.sign * values
        if self.task.limits is not None:
            values = jnp.column_stack([values, self.levels_of_known(points)])
            values = values.astype(self.task.value_dtype)
        return adopt(self.method, state, points, values, usable)

    def levels_of_known(self, points: jax.Array) -> jax.Array:
        if self.known_levels is not None:
            return jnp.asarray(self.known_levels, self.task.value_dtype)
        return self.task.parts_of(self.evaluator.at(self.task, points.T, self.key).T)[1].T

    def finish(self, carry: Carry) -> Result:
        if self.progress:
            self._show(True, self.task.budget + 1, carry)
        method, state = self.method, self.loop().state(carry)
        x = answer(method, state)
        if self.with_aux is not None and self.target is not None:
            # Else the best point might replace the answer, and have no aux.
            x = jnp.where(carry.tally.best_fun <= self.target, carry.tally.best_x, x)
        call = self.task.unravel(x), loop.noise_key(self.key, carry.first + self._steps)
        value, aux = (self.function(*call), None) if self.with_aux is None else self.with_aux(*call)
        history, may_vary = self._history(carry), self.function.calls_host
        result = outcome.conclude(
            method, state, value, history, self.sign, self.target, may_vary, x
        )
        was_stopped = (result.status == Status.BUDGET_SPENT.value) & (carry.step < self._steps)
        status = jnp.where(was_stopped, Status.STOPPED.value, result.status)
        return replace(result, status=status, aux=aux, _learnt=self.learnt(carry.search))

    def so_far(self, carry: Carry) -> Result:
        """The result without a closing evaluation, which would come out of the budget."""
        tally, unravel, state = carry.tally, self.task.unravel, self.loop().state(carry)
        x, value = tally.best_x, tally.best_fun
        if self.task.stochastic:
            x, value = answer(self.method, state), jnp.full_like(value, jnp.nan)
        violation, remarks = outcome.standing(self.method, state)
        return Result(
            x=unravel(x),
            fun=self.sign * value,
            best_x=unravel(tally.best_x),
            best_fun=self.sign * tally.best_fun,
            num_evals=tally.num_evals,
            num_failed=tally.num_failed,
            success=jnp.isfinite(tally.best_fun),
            status=jnp.int32(Status.STOPPED.value),
            history=self._history(carry),
            violation=violation,
            _learnt=self.learnt(carry.search),
            _remarks=remarks,
        )

    def learnt(self, search: Any) -> Learnt:
        return Learnt(search, self.source, Terms.of(self.method, self.task, jnp))

    @property
    def source(self) -> str:
        return f"{type(self.method).__name__} in {self.kind}"

    @property
    def _steps(self) -> int:
        return loop.num_steps(self.method, self.task)

    @property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.function, self.chunk_size, self.mesh)

    def _observe(self, state: State, extra: None) -> tuple[jax.Array, ...]:
        return state._tally.num_evals, state._tally.best_fun, answer(self.method, state)

    def _history(self, carry: Carry) -> History:
        counts, values, answers = self.loop().observed(carry)
        return History(counts, self.sign * values, self.task.unravel(answers))

    def _should_stop(self, state: State) -> jax.Array:
        reached = False if self.target is None else state._tally.best_fun <= self.target
        return jnp.asarray(self.method._report(state).converged | reached)

    def _watch(self, carry: Carry) -> None:
        done = carry.step * self.method._size(self.task)
        self._show(progress.is_due(carry.step, self._steps), done, carry)

    def _show(self, due: Any, done: Any, carry: Carry) -> None:
        best = self.sign * carry.tally.best_fun
        progress.report(self.mesh, due, done, self.task.budget + 1, best=best)


def entry_point(task: Task, sign: int) -> str:
    """Stored files hold these words, so they must not change."""
    return "least_squares" if task.num_residuals else "minimize" if sign > 0 else "maximize"


def for_any_budget(job: AnyJob) -> AnyJob:
    """`job` with its budget as a traced number if it can be, so that all budgets share a program.

    A last batch that is cut short is then evaluated in full, which only a callback could notice.
    """
    if type(job) is not Search or not job.method._takes_any_budget or job.task.budget == 0:
        return job
    if job.progress or job.function.calls_host or jax.default_backend() != "cpu":
        return job  # a bar's length and an accelerator's blocks are fixed in the program
    steps = loop.num_steps(job.method, job.task)
    task = replace(job.task, budget=MAX_BUDGET, allowance=np.int32(job.task.budget))
    return replace(job, task=task, checkpoints=loop.log_checkpoints(steps))
