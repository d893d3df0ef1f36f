"""One method state at work: its points go out one by one, and its batches are told when whole.

What it draws depends only on the order of the calls to `draw` and `finish`, so a journal that
keeps this order can replay it.
"""

import collections
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from liso_jax.host._domain import Grid
from liso_jax.host._outage import OutageWatch
from liso_jax.host._stepper import Batch, Stepper


@dataclasses.dataclass(slots=True)
class Sample:
    """One call of the function. On a grid it answers for every point drawn in its cell."""

    index: int
    point: np.ndarray
    value: float | None = None  # as minimized; None until the call ends
    raised: bool = False
    is_probe: bool = False  # a point that once worked, evaluated again to detect an outage
    awaited_by: list["_OpenBatch"] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(slots=True)
class _OpenBatch:
    batch: Batch
    first_new: int  # samples below this index were drawn for earlier batches
    samples: list[Sample] = dataclasses.field(default_factory=list)
    missing: int = 0


@dataclasses.dataclass
class Leg:
    """Draws batches as points are asked for, and tells each once its last value is in.

    Attributes:
        budget: The most samples.
        most_points: The most points to draw, repeats included.
        overlap: Draw a new batch while others still wait for values.
        cells: On a grid, the sample of each cell so far.
        on_told: Called with each batch's points and values. Nothing is drawn while it says true.
        draws: The batches and probes so far.
        issued: The samples so far, ended or not.
        told: The samples in the batches that the method was told.
        waiting: The samples that have not ended, by index.
    """

    stepper: Stepper
    budget: int
    most_points: int
    overlap: bool
    grid: Grid | None
    cells: dict[Any, Sample]
    outage: OutageWatch
    on_told: Callable[[np.ndarray, np.ndarray], bool]
    is_stopped: bool = False

    def __post_init__(self) -> None:
        self.draws = self.issued = self.told = self._steps = self._points = 0
        self.waiting: dict[int, Sample] = {}
        self._unsent: collections.deque[Sample] = collections.deque()
        self._next: Batch | None = None
        self._is_probing = False

    @property
    def has_room(self) -> bool:
        is_exhausted = self.grid is not None and len(self.cells) == self.grid.size
        return self.issued < self.budget and self._points < self.most_points and not is_exhausted

    def next_sample(self) -> Sample | None:
        """The next point to evaluate; None if there is none until another one ends."""
        is_stalled = False
        while True:
            while self._unsent:
                if (sample := self._unsent.popleft()).value is None:
                    return sample
            must_wait = self._is_probing or is_stalled or (self.waiting and not self.overlap)
            if must_wait or self.is_stopped or not self.has_room:
                return None
            is_stalled = self.draw()

    def draw(self) -> bool:
        """Opens a batch, or a probe if an outage is suspected. Says if it waits for a value."""
        self.draws += 1
        if self.outage.is_suspicious:
            self._issue(self.outage.sound_point).is_probe = self._is_probing = True
            return True
        batch, self._next = self._next or self.stepper.ask(self._steps), None
        self._steps += 1
        entry = _OpenBatch(batch, self.issued)
        for point in batch.points:
            if not self.has_room:
                break
            self._points += 1
            sample = self._issue(point) if self.grid is None else self._sample_at(self.grid, point)
            entry.samples.append(sample)
            if sample.value is None:
                sample.awaited_by.append(entry)
                entry.missing += 1
        if not entry.missing:
            self._tell(entry)
        return entry.missing > 0

    def finish(self, index: int, value: float, raised: bool) -> None:
        sample = self.waiting.pop(index)
        sample.value, sample.raised = value, raised
        if sample.is_probe:
            self._is_probing = False
            self.told += 1
            self.outage.see(sample.point, raised)
        entries, sample.awaited_by = sample.awaited_by, []
        for entry in entries:
            entry.missing -= 1
            if not entry.missing:
                self._tell(entry)

    def _sample_at(self, grid: Grid, point: np.ndarray) -> Sample:
        if (cell := grid.cell_of(point)) not in self.cells:
            self.cells[cell] = self._issue(point)
        return self.cells[cell]

    def _issue(self, point: Any) -> Sample:
        sample = self.waiting[self.issued] = Sample(self.issued, point)
        self._unsent.append(sample)
        self.issued += 1
        return sample

    def _tell(self, entry: _OpenBatch) -> None:
        # In the order drawn, so that an executor's timing changes nothing.
        new = {each.index: each for each in entry.samples if each.index >= entry.first_new}
        for sample in new.values():
            self.outage.see(sample.point, sample.raised)
        self.told += len(new)
        count, size = len(entry.samples), self.stepper.size
        values = np.full(size, math.nan)
        values[:count] = [sample.value for sample in entry.samples]
        evaluated = np.arange(size) < count
        self._next = self.stepper.tell_and_ask(entry.batch, values, evaluated, self._steps)
        self.is_stopped = self.on_told(entry.batch.points[:count], values[:count])
