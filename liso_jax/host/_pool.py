"""The processes behind `workers=`.

A pool breaks as a whole when one of its processes dies. So each worker is a loky pool of one, and
a death is the failure of exactly one evaluation.
"""

import concurrent.futures as futures
import os
import queue
import threading
from collections.abc import Callable
from typing import Any

import cloudpickle
import jax
import loky
import psutil

from liso_jax.host import _worker
from liso_jax.host._supervisor import Stopwatch, Supervisor, wait_for

cloudpickle.register_pickle_by_value(_worker)


class Pool(Supervisor):
    """Starts a worker when it is first needed, and again after it has died or was killed."""

    def __init__(
        self, fun: Callable[..., Any], args: Any, x0: Any, size: int, timeout: float | None
    ) -> None:
        super().__init__(size, timeout)
        _pickled("x0", x0)
        call = _pickled("fun, args or a constraint", (fun, tuple(args)))
        environment = {
            # Else a JAX array in `args` would make each worker claim most of a GPU.
            "JAX_PLATFORMS": os.environ.get("JAX_PLATFORMS") or "cpu",
            "XLA_PYTHON_CLIENT_PREALLOCATE": os.environ.get(
                "XLA_PYTHON_CLIENT_PREALLOCATE", "false"
            ),
            "JAX_ENABLE_X64": str(int(jax.dtypes.canonicalize_dtype(float) == "float64")),
            "LOKY_MAX_MEMORY_LEAK_SIZE": "1e30",  # else loky swaps a worker that grows, unseen
        }
        self._workers = [_Worker(call, environment) for _ in range(size)]
        self._idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)

    def close(self) -> None:
        try:
            self._dropped.set()
            for worker in self._workers:  # first, as a second Ctrl-C may cut the waiting short
                worker.kill()
            super().close()
        finally:
            for worker in self._workers:
                worker.stop()

    def _evaluate(self, x: Any, watch: Stopwatch, dropped: threading.Event) -> Any:
        worker = self._idle.get()
        try:
            return worker.evaluate(x, watch, dropped, self._timeout)
        finally:
            self._idle.put(worker)


class _Worker:
    def __init__(self, call: bytes, environment: dict[str, str]) -> None:
        self._call, self._environment = call, environment
        self._executor: Any = None
        self._process: psutil.Process | None = None

    def evaluate(self, x: Any, watch: Stopwatch, dropped: threading.Event, timeout: float) -> Any:
        if dropped.is_set():
            raise futures.CancelledError
        if self._process is None or not _worker.is_alive(self._process):
            self._start(dropped)
        watch.start()
        future = None
        try:
            future = self._executor.submit(_worker.call, x)
            return wait_for(future, dropped, timeout, self._bury)
        except (futures.BrokenExecutor, SystemExit) as error:
            self.stop()
            raise ChildProcessError("The worker died during the evaluation.") from error
        finally:
            if future is not None and not future.done():
                self.stop()

    def kill(self) -> None:
        if process := self._process:
            _worker.kill_family(process)

    def stop(self) -> None:
        self.kill()
        executor, self._executor, self._process = self._executor, None, None
        if executor is not None:
            executor.shutdown(kill_workers=True)

    def _start(self, dropped: threading.Event) -> None:
        self.stop()
        try:
            self._executor = loky.ProcessPoolExecutor(1, env=self._environment)
            pid = wait_for(self._executor.submit(_worker.enter, os.getpid()), dropped)
            self._process = psutil.Process(pid)
            wait_for(self._executor.submit(_worker.load, self._call), dropped, check=self._bury)
        except BaseException as error:
            self.stop()
            raise futures.BrokenExecutor(
                f"A worker could not start, or could not load fun and args: {error!r:.300}"
            ) from error

    def _bury(self) -> None:
        """loky sees a death when a pipe closes, which the worker's children may hold open."""
        if self._process and not _worker.is_alive(self._process):
            self.kill()


def _pickled(name: str, value: Any) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except Exception as error:  # an object's own __reduce__ may raise anything
        raise TypeError(
            f"{name} cannot be sent to a worker process: {error}. Open files, locks and "
            "connections inside fun, or use executor=ThreadPoolExecutor(n)."
        ) from error
