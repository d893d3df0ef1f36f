"""The compiled runner: one program under a transformation, and otherwise segments.

Between segments Python is in charge, which is what the monitor and a checkpoint need. Where the
segments end has no effect on the result, unless a time limit is nearer than the budget.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from liso_jax import _clock
from liso_jax._jax.chunking import in_chunks
from liso_jax._phases.search import even_marks, log_marks
from liso_jax._problem.checks import is_transformed
from liso_jax._run import job as programs
from liso_jax._run import sharding
from liso_jax._run.checkpoint import Checkpoint
from liso_jax._run.compiling import compiled
from liso_jax._run.job import Job
from liso_jax._run.loop import num_steps
from liso_jax._run.monitor import HEARTBEAT, Monitor, noting_ctrl_c
from liso_jax._run.plan import History
from liso_jax._run.process_group import ProcessGroup
from liso_jax._run.progress import Bar
from liso_jax._run.result import Status
from liso_jax._store.files import FilePath

_MARKS = 20  # fixed stops of a watched search, both evenly and log-spaced: some 20 ms in all
_GROWTH = 8  # of a segment over the last, whose steps may have been cheaper


def run(
    job: Job,
    monitor: Monitor,
    checkpoint: FilePath | None = None,
    present: Callable[[Any], Any] = lambda result: result,
    history: History | None = None,
) -> Any:
    """`present` of the plan's result."""
    job = sharding.place(job.mesh, job)
    if not is_transformed(job):
        group = ProcessGroup(job.mesh)
        with contextlib.closing(Checkpoint(checkpoint, group, history)) as file:
            return _Runner(job, monitor, file, group, present).run()
    options = {"checkpoint": checkpoint, "callback": monitor.callback, "max_seconds": monitor.limit}
    for name, given in options.items():
        if given is not None:
            raise ValueError(
                f"{name} needs Python between batches, so it does not work under jit or vmap. "
                "Call it outside them, where the run is compiled all the same."
            )
    if (size := job.chunk) is None:
        return present(compiled(Job.whole, job.mesh, job)())
    return present(compiled(_in_chunks, None, job, size)())


def _in_chunks(job: Job, size: int) -> Any:
    return in_chunks(jax.jit(Job.whole), job, size)


def next_length(taken: int, seconds: float) -> int:
    """The steps of a segment that is to last a heartbeat, after one of `taken` steps."""
    return max(int(min(taken * HEARTBEAT / max(seconds, 1e-9), _GROWTH * taken)), 1)


