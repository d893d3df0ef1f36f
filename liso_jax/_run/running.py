"""Running a job: as one program under a transformation, and otherwise in segments.

Between segments Python is in charge, which is what Ctrl-C, a callback and a checkpoint need. Where
the segments end has no effect on the result, unless a time limit is nearer than the budget.
"""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import replace
from liso_jax._methods.covariance_liso import CovarianceLiso
from liso_jax._problem.checks import is_concrete
from liso_jax._run import loop, sharding
from liso_jax._run.checkpoint import Checkpoint
from liso_jax._run.compiling import compiled
from liso_jax._run.job import Job, Past
from liso_jax._run.loop import Carry
from liso_jax._run.result import Status, attach_result
from liso_jax._run.search import for_any_budget
from liso_jax._run.team import Team
from liso_jax._run.time_limit import TimeLimit
from liso_jax._store.files import FilePath

_SEGMENT_SECONDS = 0.25  # short to someone at the keyboard, and a thousand times a segment's cost
_MARKS = 20  # fixed stops of a watched run, both evenly and log-spaced: some 20 ms in all
_GROWTH = 8  # of a segment over the last, whose steps may have been cheaper


def run(
    job: Job,
    past: Past | None = None,
    checkpoint: FilePath | None = None,
    watch: Callable[[Job, Carry], bool] | None = None,
    present: Callable[[Any], Any] = lambda outcome: outcome,
    limit: TimeLimit | None = None,
) -> Any:
    """Returns `present(job.finish(...))`. `watch` is called between segments, and True stops.

    With a `limit`, what `present` returns must have a `status`.
    """
    job, past = sharding.place(job.mesh, (job, past))
    if is_transformed((job, past)):
        for name, given in ("checkpoint", checkpoint), ("callback", watch), ("max_seconds", limit):
            if given is not None:
                raise ValueError(
                    f"{name} needs Python between batches, so it does not work under jit or vmap. "
                    "Call it outside them, where the run is compiled all the same."
                )
        return present(compiled(_whole, job.mesh, job)(past))

    team = Team(job.mesh)
    with contextlib.closing(Checkpoint(checkpoint, job, past, team)) as file:
        job = jax.device_put(job)
        job, carry = file.restore() or (job, _once(Job.begin, job, past))
        (is_watched,), is_late = team.most(watch is not None), False
        try:
            with _noting_ctrl_c() as presses:
                try:
                    segments = _segments(job, carry, bool(is_watched), team, limit)
                    for carry, is_late in segments:  # noqa: B007
                        with team.jointly():
                            if file.is_due:
                                file.save(job, carry)
                        with team.jointly():
                            stops = watch is not None and watch(job, carry)
                        is_stopped, is_interrupted = team.most(stops, bool(presses))
                        if is_interrupted:
                            raise KeyboardInterrupt
                        if is_stopped:
                            break
                except BaseException:
                    file.save(job, carry)
                    raise
                with team.jointly():
                    file.save(job, carry)
            if presses:
                raise KeyboardInterrupt
        except (KeyboardInterrupt, OSError) as error:
            attach_result(error, present(_once(type(job).finish, job, carry)))
            raise
    if not is_late:
        return present(_once(type(job).finish, job, carry))
    result = present(_once(type(job).finish, job.out_of_time(), carry))
    was_cut = result.status == Status.STOPPED.value  # and has no trouble to report
    return replace(result, status=jnp.where(was_cut, Status.OUT_OF_TIME.value, result.status))


def is_transformed(tree: Any) -> bool:
    """Whether `tree` is traced, or this call is being staged although `tree` is all constants."""
    return not (is_concrete(tree) and is_concrete(jax.device_put(0)))


def _once(action: Callable[..., Any], job: Job, argument: Any) -> Any:
    return compiled(action, job.mesh, for_any_budget(job), quick=True)(argument)


def _whole(job: Job, past: Past | None) -> Any:
    return job.finish(job.loop().advance(job.begin(past), job.block))


def _segment(job: Job, carry: Carry, until: jax.Array, pace: Any) -> tuple[Carry, jax.Array]:
    run = replace(job, task=replace(job.task, pace=pace)).loop()
    carry = run.advance(carry, _block(job), until)
    return carry, run.is_busy(carry, run.steps)


def _block(job: Job) -> int:
    return 1 if jax.default_backend() == "cpu" else job.block


def _segments(
    job: Job, carry: Carry, is_watched: bool, team: Team, limit: TimeLimit | None
) -> Iterator[tuple[Carry, bool]]:
    """Yields the carry after each segment, and whether the time limit ends the run there."""
    steps, block = loop.num_steps(job.method, job.task), _block(job)
    marks = np.array([steps])
    if is_watched:
        marks = np.union1d(
            loop.log_checkpoints(steps, _MARKS), loop.even_checkpoints(steps, _MARKS)
        )
    is_long = isinstance(job.method, CovarianceLiso)  # its step is slow to compile
    advance = compiled(_segment, job.mesh, for_any_budget(job), quick=is_long)
    step, length = int(carry.step), 1
    first, is_busy, is_late, pace = step, step < steps, False, None
    if limit and is_busy:
        pace = np.float32(1)
        for _ in range(2):  # no step: it compiles, for the first carry and for one that it made
            carry, _ = jax.block_until_ready(advance(carry, np.int32(step), pace))
        limit.spent()
    while is_busy and not is_late:
        wanted = min(length, int(marks[np.searchsorted(marks, step, "right")]) - step)
        taken = min(wanted + -wanted % block, steps - step)
        began = time.perf_counter()
        carry, busy = advance(carry, np.int32(step + taken), pace)
        step, is_busy = step + taken, bool(busy)
        fitting = taken * _SEGMENT_SECONDS / (time.perf_counter() - began)
        length = max(int(min(fitting, _GROWTH * taken, steps)), 1)
        length = -team.most(-length)[0]  # that of the slowest process
        if limit and is_busy:
            ahead = limit.steps_left(step - first, steps - step)
            room, planned = (-each for each in team.most(*(-each for each in ahead)))
            is_late, pace = room == 0, np.float32(steps / (step + planned))
            if room < steps - step:  # look again on the way, as the speed may change
                length = min(length, -(-room // 2))
        # The first save and the first callback compile too.
        with limit.paused() if limit and step - taken == first else contextlib.nullcontext():
            yield carry, is_late


@contextlib.contextmanager
def _noting_ctrl_c() -> Iterator[list[int]]:
    """Only notes a first Ctrl-C.

    Raised inside a host callback it would wreck the segment, and raised in one process it would
    leave the others waiting.
    """
    presses: list[int] = []

    def note(number: int, frame: Any) -> None:
        if presses:
            raise KeyboardInterrupt
        presses.append(number)

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield presses
        return
    try:
        signal.signal(signal.SIGINT, note)
        yield presses
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
