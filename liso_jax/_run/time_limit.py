"""The clock behind `max_seconds`."""

import contextlib
import math
from collections.abc import Iterator
from time import monotonic
from typing import Any

from liso_jax._problem import checks

_MARGIN = 0.02  # of the limit: schedules end this early, as the last steps may be slower


class TimeLimit:
    """It runs from when it is first read, so that compiling can come before."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._began: float | None = None

    @classmethod
    def of(cls, max_seconds: Any) -> "TimeLimit | None":
        seconds = checks.time_limit("max_seconds", max_seconds)
        return None if seconds is None else cls(seconds)

    def spent(self) -> float:
        if self._began is None:
            self._began = monotonic()
            return 0.0
        return monotonic() - self._began

    def left(self) -> float:
        return max(self._seconds - self.spent(), 0.0)

    def is_up(self) -> bool:
        return self.left() == 0

    def stop_until_read(self) -> None:
        self._seconds, self._began = self.left(), None

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        spent = self.spent()
        yield
        self._began = monotonic() - spent

    def steps_left(self, made: int, most: int) -> tuple[int, int]:
        """The steps that fit at the speed of the `made` so far, and those to plan for."""
        spent = self.spent()
        if spent == 0:
            return most, most
        ends = self._seconds, (1 - _MARGIN) * self._seconds
        fitting, planned = (math.floor(min((end - spent) * made / spent, most)) for end in ends)
        return max(fitting, 0), max(planned, 0)
