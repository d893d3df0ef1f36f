"""The host's runner: it replays what the journal holds of a phase, and evaluates the rest."""

import itertools
import math
import time
import traceback
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import Any

import jax
import numpy as np

from liso_jax._methods.state import Tally
from liso_jax._phases.phase import Phase
from liso_jax._run.monitor import Monitor
from liso_jax._run.result import Status
from liso_jax._store import identity
from liso_jax._store.journal import Journal, Record, Section
from liso_jax._store.plain import to_numbers, to_plain
from liso_jax.host import _records
from liso_jax.host._domain import Domain
from liso_jax.host._evaluation import Evaluation, Evaluator, logger
from liso_jax.host._leg import Leg, OutageWatch
from liso_jax.host._stepper import BriefStepper, Stepper
from liso_jax.host._supervisor import LEAST_STREAK

_NEVER_WORKED = (
    "{name} raised at every point of the first batch. It is called as {name}(x, *args), and x has "
    "the structure of x0: for an array, pass np.array(x0) and not a list."
)
_NEVER_ENDED = "No evaluation of the first batch returned. Try {name} at one point, and time it."
_OUTAGE = (
    "{name} now raises where it once worked, so the run has stopped. With a checkpoint, mend the "
    "cause and call again: the evaluations that raised last are then repeated."
)


