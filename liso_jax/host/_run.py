"""The loop on the host: replay what the journal holds, evaluate the rest."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from liso_jax._driver.loop import log_checkpoints
from liso_jax._driver.result import History, Result
from liso_jax._methods.base import Method
from liso_jax._pytrees.structs import replace
from liso_jax.host._domain import Domain
from liso_jax.host._evaluation import Evaluator, logger
from liso_jax.host._journal import Journal, Record
from liso_jax.host._stepper import Stepper


class _OtherPoints(Exception):
    """The method does not draw the points that the journal holds."""


@dataclasses.dataclass
class Run:
    """One call of `minimize` or `maximize`, with its arguments checked.

    Attributes:
        sign: -1 when maximizing.
        target: As minimized.
        on_value: Called with each value, stored or new, in the function's own sign.
        on_batch: Called after each batch. The run ends if it returns true.
    """

    evaluate: Evaluator
    domain: Domain
    method: Method
    key: jax.Array
    budget: int
    sign: int = 1
    target: float | None = None
    journal: Journal = dataclasses.field(default_factory=Journal)
    on_value: Callable[[int, float], None] = lambda count, value: None
    on_batch: Callable[[Stepper], bool] = lambda stepper: False
    _has_shown_error: bool = False

    def solve(self) -> Result:
        self.journal.check_fits(self.budget)
        try:
            return self._run_last_leg()
        except _OtherPoints:
            logger.warning(
                "The checkpoint's points are not the ones drawn now, as happens with another "
                "release or machine. Its %d samples still count, and the search goes on from the "
                "best of them.",
                sum(map(len, self.journal.legs)),
            )
        self.journal.legs.append({})
        return self._run_last_leg()

    def _run_last_leg(self) -> Result:
        *earlier, stored = self.journal.legs
        inherited = [record for leg in earlier for record in leg.values()]
        self._count = 0
        for record in inherited:
            self._tick(record.value)
        samples = self.budget - 1 - len(inherited)
        stepper = self._start(inherited, samples)
        size, last_stored = stepper.size, max(stored, default=-1)
        marks = log_checkpoints(-(-samples // size))
        rows: list[tuple[int, float, np.ndarray]] = []

        def observe(step: float) -> None:
            while len(rows) < len(marks) and marks[len(rows)] <= step:
                rows.append((self._count, self.sign * stepper.best_value, stepper.answer.copy()))

        batch = stepper.ask(0)
        for step, first in enumerate(range(0, samples, size), 1):
            values = np.full(size, np.nan)
            points = batch.points[: samples - first]
            self._fill(values, points, first, stored)
            evaluated = np.arange(size) < len(points)
            batch = stepper.tell_and_ask(batch, self.sign * values, evaluated, step)
            observe(step)
            reached = self.target is not None and stepper.best_value <= self.target
            stops = self.on_batch(stepper) or stepper.converged or reached
            if stops and first + size > last_stored:
                break
        observe(math.inf)
        counts, best_values, points = map(np.array, zip(*rows, strict=True))
        history = History(counts, best_values, self.domain.decode_rows(points))  # type: ignore[arg-type]
        return self._close(stepper, inherited, history)

    def _start(self, inherited: list[Record], samples: int) -> Stepper:
        task, key, best_value = self.domain.task, self.key, math.inf
        if best := self._best_of(inherited):
            task, best_value = replace(task, x0=best.x.astype(task.dtype)), self.sign * best.value
        if inherited:
            key = jax.random.fold_in(key, 2**31 + len(self.journal.legs))
        return Stepper(self.method, task, key, samples, best_value)

    def _best_of(self, records: list[Record]) -> Record | None:
        usable = (record for record in records if self.sign * record.value < math.inf)
        return min(usable, key=lambda record: self.sign * record.value, default=None)

    def _fill(
        self, values: np.ndarray, points: np.ndarray, first: int, stored: dict[int, Record]
    ) -> None:
        """Puts in `values` those of one batch, whose first sample has the index `first`."""
        known = {
            slot: stored[first + slot] for slot in range(len(points)) if first + slot in stored
        }
        if any(not np.array_equal(record.x, points[slot]) for slot, record in known.items()):
            raise _OtherPoints
        is_first_batch = self._count == 0
        num_raised = sum(record.raised for record in known.values())
        if is_first_batch and num_raised == len(points):
            known, num_raised = {}, 0  # that run ended in an error, which may be mended by now
        for slot, record in known.items():
            values[slot] = record.value
            self._tick(record.value)
        errors: list[BaseException] = []

        def report(slot: int, value: float, error: BaseException | None) -> None:
            self.journal.add_sample(first + slot, points[slot], value, error is not None)
            values[slot] = value
            self._tick(value)
            if error is not None:
                self._show_once(error, points[slot])
                # Only the first is kept: a traceback holds on to all the function's variables.
                errors.append(errors[0] if errors else error)

        decode = self.domain.decode
        self.evaluate(
            {slot: decode(x) for slot, x in enumerate(points) if slot not in known}, report
        )
        if is_first_batch and num_raised + len(errors) == len(points):
            raise _explained(errors[0])

    def _close(self, stepper: Stepper, inherited: list[Record], history: History) -> Result:
        """Evaluates the answer, unless the journal has, and builds the result."""
        closings, count, answer = self.journal.closings, self._count, stepper.answer
        best = self._best_of(inherited)
        if (
            best
            and self.sign * best.value == stepper.best_value
            and not self.domain.task.stochastic
        ):
            answer = best.x  # this leg has not bettered the earlier ones

        def report(slot: int, value: float, error: BaseException | None) -> None:
            if error is not None and count == 0:
                raise _explained(error)
            self.journal.add_closing(count, answer, value, error is not None)
            closings[count] = Record(answer, value, error is not None)
            if error is not None:
                self._show_once(error, answer)

        if count not in closings:
            self.evaluate({0: self.domain.decode(answer)}, report)
        x, value, _ = closings[count]
        self._tick(value)
        result: Any = stepper.conclude(self.sign * value, self.sign, self.target)
        # A stored answer may not be today's, and each value must stay with its own point.
        is_target_point = not np.array_equal(result.fun, value, equal_nan=True)
        improves = self.sign * value < stepper.best_value
        return Result(
            x=self.domain.decode(result.x if is_target_point else x),
            fun=result.fun[()],
            best_x=self.domain.decode(x if improves else result.best_x),
            best_fun=result.best_fun[()],
            num_evals=result.num_evals + len(inherited),
            num_failed=result.num_failed + sum(not math.isfinite(old.value) for old in inherited),
            success=result.success[()],
            status=result.status[()],
            history=history,
        )

    def _tick(self, value: float) -> None:
        self._count += 1
        self.on_value(self._count, value)

    def _show_once(self, error: BaseException, point: np.ndarray) -> None:
        if not self._has_shown_error:
            self._has_shown_error = True
            logger.warning(
                "fun raised at x = %.500r. That evaluation counts as failed, and so will later "
                "ones, without a traceback.",
                self.domain.decode(point),
                exc_info=error,
            )


def _explained(error: BaseException) -> BaseException:
    error.add_note(
        "fun raised at every point of the first batch. It is called as fun(x, *args), and x has "
        "the structure of x0: for an array, pass np.array(x0) and not a list."
    )
    return error