class _Runner:
    def __init__(
        self,
        job: Job,
        monitor: Monitor,
        file: Checkpoint,
        group: ProcessGroup,
        present: Callable[[Any], Any],
    ) -> None:
        self._monitor, self._file, self._group, self._present = monitor, file, group, present
        self._search = self._place = job.next_long(0) or 0
        job, self._before, self._carry = file.open(job, self._search)
        self._job = jax.device_put(job)
        self._done = 0  # for the bar: the evaluations of the long phases before this one

    def run(self) -> Any:
        monitor = self._monitor
        monitor.bar = Bar(self._job.gauge, self._group.leads)
        with monitor.handing_over(self._result):
            with noting_ctrl_c() as presses:
                self._run_phase(presses)
                while (place := self._job.next_long(self._place + 1)) and not presses:
                    if self._group.most(monitor.is_late)[0]:
                        monitor.cut_short(Status.OUT_OF_TIME)
                        break
                    with monitor.paused():
                        onwards = self._program(programs.onwards, self._place)
                        started = jax.block_until_ready(onwards(self._before, self._carry))
                    self._place, (self._before, self._carry) = place, started
                    self._run_phase(presses)
            result = self._result()
            if self._job.gauge and monitor.ending == Status.BUDGET_SPENT:
                monitor.bar.show(self._job.gauge.total)
            return result

    def _run_phase(self, presses: list[int]) -> None:
        monitor, group, phase = self._monitor, self._group, self._job.plan.phases()[self._place]
        is_search = self._place == self._search
        try:
            for is_busy in self._segments():
                with group.jointly():
                    if is_search and self._file.is_due:
                        self._file.save(self._job, self._carry)
                is_due = is_search or bool(group.most(monitor.is_overdue)[0])
                with group.jointly():
                    stops = is_due and monitor.hears_stop(self._so_far)
                is_stopped, is_interrupted = group.most(stops, bool(presses))
                if is_interrupted:
                    raise KeyboardInterrupt
                if is_stopped:
                    monitor.has_stopped = True
                    if is_busy:
                        monitor.cut_short(Status.STOPPED)
                    break
        except BaseException:
            if is_search:
                self._file.save(self._job, self._carry)
            raise
        with group.jointly():
            if is_search:
                self._file.save(self._job, self._carry)
        self._done += phase.budget

    def _segments(self) -> Iterator[bool]:
        """Moves the carry on. After each segment it yields whether the phase is still busy."""
        monitor, group, limit = self._monitor, self._group, self._monitor.limit
        phase, block = self._job.plan.phases()[self._place], self._job.block(self._place, True)
        # If Python inside a segment raises, the carry from before it is still to be saved.
        donates = phase.is_bulky and not self._job.evaluate.function.calls_host
        advance = self._program(programs.segment, self._place, block, donates=donates)
        steps = num_steps(phase)
        marks = np.array([steps])
        if group.most(monitor.callback is not None)[0] and self._place == self._search:
            marks = np.union1d(log_marks(steps, _MARKS), even_marks(steps, _MARKS))
        block = 1 if jax.default_backend() == "cpu" else block  # a CPU leaves a block at any step
        step, length, since = int(self._carry.step), 1, 0.0
        first, is_busy, pace = step, step < steps, None
        if limit and is_busy:
            pace = np.float32(1)
            with limit.paused():
                for _ in range(2):  # no step: it compiles, for the first carry and for one it made
                    self._carry = jax.block_until_ready(advance(self._carry, np.int32(step), pace))[
                        0
                    ]
            since = limit.spent()
        while is_busy:
            wanted = min(length, int(marks[np.searchsorted(marks, step, "right")]) - step)
            taken = min(wanted + -wanted % block, steps - step)
            began = _clock.now()
            self._carry, busy, figure = advance(self._carry, np.int32(step + taken), pace)
            step, is_busy, room = step + taken, bool(busy), steps
            length = -group.most(-min(next_length(taken, _clock.now() - began), steps))[0]
            if monitor.bar.is_shown:
                monitor.bar.show(self._done + min(step * phase.size, phase.budget), figure)
            if limit and is_busy:
                ahead = limit.steps_left(step - first, since, steps - step)
                room, planned = (-each for each in group.most(*(-each for each in ahead)))
                pace = np.float32(steps / (step + planned))
                if room < steps - step:  # look again on the way, as the speed may change
                    length = min(length, -(-room // 2))
            if room == 0:
                monitor.cut_short(Status.OUT_OF_TIME)
            if step - taken > first:
                yield is_busy
            else:  # the first segment, save and callback compile too
                monitor.wait_anew()
                with monitor.paused():
                    yield is_busy
            is_busy &= room > 0

    def _so_far(self) -> Any:
        """Without a closing evaluation, which would come out of the budget."""
        if history := self._file.history:
            return history.so_far(*sharding.local((self._job.plan.search, self._carry)))
        return self._ending(self._job, False, Status.STOPPED)

    def _result(self) -> Any:
        job, ending = self._job, self._monitor.ending
        if ending != Status.BUDGET_SPENT:
            job = job.with_plan(job.plan.cut_short())
        return self._ending(job, True, ending)

    def _ending(self, job: Job, closes: bool, status: Status) -> Any:
        program = compiled(programs.ending, job.mesh, job.for_any_budget(), self._place, closes)
        return self._present(program(self._before, self._carry, np.int32(status)))

    def _program(self, action: Callable[..., Any], *settings: Any, **options: bool) -> Any:
        return compiled(action, self._job.mesh, self._job.for_any_budget(), *settings, **options)
