"""A plan with its function, and the programs that the compiled runner makes of it."""

import functools
import itertools
from typing import Any, Self

import jax
import numpy as np
from jax.sharding import Mesh

from liso_jax._jax.structs import replace, static, struct
from liso_jax._problem.task import Task
from liso_jax._run import progress
from liso_jax._run.evaluation import Evaluates
from liso_jax._run.loop import Carry, Loop, block_length, num_steps
from liso_jax._run.progress import Gauge
from liso_jax._run.result import Status

_CACHED, _CHUNKS = 2**16, (16, 128)  # the numbers in a chunk's batch; the least and most fits
_ANY_BLOCK = 8  # where a block's length has no effect, all budgets share this one


@struct
class Job:
    """All that a compiled run is made from, as a pytree.

    Under a transformation it is one program, `whole`. Else each long phase runs in segments, and
    one program leads from its end, through any brief phases, to the start of the next.
    """

    plan: Any  # a `Plan`
    evaluate: Evaluates
    key: jax.Array
    mesh: Mesh | None = static(default=None)
    gauge: Gauge | None = static(default=None)  # for a progress bar

    @property
    def task(self) -> Task:
        return self.plan.task

    @property
    def chunk(self) -> int | None:
        """How many fits of a `vmap` a CPU is to take at once. None for all, or for other runs."""
        task, is_alone = self.task, self.mesh is None and self.gauge is None
        if not (task.num_residuals and is_alone and self.evaluate.can_idle):
            return None
        numbers = task.num_residuals * self.plan.search.size
        return int(np.clip(_CACHED // numbers // 16 * 16, *_CHUNKS))

    def with_plan(self, plan: Any) -> Self:
        return replace(self, plan=plan)

    def for_any_budget(self) -> Self:
        """A last batch that is cut short is then evaluated in full, which only a callback sees."""
        plan = self.plan
        if not self.evaluate.function.calls_host:
            plan = replace(plan, search=plan.search.for_any_budget())
        return replace(self, plan=plan, gauge=None)

    def loop(self, place: int, **options: Any) -> Loop:
        return Loop(self.plan.phases()[place], self.task, self.evaluate, self.key, **options)

    def block(self, place: int, is_segment: bool = False) -> int:
        """The steps that an accelerator makes between two questions to its host."""
        phase = self.plan.phases()[place]
        if phase.is_brief or not self.evaluate.can_idle:
            return 1
        if is_segment and jax.default_backend() == "cpu":
            return _ANY_BLOCK
        return block_length(num_steps(phase))

    def next_long(self, place: int) -> int | None:
        """The first phase from `place` on that is not brief."""
        phases = enumerate(self.plan.phases())
        return next((k for k, phase in phases if k >= place and not phase.is_brief), None)

    def whole(self) -> Any:
        run, done = self.plan.first(), 0
        for place, phase in enumerate(self.plan.phases()):
            watch = None
            if self.gauge is not None and not phase.is_brief:
                watch = functools.partial(self._show, place, done)
                done += phase.budget
            run = self.loop(place, watch=watch).run(run, self.block(place))
        if self.gauge is not None:
            progress.report(self.gauge, self.mesh, True, None)
        return self.plan.result(run, Status.BUDGET_SPENT.value)

    def _show(self, place: int, before: int, carry: Carry) -> None:
        assert self.gauge is not None
        phase = self.plan.phases()[place]
        is_due = progress.is_due(carry.step - 1, num_steps(phase)) | (
            carry.step == num_steps(phase)
        )
        done = before + carry.step * phase.size
        progress.report(self.gauge, self.mesh, is_due, done, phase.figure(carry.state))


def opening(job: Job, begins: bool) -> tuple[Any, Carry | None]:
    """The run before its first long phase and, if it `begins`, that phase at its start."""
    run, place = _through_brief(job, 0, job.plan.first())
    return run, job.loop(place).begin(run) if begins else None


def segment(
    job: Job, place: int, block: int, carry: Carry, until: jax.Array, pace: Any
) -> tuple[Carry, jax.Array, Any]:
    """The carry after step `until`, whether the phase is still busy, and its figure."""
    loop = job.loop(place, pace=pace)
    carry = loop.advance(carry, block, until)
    return carry, loop.is_busy(carry, num_steps(loop.phase)), loop.phase.figure(carry.state)


def onwards(job: Job, place: int, before: Any, carry: Carry) -> tuple[Any, Carry]:
    """From the end of a long phase to the start of the next."""
    run, place = _through_brief(job, place + 1, job.loop(place).finish(before, carry))
    return run, job.loop(place).begin(run)


def ending(job: Job, place: int, closes: bool, before: Any, carry: Carry, status: Any) -> Any:
    """The result, from anywhere in a long phase. If it `closes`, the brief ones after it run."""
    run = job.loop(place).finish(before, carry)
    return job.plan.result(_through_brief(job, place + 1, run)[0] if closes else run, status)


def _through_brief(job: Job, place: int, run: Any) -> tuple[Any, int]:
    for _ in itertools.takewhile(lambda phase: phase.is_brief, job.plan.phases()[place:]):
        run, place = job.loop(place).run(run), place + 1
    return run, place
