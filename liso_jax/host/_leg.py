"""One phase at work: its points go out one by one, and come back in groups.

What it draws depends only on the order of the calls to `take` and `finish`, so a journal that
keeps this order can replay it.
"""

import collections
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from liso_jax._store.journal import Record
from liso_jax.host._domain import Grid
from liso_jax.host._stepper import Batch, Stepper, gather
from liso_jax.host._supervisor import LEAST_STREAK

_NEARLY = 0.75  # to drop the rest costs at most 4 / 3 times the evaluations; to tell it late, twice


@dataclasses.dataclass(slots=True)
class Sample:
    """One call of the function. On a grid it answers for every point drawn in its cell."""

    index: int
    point: np.ndarray
    record: Any = None  # a `Record`, once it has ended
    is_claim: bool = False  # its value was given, and has not been evaluated in this run
    is_probe: bool = False  # a point that once worked, evaluated again to detect an outage


def cell_of(point: np.ndarray, grid: Grid | None) -> Any:
    """Equal for points that give the function the same argument."""
    return grid.cell_of(point) if grid else point.tobytes()


class OutageWatch:
    """Counts exceptions in a row. After too many, a point that once worked settles the matter.

    Attributes:
        streak: The exceptions in a row until now.
        sound_point: The last point at which the function returned, if there is one.
    """

    def __init__(self) -> None:
        self.sound_point: np.ndarray | None = None
        self.streak, self._patience = 0, LEAST_STREAK

    @property
    def is_suspicious(self) -> bool:
        return self.streak >= self._patience and self.sound_point is not None

    def see(self, record: Record) -> None:
        if record.raised:
            self.streak += 1
        else:
            # Doubling keeps the number of false alarms logarithmic in the longest streak.
            self._patience = max(self._patience, 2 * self.streak)
            self.streak, self.sound_point = 0, record.x


class _Drawn(NamedTuple):
    slot: int
    step: int
    batch: Batch
    sample: Sample
    is_repeat: bool


