"""The time of day does not matter to a run, but how long things take does. Tests set it here."""

import contextlib
import time
from collections.abc import Callable, Iterator

_readers: list[Callable[[], float]] = [time.monotonic]


def now() -> float:
    """In seconds, from any origin."""
    return _readers[-1]()


@contextlib.contextmanager
def injected(read: Callable[[], float]) -> Iterator[None]:
    """Inside, time limits and the spacing of saves go by `read`, in every thread."""
    _readers.append(read)
    try:
        yield
    finally:
        _readers.pop()
