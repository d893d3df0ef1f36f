"""Calling a Python function on many points, here or through an executor."""

import concurrent.futures as futures
import contextlib
import functools
import logging
import math
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from liso_jax._api.objective import check_call, pair_hint, split_aux
from liso_jax._problem.checks import flag, time_limit, whole_number
from liso_jax._problem.constraints import Constraint
from liso_jax._problem.criterion import Criterion
from liso_jax._run.monitor import TimeLimit
from liso_jax.host import _dask
from liso_jax.host._constraints import AuxLevels, Levels, Outcome, Shape, WithLevels, levels_of
from liso_jax.host._residuals import ResidualReader, is_failure
from liso_jax.host._supervisor import POLL_SECONDS, Abandoning, Stopwatch, Supervisor

logger = logging.getLogger("liso_jax")

# Gives an index and the function's argument, or None if there is nothing to begin for now.
NextJob = Callable[[], tuple[int, Any] | None]


class Evaluation(NamedTuple):
    value: float  # as minimized
    error: BaseException | None  # what the function raised
    seconds: float
    constraints: Levels = ()
    residuals: np.ndarray | None = None
    aux: Any = None


OnResult = Callable[[int, Evaluation], None]  # takes a point's index too


class _Job(NamedTuple):
    number: int
    dask_key: str | None
    watch: Stopwatch