class Runner:
    """Carries out the phases of one call.

    Attributes:
        count: The evaluations so far, stored or new.
        failed: How many of them were not finite.
        is_live: False while the journal is replayed.
    """

    def __init__(
        self, evaluate: Evaluator, domain: Domain, monitor: Monitor, journal: Journal
    ) -> None:
        self.evaluate, self.domain, self.monitor, self.journal = evaluate, domain, monitor, journal
        self.count = self.failed = 0
        self.outage, self.has_returned, self.is_live = OutageWatch(), False, True
        self._first_error: BaseException | None = None
        self._least = math.inf

    def confirm_journal(self) -> None:
        """Refuses a checkpoint whose values the function no longer gives. It costs no budget."""
        task, journal = self.domain.task, self.journal
        records = [*journal.checks.values(), *journal.records, *journal.closings.values()]
        records = [each for each in records if math.isfinite(each.value)]
        best = _records.best_of(task, records)
        witnesses = records[-identity.WITNESSES :] if task.stochastic else [best] if best else []
        errors: list[BaseException | None] = []

        def again(place: int, _: int) -> list[float]:
            found = self.evaluate.once(self.domain.decode(witnesses[place].x))
            errors.append(found.error)
            return [found.value, *found.constraints]

        claims = [np.array([each.value, *each.constraints]) for each in witnesses]
        scale = float(_records.with_first_range(Tally.start(task), records).scale)
        if not (words := identity.confirm(again, claims, scale, self.evaluate.sign)):
            return
        if all(errors) and (error := errors[-1]):
            error.add_note(_OUTAGE.format(name=self.evaluate.name))
            raise error
        raise journal.refusal(
            f"is from another problem: {words}", "If the function has changed, give another path."
        )

    def open(self, phase: Phase, before: Any, key: jax.Array, **options: Any) -> Leg:
        """A phase at its start. `options` are those of `Leg`."""
        with self.monitor.paused():
            kind = BriefStepper if phase.is_brief else Stepper
            stepper = kind(phase, self.domain.task, before, key)
        return Leg(stepper, self.outage, **{"most_points": phase.budget} | options)

    def see_through(self, leg: Leg, section: Section) -> None:
        """Once the phase is done, any further lines of the section are the next phase's."""
        own = itertools.takewhile(lambda _: not leg.stepper.is_done, section.stored)
        self.replay(leg, section._replace(stored=own))
        self.go_on(leg, section)

    def replay(self, leg: Leg, section: Section) -> bool:
        """Uses each stored evaluation whose point the phase draws. True if all were used."""
        has_used_all, self.is_live = True, False
        with self.monitor.paused():
            for index, record in section.stored:
                while (leg.taken < record.taken or leg.issued <= index) and leg.can_take:
                    leg.take()
                if index in leg.waiting and np.array_equal(record.x, leg.waiting[index].point):
                    self._take_in(leg, index, record)
                else:
                    has_used_all = False
        self.is_live = True
        return has_used_all

    def go_on(self, leg: Leg, section: Section, is_owed: bool = False) -> None:
        """Evaluates until the leg ends, or unless it `is_owed`, until the time is up."""

        def next_job() -> tuple[int, Any] | None:
            sample = leg.next_sample()
            return None if sample is None else (sample.index, self.domain.decode(sample.point))

        def report(index: int, found: Evaluation) -> None:
            sample, taken = leg.waiting[index], leg.taken * self.evaluate.is_parallel
            record = self.record(sample.point, found, taken)
            try:
                section.add(index, record, self.notes(found))
            finally:  # it was paid for, so the result has it even if the write has failed
                self._take_in(leg, index, record)
            if found.error is not None:
                has_tried = leg.told > 0 and (leg.stepper.size > 1 or self.count >= LEAST_STREAK)
                self._handle(found.error, record, has_tried or leg.is_last, sample.is_probe)

        try:
            self.evaluate(next_job, report, None if is_owed else self.monitor.limit)
        except BrokenExecutor as error:
            if self.evaluate.has_executor:
                error.add_note("With workers= in place of executor=, a dead worker is replaced.")
            raise
        if leg.waiting or (leg.has_room and not leg.stepper.is_done):
            self.monitor.cut_short(Status.STOPPED if leg.is_called_off else Status.OUT_OF_TIME)
        leg.tell_the_rest()

    def watch(self, leg: Leg, so_far: Callable[[], Any]) -> None:
        """Lets the callback call the leg off, unless the batch is a replayed one."""
        leg.is_called_off |= self.is_live and self.monitor.hears_stop(so_far)

    def record(self, point: np.ndarray, found: Evaluation, taken: int = 0) -> Record:
        """A function that raises at an infeasible point is not broken."""
        task = self.domain.task
        raised = found.error is not None and not _records.is_outside(task, found.constraints)
        return Record(point, found.value, raised, taken, *found[3:])

    def notes(self, found: Evaluation) -> dict[str, Any]:
        """For a reader of the checkpoint."""
        if not self.journal.is_kept:
            return {}
        notes: dict[str, Any] = {"seconds": round(found.seconds, 6), "ended": round(time.time(), 3)}
        if found.error is not None:
            notes["error"] = to_plain(traceback.format_exception_only(found.error)[0].strip())
        if found.constraints:
            violation = _records.violation(self.domain.task, found.constraints)
            notes["violation"] = to_numbers(violation)[0]
        return notes

    def tick(self, record: Record) -> None:
        value = record.value
        self.count += 1
        self.failed += not math.isfinite(value)
        self.has_returned |= not (record.raised or (record.constraints and math.isnan(value)))
        if self.monitor.bar.is_shown:
            is_news, self._least = not self._least <= value < math.inf, min(self._least, value)
            self.monitor.bar.show(self.count, self._least if is_news else None, self.failed)

    def _take_in(self, leg: Leg, index: int, record: Record) -> None:
        self.tick(record)
        leg.finish(index, record)

    def _handle(
        self, error: BaseException, record: Record, has_tried: bool, is_probe: bool
    ) -> None:
        """Logs the first error, and raises if the function works nowhere."""
        name = self.evaluate.name
        if self._first_error is None:
            # Only the first is kept: a traceback holds on to all the function's variables.
            self._first_error = error
            logger.warning(
                "%s raised at x = %.500r. That evaluation counts as failed, and so will later "
                "ones, without a traceback.",
                name,
                self.domain.decode(record.x),
                exc_info=error,
            )
        if has_tried and record.raised and not self.has_returned:
            was_ended = isinstance(self._first_error, TimeoutError | ChildProcessError)
            self._first_error.add_note(
                (_NEVER_ENDED if was_ended else _NEVER_WORKED).format(name=name)
            )
            raise self._first_error
        if is_probe:
            error.add_note(_OUTAGE.format(name=name))
            raise error
