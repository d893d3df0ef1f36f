"""A host run's `History`, as it grows."""

from typing import Any

import numpy as np

from liso_jax._run.loop import log_checkpoints
from liso_jax._run.result import History
from liso_jax.host._domain import Domain


class HistoryLog:
    """Rows at log-spaced numbers of batches, for a run of `steps` batches."""

    def __init__(self, domain: Domain, steps: int) -> None:
        self._domain, self._marks = domain, log_checkpoints(steps)
        self._rows: list[tuple[int, float, np.ndarray]] = []
        self._decoded: History | None = None  # decoding costs more than a batch of cheap calls

    def observe(self, batches: float, count: int, best_fun: float, answer: np.ndarray) -> None:
        """Fills the rows that are due after so many batches. The first is always due."""
        rows, marks = self._rows, self._marks
        while not rows or (len(rows) < len(marks) and marks[len(rows)] <= batches):
            rows.append((count, best_fun, answer.copy()))
            self._decoded = None

    def read(self) -> History:
        """The rows not yet reached repeat the latest."""
        if self._decoded is None:
            rows = self._rows + self._rows[-1:] * (len(self._marks) - len(self._rows))
            columns: list[Any] = [np.array(column) for column in zip(*rows, strict=True)]
            self._decoded = History(columns[0], columns[1], self._domain.decode_rows(columns[2]))
        return self._decoded
