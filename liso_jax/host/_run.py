"""The loop on the host: replay what the journal holds, evaluate the rest."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from liso_jax._driver.loop import log_checkpoints
from liso_jax._driver.result import History, Result, Status
from liso_jax._methods.base import Method
from liso_jax._problem.task import MAX_BUDGET
from liso_jax._pytrees.structs import replace
from liso_jax.host._domain import Domain
from liso_jax.host._evaluation import Evaluator, logger
from liso_jax.host._journal import Journal, Record
from liso_jax.host._leg import Leg, Sample
from liso_jax.host._outage import OutageWatch
from liso_jax.host._stepper import Stepper, reads_budget

# Repeats on a grid are free, so something else must end a search that finds nothing new. This
# keeps the method's own work within an order of magnitude of that of any other run.
_POINTS_PER_SAMPLE = 10

_NEVER_WORKED = (
    "fun raised at every point of the first batch. It is called as fun(x, *args), and x has the "
    "structure of x0: for an array, pass np.array(x0) and not a list."
)
_OUTAGE = (
    "fun now raises wherever it is called, so the run has stopped. With a checkpoint, mend the "
    "cause and call again: the evaluations that raised last are then repeated."
)


@dataclasses.dataclass
class Run:
    """One call of `minimize` or `maximize`, with its arguments checked.

    Attributes:
        sign: -1 when maximizing.
        target: As minimized.
        on_value: Called with each value, stored or new, in the function's own sign.
        on_batch: Called with each batch's points and values. The run ends if it returns true.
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
    on_batch: Callable[[Stepper, np.ndarray, np.ndarray], bool] = lambda *batch: False
    _first_error: BaseException | None = None

    def solve(self) -> Result:
        self.journal.check_fits(self.budget)
        self._open_last_leg()
        if not self._replay():
            logger.warning(
                "The checkpoint's points are not the ones drawn now, as happens with another "
                "release or machine. Its %d samples still count, and the search goes on from the "
                "best of them.",
                sum(map(len, self.journal.legs)),
            )
            self.journal.legs.append({})
            self._open_last_leg()
        self.evaluate(self._next_job, self._report)
        self._leg.tell_the_rest()
        self._observe(math.inf)
        return self._result(self._closing())

    def _open_last_leg(self) -> None:
        """Starts the method, from the best sample of the earlier legs if there are any."""
        inherited = [record for leg in self.journal.legs[:-1] for record in leg.values()]
        self._count = self._failed = 0
        self._inherited, self._has_returned = len(inherited), False
        for record in inherited:
            self._tick(record)
        usable = (record for record in inherited if self.sign * record.value < math.inf)
        self._best = best = min(usable, key=lambda record: self.sign * record.value, default=None)
        task, key, grid, best_value = self.domain.task, self.key, self.domain.grid, math.inf
        if best:
            task, best_value = replace(task, x0=best.x.astype(task.dtype)), self.sign * best.value
        if inherited:
            key = jax.random.fold_in(key, 2**31 + len(self.journal.legs))
        budget = self.budget - 1 - len(inherited)
        stepper = Stepper(self.method, task, key, budget, best_value)
        spare = 1 if reads_budget(self.method) else _POINTS_PER_SAMPLE
        cells = {
            grid.cell_of(record.x): Sample(-1, record.x, self.sign * record.value, record.raised)
            for record in inherited
            if grid
        }
        self._leg = Leg(
            stepper,
            budget,
            most_points=min(spare * budget, MAX_BUDGET),
            overlap=self.evaluate.max_in_flight is not None,
            grid=grid,
            cells=cells,
            outage=OutageWatch(best.x if best else None),
            on_told=self._on_told,
            is_stopped=self._reaches_target(best_value),
        )
        self._marks = log_checkpoints(-(-budget // stepper.size))
        self._rows: list[tuple[int, float, np.ndarray]] = []

    def _replay(self) -> bool:
        """False if the method does not draw the points that the journal holds."""
        leg = self._leg
        for index, record in self.journal.legs[-1].items():
            while (leg.taken < record.taken or leg.issued <= index) and leg.has_room:
                leg.take()
            if index not in leg.waiting or not np.array_equal(record.x, leg.waiting[index].point):
                return False
            self._tick(record)
            leg.finish(index, self.sign * record.value, record.raised)
        return True

    def _next_job(self) -> tuple[int, Any] | None:
        sample = self._leg.next_sample()
        return None if sample is None else (sample.index, self.domain.decode(sample.point))

    def _report(self, index: int, value: float, error: BaseException | None) -> None:
        leg = self._leg
        sample = leg.waiting[index]
        record = Record(
            sample.point, value, error is not None, leg.taken * self.evaluate.is_parallel
        )
        self.journal.add_sample(index, record)
        self._tick(record)
        leg.finish(index, self.sign * value, record.raised)
        if error is not None:
            self._handle(error, sample.point, leg.told > 0, is_outage=sample.is_probe)

    def _on_told(self, points: np.ndarray, values: np.ndarray) -> bool:
        stepper = self._leg.stepper
        self._observe(-(-self._leg.told // stepper.size))
        stops = self.on_batch(stepper, points, values)
        return stops or stepper.converged or self._reaches_target(stepper.best_value)

    def _reaches_target(self, value: float) -> bool:
        return self.target is not None and value <= self.target

    def _observe(self, batches: float) -> None:
        """Brings the history up to so many batches' worth of samples."""
        stepper, rows, count = self._leg.stepper, self._rows, self._inherited + self._leg.told
        while len(rows) < len(self._marks) and self._marks[len(rows)] <= batches:
            rows.append((count, self.sign * stepper.best_value, stepper.answer.copy()))

    def _closing(self) -> Record:
        """The answer with its value, which is evaluated unless it is known."""
        leg, closings, count = self._leg, self.journal.closings, self._count
        answer, best = leg.stepper.answer, self._best
        is_unbettered = best and self.sign * best.value == leg.stepper.best_value
        if best and is_unbettered and not self.domain.task.stochastic:
            answer = best.x
        if leg.best_untold and leg.best_untold.value < leg.stepper.best_value:
            answer = leg.best_untold.point
        known = leg.grid and leg.cells.get(leg.grid.cell_of(answer))
        if count not in closings and known:
            return Record(answer, self.sign * known.value, known.raised)

        def report(index: int, value: float, error: BaseException | None) -> None:
            closings[count] = Record(answer, value, error is not None)
            self.journal.add_closing(count, closings[count])
            if error is not None:
                self._handle(error, answer, True, is_outage=leg.outage.is_suspicious)

        if count not in closings:
            jobs = iter([(count, self.domain.decode(answer))])
            self.evaluate(lambda: next(jobs, None), report)
        self._tick(closings[count])
        return closings[count]

    def _result(self, closing: Record) -> Result:
        leg, decode, value = self._leg, self.domain.decode, self.sign * closing.value
        result: Any = leg.stepper.conclude(value, self.sign, self.target)
        # A stored answer may not be today's, and each value must stay with its own point.
        is_target_point = not np.array_equal(result.fun, closing.value, equal_nan=True)
        improves = value < leg.stepper.best_value
        status = result.status[()]
        if status == Status.BUDGET_SPENT and leg.issued < leg.budget and not leg.has_room:
            status = status.dtype.type(Status.CONVERGED)  # a grid has nothing new to give
        counts, best_values, points = map(np.array, zip(*self._rows, strict=True))
        whole = result.num_evals.dtype.type
        return Result(
            x=decode(result.x if is_target_point else closing.x),
            fun=result.fun[()],
            best_x=decode(closing.x if improves else result.best_x),
            best_fun=result.best_fun[()],
            num_evals=whole(self._count),
            num_failed=whole(self._failed),
            success=result.success[()],
            status=status,
            history=History(counts, best_values, self.domain.decode_rows(points)),  # type: ignore[arg-type]
        )

    def _tick(self, record: Record) -> None:
        self._count += 1
        self._failed += not math.isfinite(record.value)
        self._has_returned |= not record.raised
        self.on_value(self._count, record.value)

    def _handle(
        self, error: BaseException, point: np.ndarray, has_tried: bool, is_outage: bool
    ) -> None:
        """Logs the first error, and raises if the function works nowhere."""
        if self._first_error is None:
            # Only the first is kept: a traceback holds on to all the function's variables.
            self._first_error = error
            logger.warning(
                "fun raised at x = %.500r. That evaluation counts as failed, and so will later "
                "ones, without a traceback.",
                self.domain.decode(point),
                exc_info=error,
            )
        if has_tried and not self._has_returned:
            self._first_error.add_note(_NEVER_WORKED)
            raise self._first_error
        if is_outage:
            error.add_note(_OUTAGE)
            raise error
