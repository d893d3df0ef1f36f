"""Holding evaluations to a time limit. Each one under way has a thread that watches it."""

import abc
import concurrent.futures as futures
import logging
import math
import threading
import time
from collections.abc import Callable
from typing import Any

from liso_jax.host import _dask

# A function that raises at random half of the time gives such a streak once in 65,536 tries.
LEAST_STREAK = 16
POLL_SECONDS = 0.1  # how soon a death or a stop is noticed. A value is noticed at once
_UNKNOWN_SIZE = 256  # the evaluations that an executor of unknown size is given at once


class Stopwatch:
    """Times one evaluation, from when it was handed over unless it is started again."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.start()

    def start(self) -> None:
        self._began = time.perf_counter()

    def read(self) -> float:
        return time.perf_counter() - self._began

    def stop(self, future: Any = None) -> None:
        self.seconds = self.read()


class Supervisor(abc.ABC):
    """Runs `size` calls of `fun(x, *args)` at a time, so that none's limit runs in a queue."""

    def __init__(self, size: int, timeout: float | None) -> None:
        self._timeout = math.inf if timeout is None else timeout
        self._threads = futures.ThreadPoolExecutor(size, "liso_jax")
        self._dropped = threading.Event()

    def submit(self, x: Any, watch: Stopwatch) -> futures.Future[Any]:
        return self._threads.submit(self._evaluate, x, watch, self._dropped)

    def drop_all(self) -> None:
        """Gives up the evaluations that were submitted until now."""
        self._dropped.set()
        self._dropped = threading.Event()

    def close(self) -> None:
        self._dropped.set()
        self._threads.shutdown(cancel_futures=True)

    @abc.abstractmethod
    def _evaluate(self, x: Any, watch: Stopwatch, dropped: threading.Event) -> Any: ...


def wait_for(
    future: futures.Future[Any],
    dropped: threading.Event,
    timeout: float = math.inf,
    check: Callable[[], None] = lambda: None,
) -> Any:
    """The future's result. Meanwhile `check` is called now and then."""
    watch, done = Stopwatch(), threading.Event()
    future.add_done_callback(lambda _: done.set())
    while not done.wait(min(POLL_SECONDS, timeout - watch.read())):
        if dropped.is_set():
            raise futures.CancelledError
        if watch.read() >= timeout:
            raise TimeoutError(f"The evaluation took longer than timeout={timeout:g} seconds.")
        check()
    return future.result()


class Abandoning(Supervisor):
    """For the user's executor, where a late evaluation cannot be killed and keeps its worker."""

    def __init__(
        self,
        fun: Callable[..., Any],
        args: Any,
        executor: futures.Executor,
        max_in_flight: int | None,
        timeout: float,
    ) -> None:
        self._is_dask = _dask.is_dask(executor)
        known = _dask.size(executor) if self._is_dask else getattr(executor, "_max_workers", None)
        size = known or max_in_flight or _UNKNOWN_SIZE
        super().__init__(size, timeout)
        self._fun, self._args, self._executor = fun, args, executor
        self._free, self._has_warned = threading.Semaphore(size), False
        self._last_begun = Stopwatch()
        self._starting = []
        if isinstance(executor, futures.ProcessPoolExecutor):  # its imports are not `fun`'s time
            self._starting = [executor.submit(callable, fun) for _ in range(size)]

    def _evaluate(self, x: Any, watch: Stopwatch, dropped: threading.Event) -> Any:
        for future in self._starting:
            wait_for(future, dropped)
        self._take_a_worker(dropped)
        watch.start()
        self._last_begun.start()
        call = self._fun, x, *self._args
        try:
            if self._is_dask:
                future = _dask.submit(self._executor, _dask.new_key(), *call)
            else:
                future = self._executor.submit(*call)
        except RuntimeError as error:  # it is broken, or was shut down
            self._free.release()
            raise futures.BrokenExecutor(f"The executor takes no more work: {error}") from error
        future.add_done_callback(lambda _: self._free.release())
        try:
            return wait_for(future, dropped, self._timeout)
        finally:
            if not self._is_dask:  # there a task that runs on would seem to have freed its worker
                future.cancel()

    def _take_a_worker(self, dropped: threading.Event) -> None:
        """If none is ever free, gives up after as long as it takes to find an outage."""
        waited = Stopwatch()
        while not self._free.acquire(timeout=POLL_SECONDS):
            if dropped.is_set():
                raise futures.CancelledError
            if min(waited.read(), self._last_begun.read()) > LEAST_STREAK * self._timeout:
                raise futures.BrokenExecutor(
                    "Every worker of the executor is held by an evaluation that overran its "
                    "timeout. With workers= in place of executor=, such evaluations are killed."
                )
            if not self._has_warned:
                self._has_warned = True
                logging.getLogger("liso_jax").warning(
                    "An evaluation that overran its timeout still holds a worker of the executor."
                )
