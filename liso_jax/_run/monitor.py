"""What may come between two batches, in any phase and either driver.

That is the callback, the time limit, the progress bar and Ctrl-C.

Under a time limit a compiled run always makes its first batch and its closing evaluation. What
fixes a shape still goes by the budget, as the archive of `keep_samples` does. A second Ctrl-C does
not wait.
"""

import contextlib
import math
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any

import numpy as np

from liso_jax import _clock
from liso_jax._problem import checks
from liso_jax._run.progress import Bar
from liso_jax._run.result import Status

HEARTBEAT = 0.25  # seconds: short to someone at the keyboard, and a thousand times a look's cost
_MARGIN = 0.02  # of the limit: schedules end this early, as the last steps may be slower


class Monitor:
    """One call's.

    Attributes:
        ending: Why the run ends, if there is no trouble to report.
        has_stopped: Whether the callback has said so. It is not asked again.
    """

    def __init__(self, callback: Any = None, max_seconds: Any = None) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the result so far, got {callback!r}.")
        seconds = checks.time_limit("max_seconds", max_seconds)
        self.callback, self.limit = callback, None if seconds is None else TimeLimit(seconds)
        self.bar = Bar()
        self.ending, self.has_stopped = Status.BUDGET_SPENT, False
        self._asked_at = -math.inf

    @property
    def is_late(self) -> bool:
        return self.ending == Status.OUT_OF_TIME or bool(self.limit and self.limit.is_up())

    @property
    def is_overdue(self) -> bool:
        """After the search there is no news for a callback, but it may still want to stop."""
        return _clock.now() - self._asked_at >= HEARTBEAT

    def hears_stop(self, so_far: Callable[[], Any]) -> bool:
        if self.callback is None or self.has_stopped:
            return False
        reply = self.callback(so_far())
        self.wait_anew()
        # What a logging call happens to return, such as a count, is no answer.
        is_flag = isinstance(reply, bool) or getattr(reply, "dtype", None) == np.dtype(bool)
        self.has_stopped = is_flag and bool(reply)
        return self.has_stopped

    def wait_anew(self) -> None:
        self._asked_at = _clock.now()

    def cut_short(self, why: Status) -> None:
        """Notes that a phase has ended before its time. The first reason stays."""
        if self.ending == Status.BUDGET_SPENT:
            self.ending = why

    def paused(self) -> contextlib.AbstractContextManager[None]:
        """For compiling and replaying, which take none of the run's time."""
        return self.limit.paused() if self.limit else contextlib.nullcontext()

    @contextlib.contextmanager
    def handing_over(self, so_far: Callable[[], Any]) -> Iterator[None]:
        """An interruption, a failed write or a broken executor leaves with the work so far."""
        try:
            yield
        except (KeyboardInterrupt, OSError, BrokenExecutor, CancelledError) as error:
            if "result" not in vars(error):
                self.has_stopped = True
                self.cut_short(Status.STOPPED)
                vars(error)["result"] = so_far()
                error.add_note(
                    "The work so far is in this exception's `result`: sys.last_value.result."
                )
            raise
        finally:
            self.bar.close()


class TimeLimit:
    """It runs from when it is first read, so that setting up can come before."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._began: float | None = None

    def spent(self) -> float:
        if self._began is None:
            self._began = _clock.now()
            return 0.0
        return _clock.now() - self._began

    def left(self) -> float:
        return max(self._seconds - self.spent(), 0.0)

    def is_up(self) -> bool:
        return self.left() == 0

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        spent = self.spent()
        yield
        self._began = _clock.now() - spent

    def steps_left(self, made: int, since: float, most: int) -> tuple[int, int]:
        """The steps that fit at the speed of those `made` `since` then, and those to plan for."""
        spent = self.spent()
        if spent == since:
            return most, most
        ends, speed = (self._seconds, (1 - _MARGIN) * self._seconds), made / (spent - since)
        fitting, planned = (math.floor(min((end - spent) * speed, most)) for end in ends)
        return max(fitting, 0), max(planned, 0)


@contextlib.contextmanager
def noting_ctrl_c() -> Iterator[list[int]]:
    """Only notes a first Ctrl-C, and raises it at the end of the block.

    Raised inside a host callback it would wreck a compiled program, and raised in one process it
    would leave the others waiting.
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
    if presses:
        raise KeyboardInterrupt
