"""Running a study's parts on all cores. XLA keeps a loop of small steps on one."""

import contextlib
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

import jax
import loky

from liso_jax.experiments._cases import calls_host
from liso_jax.experiments._parts import Part
from liso_jax.experiments._runs import Record, kind_of

Outcome = tuple[Part, Record | Exception]


def outcomes(parts: list[Part]) -> Generator[list[Outcome], None, None]:
    """Yields the parts that have ended since the last time, each with its record or its error."""
    worker = _Worker()
    # A mesh's devices must meet the parts in one order.
    is_single = any(part.runs.mesh is not None or not part.runs.in_turn for part in parts)
    pool = ThreadPoolExecutor(
        1 if is_single else min([loky.cpu_count(), *(p.fitting for p in parts)])
    )
    try:
        left = {pool.submit(worker, part) for part in parts}
        while left:
            ended, left = wait(left, return_when=FIRST_COMPLETED)
            yield [future.result() for future in ended]
    finally:
        worker.is_called_off.set()
        pool.shutdown(wait=False, cancel_futures=True)


class _Worker:
    """Runs a part, in any thread."""

    def __init__(self) -> None:
        self._settings, self.is_called_off = _settings(), threading.Event()
        self._errors: dict[tuple[int, int], Exception] = {}
        self._compiling: dict[Any, threading.Lock] = {}
        self._is_batched: dict[Any, bool] = {}
        self._one_at_a_time = threading.Lock()

    def __call__(self, part: Part) -> Outcome:
        if part.place not in self._errors:
            try:
                with self._settings():
                    return part, self._run(part)
            except Exception as error:
                self._errors[part.place] = error
        return part, self._errors[part.place]

    def _run(self, part: Part) -> Record:
        kind = kind_of(part.runs)
        with self._compiling.setdefault(kind, threading.Lock()):
            if kind not in self._is_batched:
                self._is_batched[kind] = part.compile()
        # A batched solver blocks one of XLA's threads until the others have helped it, so with one
        # on each they wait for ever. And a user's Python callback need not be safe in threads.
        is_exclusive = self._is_batched[kind] or calls_host(part.case)
        with self._one_at_a_time if is_exclusive else contextlib.nullcontext():
            return part.run(self.is_called_off)


def _settings() -> Callable[[], contextlib.AbstractContextManager[Any]]:
    """Carries the caller's `with` blocks of JAX, which hold for one thread, into another."""
    options: tuple[Any, ...] = (
        jax.enable_x64,
        jax.default_device,
        jax.default_matmul_precision,
        jax.default_prng_impl,
        jax.threefry_partitionable,
    )
    values = [option.value for option in options]

    @contextlib.contextmanager
    def enter() -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for option, value in zip(options, values, strict=True):
                stack.enter_context(option(value))
            yield

    return enter