class Evaluator:
    """Reports each evaluation as soon as it ends. One that raises has the value NaN.

    Args:
        fun: Called as `fun(x, *args)`.
        args: More arguments for `fun`.
        executor: Runs the calls; None for this thread.
        catch: The exceptions that count as a failed evaluation. Others pass through.
        wait: When interrupted, wait for the evaluations under way and report them.
        max_in_flight: The most calls that the executor has at once; None for no limit.
        workers: The processes to start, in place of an executor.
        timeout: The seconds after which an evaluation fails. Both need `supervised`.
        has_aux: `fun` returns `(value, aux)`.
        criterion: Its value is residuals, which this judges.
        sign: -1 when maximizing.
        name: Of `fun`, in messages.

    Attributes:
        residuals: What reads them, in a fit.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        args: Any,
        executor: futures.Executor | None = None,
        catch: tuple[type[Exception], ...] = (Exception,),
        wait: bool = False,
        max_in_flight: int | None = None,
        workers: int | None = None,
        timeout: float | None = None,
        has_aux: bool = False,
        criterion: Criterion | None = None,
        sign: int = 1,
        name: str = "fun",
    ) -> None:
        check_call(fun, args)
        if executor is not None and not isinstance(executor, futures.Executor):
            raise TypeError(
                "executor must be a concurrent.futures.Executor, such as ThreadPoolExecutor(4) or "
                f"a Dask client's get_executor(); got {executor!r}."
            )
        self._timeout = time_limit("timeout", timeout)
        if workers is not None:
            workers = whole_number("workers", workers)
            if executor is not None:
                raise ValueError("Give workers or executor, not both: workers starts its own pool.")
        elif executor is None and self._timeout:
            workers = 1  # only another process can be killed
        self.has_executor = executor is not None
        self.is_parallel = self.has_executor or workers is not None
        if max_in_flight is not None:
            max_in_flight = whole_number("max_in_flight", max_in_flight)
            if not self.is_parallel:
                raise ValueError(
                    "max_in_flight needs an executor, such as "
                    f"executor=ThreadPoolExecutor({max_in_flight}), or workers={max_in_flight}."
                )
        self.max_in_flight, self._workers = max_in_flight, workers
        self.has_aux = flag("has_aux", has_aux)
        self.aux_levels: AuxLevels | None = None
        self.sign, self.name = sign, name
        self.residuals = None if criterion is None else ResidualReader(criterion)
        self._supervisor: Supervisor | None = None
        self._fun, self._args, self._executor = fun, args, executor
        self._is_dask = executor is not None and _dask.is_dask(executor)
        self.catch, self._wait, self._level_count = catch, wait, 0

    @property
    def keeps_outputs(self) -> bool:
        return self.has_aux or self.residuals is not None

    @property
    def lacks_shapes(self) -> bool:
        """Whether it takes an evaluation to learn how many levels or residuals there are."""
        lacks_levels = self.aux_levels is not None and None in self.aux_levels.shapes
        return lacks_levels or (self.residuals is not None and self.residuals.shapes is None)

    def add_constraints(
        self, constraints: Sequence[Constraint], shapes: Sequence[Shape | None]
    ) -> None:
        """From now on each evaluation comes with their levels. Those from `aux` have no shape."""
        if known := [shape for shape in shapes if shape is not None]:
            self._fun = WithLevels(self._fun, constraints)
            self._level_count = sum(map(math.prod, known))
        if None in shapes:
            self.aux_levels = AuxLevels(constraints, shapes)

    @contextlib.contextmanager
    def supervised(self, x0: Any) -> Iterator[None]:
        """Inside, `workers` and `timeout` hold. No process that it starts outlives it."""
        call = self._fun, self._args
        if self._workers:
            from liso_jax.host._pool import Pool  # here, as loky is slow to import

            self._supervisor = Pool(*call, x0, self._workers, self._timeout)
        elif self._executor and self._timeout:
            self._supervisor = Abandoning(*call, self._executor, self.max_in_flight, self._timeout)
        try:
            yield
        finally:
            if self._supervisor:
                self._supervisor.close()

    def levels_at(self, x: Any) -> Levels:
        """Without calling the function. If a constraint raises, all are NaN."""
        if not isinstance(self._fun, WithLevels):
            return ()
        try:
            return self._fun.levels(x, *self._args)
        except self.catch as error:
            logger.warning("A constraint raised at x = %.500r: %r", x, error)
            return levels_of(error, self._level_count)

    def __call__(self, next_job: NextJob, report: OnResult, limit: TimeLimit | None = None) -> None:
        """Returns once `next_job` has nothing to give and nothing is under way, or at `limit`."""
        if limit:
            next_job = functools.partial(_in_time, next_job, limit)
        if self.is_parallel:
            return self._distribute(next_job, report, limit)
        for index, x in iter(next_job, None):
            began = time.perf_counter()
            try:
                value = self._fun(x, *self._args)
            except self.catch as error:
                report(index, self._failed(error, time.perf_counter() - began))
            else:
                report(index, self._ended(value, time.perf_counter() - began))

    def once(self, x: Any) -> Evaluation:
        jobs, results = iter([(0, x)]), []
        self(lambda: next(jobs, None), lambda _, found: results.append(found))
        return results[0]

    def _ended(self, value: Any, seconds: float) -> Evaluation:
        if self.keeps_outputs:
            return self._with_aux(value, seconds)
        if isinstance(value, Outcome):
            levels = levels_of(value, self._level_count)
            return Evaluation(self.sign * _as_float(value.value), None, seconds, levels)
        return Evaluation(self.sign * _as_float(value), None, seconds)

    def _with_aux(self, output: Any, seconds: float) -> Evaluation:
        levels: Levels = ()
        if isinstance(output, Outcome):
            output, levels = output.value, levels_of(output, self._level_count)
        value, aux = (
            split_aux(output) if self.has_aux and not is_failure(output) else (output, None)
        )
        value, flat = self.residuals.read(value) if self.residuals else (_as_float(value), None)
        error, outputs = None, None
        if self.aux_levels:
            try:
                outputs = self.aux_levels.outputs(aux)
            except self.catch as caught:
                if math.isfinite(value):  # a simulation that failed need not give a whole aux
                    value, error = math.nan, caught
            levels = self.aux_levels.merged(levels, outputs)
        return Evaluation(self.sign * value, error, seconds, levels, flat, aux)

    def _failed(self, error: BaseException, seconds: float) -> Evaluation:
        levels = levels_of(error, self._level_count) if self._level_count else ()
        if self.aux_levels:
            levels = self.aux_levels.merged(levels, None)
        return Evaluation(math.nan, error, seconds, levels)

    def _distribute(self, next_job: NextJob, report: OnResult, limit: TimeLimit | None) -> None:
        pending: dict[futures.Future[Any], _Job] = {}
        # Not futures.wait, which never wakes for a future that a shutdown has cancelled.
        ended: queue.SimpleQueue[futures.Future[Any]] = queue.SimpleQueue()
        try:
            while True:
                while len(pending) != self.max_in_flight and (job := next_job()):
                    future, submitted = self._submit(*job)
                    pending[future] = submitted
                    future.add_done_callback(submitted.watch.stop)
                    future.add_done_callback(ended.put)
                if not pending:
                    return
                try:
                    future = ended.get(timeout=min(limit.left(), POLL_SECONDS) if limit else None)
                except queue.Empty:
                    if limit and limit.is_up():
                        self._drop(pending)
                        return
                else:
                    self._report(future, pending.pop(future), report)
        finally:
            self._salvage(pending, ended, report)

    def _drop(self, pending: dict[futures.Future[Any], _Job]) -> None:
        while pending:
            pending.popitem()[0].cancel()
        if self._supervisor:
            self._supervisor.drop_all()

    def _submit(self, number: int, x: Any) -> tuple[futures.Future[Any], _Job]:
        watch = Stopwatch()
        if self._supervisor:
            return self._supervisor.submit(x, watch), _Job(number, None, watch)
        assert self._executor is not None
        call = self._fun, x, *self._args
        if not self._is_dask:
            return self._executor.submit(*call), _Job(number, None, watch)
        key = _dask.new_key()
        return _dask.submit(self._executor, key, *call), _Job(number, key, watch)

    def _report(self, future: futures.Future[Any], job: _Job, report: OnResult) -> None:
        try:
            value = future.result()
        except (futures.BrokenExecutor, futures.CancelledError):
            raise  # the executor failed, which says nothing of the point
        except self.catch as error:
            report(job.number, self._failed(error, job.watch.seconds))
        else:
            report(job.number, self._ended(value, job.watch.seconds))

    def _salvage(
        self,
        pending: dict[futures.Future[Any], _Job],
        ended: queue.SimpleQueue[futures.Future[Any]],
        report: OnResult,
    ) -> None:
        """Cancels what has not begun. Failures are dropped: the interruption may be their cause."""
        keys = {job.dask_key for job in pending.values() if job.dask_key}
        if keys and self._wait:
            keys = _dask.not_begun(self._executor, keys)
        for future, job in pending.items():
            if job.dask_key is None or job.dask_key in keys:
                future.cancel()
        if not self._wait:
            return
        if running := sum(not future.done() for future in pending):
            logger.warning("Waiting to save %d running evaluations. Ctrl-C drops them.", running)
        for future in pending:
            future.add_done_callback(ended.put)  # again: the interruption may have taken the first
        while pending:
            future = ended.get()
            done = pending.pop(future, None)
            if done and not future.cancelled() and future.exception() is None:
                report(done.number, self._ended(future.result(), done.watch.seconds))


def _in_time(next_job: NextJob, limit: TimeLimit) -> tuple[int, Any] | None:
    job = next_job()  # first, since the first draw compiles
    return None if limit.is_up() else job


def _as_float(value: Any) -> float:
    if isinstance(value, float):
        return float(value)
    while isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    if isinstance(getattr(value, "size", None), int):
        if value.size != 1:
            raise ValueError(
                f"fun must return a scalar, but it returned shape {value.shape}. It is given one "
                "point at a time: reduce its output, with np.sum for example."
            )
        if np.ma.is_masked(value):
            return math.nan
        value = value.item() if hasattr(value, "item") else np.asarray(value).item()
    if not hasattr(value, "__float__"):
        raise TypeError(
            f"fun must return one real number, but it returned {value!r:.80}.{pair_hint(value)}"
        )
    return float(value)