@dataclasses.dataclass
class Leg:
    """Draws batches as points are asked for, and tells the phase a batch's worth at a time.

    As a rule each batch is told once its last value is in. For a method that needs fresh values, a
    slow point holds no others back: a group is the first points to end, from whichever batches. If
    batches cannot mix, one that is nearly whole is told as it is when the next must be drawn.

    Attributes:
        most_points: The most points to take, repeats included.
        budget: The most samples. Without one, a probe for an outage comes on top of the points.
        draws_ahead: A batch can be drawn while others still wait for values.
        overlap: And it is.
        cells: The samples that need not be repeated, by `cell_of` their points: on a grid all so
            far, and else those that the leg was given.
        on_told: Called with the records of each group.
        is_called_off: Then, or if it `is_late`, nothing more is taken.
        is_last: No later evaluation could show that the function works.
        taken: The points so far, repeats included.
        issued: The samples so far, ended or not.
        told: The samples that the phase was told, or never will be.
        best_untold: The best sample that ended after its batch was told.
        waiting: The samples that have not ended, by index.
    """

    stepper: Stepper
    outage: OutageWatch
    most_points: int
    budget: float = math.inf
    draws_ahead: bool = False
    overlap: bool = False
    needs_fresh_values: bool = False
    can_mix: bool = False
    grid: Grid | None = None
    cells: dict[Any, Sample] = dataclasses.field(default_factory=dict)
    on_told: Callable[[list[Record]], None] = lambda records: None

    def __post_init__(self) -> None:
        self.is_called_off = self.is_late = self.is_last = False
        self.taken = self.issued = self.told = self._steps = 0
        self.waiting: dict[int, Sample] = {}
        self._unsent: collections.deque[Sample] = collections.deque()
        self._untaken: collections.deque[tuple[int, Batch]] = collections.deque()
        self._awaiting: dict[int, list[_Drawn]] = collections.defaultdict(list)  # by sample
        self._groups: dict[int, list[_Drawn]] = collections.defaultdict(list)
        self._told_early: set[int] = set()
        self.best_untold: Record | None = None
        self._next: Batch | None = None
        self._is_probing, self._repeats_waiting = False, 0

    @property
    def has_room(self) -> bool:
        is_exhausted = self.grid and not self.is_last and len(self.cells) == self.grid.size
        return self.issued < self.budget and self.taken < self.most_points and not is_exhausted

    @property
    def can_take(self) -> bool:
        """For a replay, which follows whatever overlap the first call had."""
        return self.has_room and (self.draws_ahead or bool(self._untaken) or not self.waiting)

    def next_sample(self) -> Sample | None:
        """The next point to evaluate; None if there is none until another one ends."""
        while True:
            while self._unsent:
                if (sample := self._unsent.popleft()).index in self.waiting:
                    return sample
            ends_batch = self.waiting and not (self._untaken or self.overlap)
            is_stuck = self._is_probing or self._repeats_waiting >= self.stepper.size
            is_stopped = self.is_called_off or self.is_late or self.stepper.is_done
            if ends_batch or is_stuck or is_stopped or not self.has_room:
                return None
            self.take()

    def take(self) -> None:
        """Takes the phase's next point, or a probe if an outage is suspected."""
        self.taken += 1
        if not self._untaken and self.needs_fresh_values:
            self._tell_if_nearly_whole(self._steps)
        if self.outage.is_suspicious and not self.is_last:
            self.most_points += self.budget == math.inf
            self._issue(self.outage.sound_point).is_probe = self._is_probing = True
            return
        if not self._untaken:
            batch, self._next = self._next or self.stepper.ask(self._steps), None
            self._steps += 1
            self._untaken.extend((slot, batch) for slot in range(self.stepper.size))
        slot, batch = self._untaken.popleft()
        point, issued = batch.points[slot], self.issued
        sample = self._sample_at(point)
        sample.is_probe |= self.is_last and self.outage.is_suspicious
        drawn = _Drawn(slot, self._steps, batch, sample, is_repeat=self.issued == issued)
        if sample.index in self.waiting:
            self._awaiting[sample.index].append(drawn)
            self._repeats_waiting += drawn.is_repeat
        else:
            self._collect(drawn)

    def finish(self, index: int, record: Record) -> None:
        sample = self.waiting.pop(index)
        sample.record = record
        if sample.is_probe and not self.is_last:
            self._is_probing = False
            self.told += 1
            self.outage.see(record)
        for drawn in self._awaiting.pop(index, ()):
            self._repeats_waiting -= drawn.is_repeat
            self._collect(drawn)

    def tell_the_rest(self) -> None:
        """Tells the groups that the end of the run has left short."""
        for key in list(self._groups):
            self._tell(self._groups.pop(key))

    def _sample_at(self, point: np.ndarray) -> Sample:
        if not (self.grid or self.cells):
            return self._issue(point)
        sample = self.cells.get(cell := cell_of(point, self.grid)) or self._issue(point)
        if self.grid:
            self.cells[cell] = sample
        return sample

    def _issue(self, point: Any) -> Sample:
        sample = self.waiting[self.issued] = Sample(self.issued, point)
        self._unsent.append(sample)
        self.issued += 1
        return sample

    def _tell_if_nearly_whole(self, step: int) -> None:
        if len(self._groups.get(step, ())) >= _NEARLY * self.stepper.size:
            self._told_early.add(step)
            self._tell(self._groups.pop(step))

    def _collect(self, drawn: _Drawn) -> None:
        if drawn.step in self._told_early:
            self.told += not drawn.is_repeat
            least = self.best_untold.value if self.best_untold else math.inf
            if (record := drawn.sample.record).value < least and not record.constraints:
                self.best_untold = record
            return
        key = -1 if self.can_mix else drawn.step
        self._groups[key].append(drawn)
        if len(self._groups[key]) == self.stepper.size:
            self._tell(self._groups.pop(key))
            if self.can_mix:
                self._untaken.clear()  # points from the new state are better

    def _tell(self, group: list[_Drawn]) -> None:
        group.sort(key=lambda drawn: (drawn.slot, drawn.step))  # whatever the executor's timing
        for drawn in group:
            if not drawn.is_repeat:
                self.told += 1
                self.outage.see(drawn.sample.record)
        batch, slots = group[0].batch, [drawn.slot for drawn in group]
        if any(drawn.batch is not batch for drawn in group):
            batch = gather([(drawn.batch, drawn.slot) for drawn in group])
            slots = list(range(len(group)))
        size, records = self.stepper.size, [drawn.sample.record for drawn in group]
        rows, is_evaluated = np.full((size, self.stepper.width), math.nan), np.zeros(size, bool)
        rows[slots, 0], is_evaluated[slots] = [record.value for record in records], True
        if self.stepper.width > 1:
            for slot, record in zip(slots, records, strict=True):
                rows[slot, 1 : (end := 1 + len(record.constraints))] = record.constraints
                rows[slot, end:] = math.nan if record.residuals is None else record.residuals
        self._next = self.stepper.tell_and_ask(batch, rows, is_evaluated, self._steps)
        self.on_told(records)
