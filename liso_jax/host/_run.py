"""The loop on the host: replay what the journal holds, evaluate the rest."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any

import jax
import numpy as np

from liso_jax._api.arguments import asks_to_stop
from liso_jax._jax.structs import replace
from liso_jax._methods.base import Method
from liso_jax._problem.task import MAX_BUDGET
from liso_jax._run.outcome import SAME_VALUE
from liso_jax._run.result import Remarks, Result, Status, attach_result
from liso_jax._run.time_limit import TimeLimit
from liso_jax.host._claims import Claims
from liso_jax.host._domain import Domain
from liso_jax.host._evaluation import Evaluation, Evaluator, logger
from liso_jax.host._history import HistoryLog
from liso_jax.host._journal import Journal, Record
from liso_jax.host._leg import Leg, Sample, cell_of, nearest_to
from liso_jax.host._outage import OutageWatch
from liso_jax.host._ranking import Ranking
from liso_jax.host._resuming import Keeper, Past
from liso_jax.host._stepper import Stepper, reads_budget

# Repeats on a grid are free, so something else must end a search that finds nothing new. This
# keeps the method's own work within an order of magnitude of that of any other run.
_POINTS_PER_SAMPLE = 10
_NO_BATCH = 2**31  # numbers from here on give keys that no batch has

_NEVER_WORKED = (
    "fun raised at every point of the first batch. It is called as fun(x, *args), and x has the "
    "structure of x0: for an array, pass np.array(x0) and not a list."
)
_NEVER_ENDED = "No evaluation of the first batch returned. Try fun at one point, and time it."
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
        known: Evaluations that cost no budget.
        callback: Called with the result so far after each batch. The run ends if it returns True.
        on_value: Called with each value, stored or new, in the function's own sign.
        on_batch: Called with each batch's points and values. The run ends if it returns true.
        limit: Ends the run early. Replaying the journal takes none of its time.
    """

    evaluate: Evaluator
    domain: Domain
    method: Method
    key: jax.Array
    budget: int
    sign: int = 1
    target: float | None = None
    journal: Journal = dataclasses.field(default_factory=Journal)
    past: Past = dataclasses.field(default_factory=Past)
    known: Sequence[Record] = ()
    callback: Callable[[Result], Any] | None = None
    on_value: Callable[[int, float], None] = lambda count, value: None
    on_batch: Callable[[Stepper, np.ndarray, np.ndarray], bool] = lambda *batch: False
    limit: TimeLimit | None = None
    _is_late: bool = False  # whether `limit` has cut something off
    _best_with_aux: Record | None = None
    _first_error: BaseException | None = None
    _is_called_off: bool = False

    def solve(self) -> Result:
        self._ranking = Ranking(self.sign, self.domain.task.limits)
        if self._ends_with_closing():
            self.journal.legs.append({})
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
        self._is_live = True
        try:
            if self._told_at == self._count:  # the callback may have stopped the run just here
                self._leg.is_stopped |= self._calls_off()
            while self._corrects_a_claim(closing := self._search()):
                self._go_on_after(closing)
            return self._result(closing)
        except (KeyboardInterrupt, OSError, BrokenExecutor, CancelledError) as error:
            if isinstance(error, OSError) and not self.journal.caused(error):
                raise
            self._is_called_off = True
            self._leg.tell_the_rest()
            if isinstance(error, BrokenExecutor) and self.evaluate.has_executor:
                error.add_note("With workers= in place of executor=, a dead worker is replaced.")
            attach_result(error, self._so_far())
            raise

    def _search(self) -> Record:
        """Runs the leg to its end, and returns the answer with its value."""
        leg = self._leg
        self.evaluate(self._next_job, self._report, self.limit)
        is_cut = bool(leg.waiting) or leg.has_room
        self._is_late = is_cut and not self._is_called_off and self._is_time_up()
        leg.tell_the_rest()
        self._observe(math.inf)
        closing = self._closing()
        is_lone_crash = closing.raised and not leg.outage.streak
        if (
            is_lone_crash
            and math.isfinite(self._best_so_far()[1])
            and not self.domain.task.stochastic
        ):
            return self._best_record()
        return closing

    def _best_record(self) -> Record:
        point, least = self._best_so_far()
        return Record(point, self.sign * least, False, 0, tuple(self._leg.stepper.best_levels))

    def _is_time_up(self) -> bool:
        return self.limit is not None and self._is_live and self.limit.is_up()

    def _corrects_a_claim(self, closing: Record) -> bool:
        return bool(self._claims_after(self._claims, [closing]).corrections)

    def _claims_after(self, claims: Claims, evaluations: list[Record]) -> Claims:
        telling = [] if self.domain.task.stochastic else evaluations
        claims, can_check = Claims(claims.past, claims.known), len(evaluations) < self.budget
        return claims.after(telling, self.sign, self.domain.grid, can_check)

    def _go_on_after(self, closing: Record) -> None:
        """A closing evaluation that shows a given value wrong is the last sample of its leg."""
        legs, index = self.journal.legs, self._leg.issued
        if self._count < self.budget:  # else the file would no longer fit this budget
            self.journal.add_sample(index, closing)
        legs[-1][index] = closing
        legs.append({})
        self._open_last_leg()
        self._is_live = True
        self._leg.is_stopped |= self._is_called_off

    def _ends_with_closing(self) -> bool:
        """Whether the file was last written by `_go_on_after`."""
        legs = self.journal.legs
        closing = self.journal.closings.get(sum(map(len, legs)) - 1)
        return bool(closing and legs[-1] and np.array_equal(legs[-1][max(legs[-1])].x, closing.x))

    def _open_last_leg(self) -> None:
        """Starts the method, and tells it all that was evaluated before this leg."""
        inherited = [record for leg in self.journal.legs[:-1] for record in leg.values()]
        self._keeper = Keeper(self.domain, self.method, self.sign)
        self._count = self._failed = 0
        self._inherited, self._told_at, self._is_live = len(inherited), -1, False
        self._has_returned = self._ranking.best_of(self.past.records) is not None
        known = self.past.with_known(self.known, self.domain.grid)
        self._claims = claims = self._claims_after(Claims(self.past, known), inherited)
        for record in claims.past.records:
            self._keeper.add(record)
        for record in claims.known:
            self._keeper.add(record, is_claimed=True)
        for record in inherited:
            self._tick(record)
        budget, grid = max(self.budget - 1 - len(inherited), 0), self.domain.grid
        stepper = self._start(inherited, budget)
        given = [*claims.known, *claims.past.records, *inherited]  # in a cell, the last counts
        # The method cannot be relied on to answer with a point that it did not draw. But an
        # average that goes on from where it was stays the answer.
        averages_on = claims.past.carry and not inherited and not stepper.needs_fresh_values
        rivals = [] if self.domain.task.limits else claims.known if averages_on else given
        self._best_given = self._ranking.best_of(rivals)
        self._best_earlier = best = self._ranking.best_of(given)
        cells = {
            cell_of(each.x, grid): Sample(-1, each.x, *self._ranking.as_told(each))
            for each in given
            if not self.domain.task.stochastic and (not stepper.needs_residuals or each.aux)
        }
        spare = 1 if reads_budget(self.method) else _POINTS_PER_SAMPLE
        self._leg = Leg(
            stepper,
            budget,
            most_points=min(spare * budget, MAX_BUDGET),
            overlap=self.evaluate.max_in_flight is not None and not stepper.needs_residuals,
            grid=grid,
            cells=cells,
            outage=OutageWatch(best.x if best and math.isfinite(best.value) else None),
            on_told=self._on_told,
            is_stopped=self._is_done(stepper),
        )
        self._history = HistoryLog(self.domain, -(-budget // stepper.size))

    def _start(self, inherited: list[Record], budget: int) -> Stepper:
        """The method as `resume` left it, or else at the best point of the earlier samples."""
        task, key, past = self.domain.task, self.key, self._claims.past
        if past.num_evals:
            key = jax.random.fold_in(jax.random.fold_in(key, _NO_BATCH), past.num_evals)
        if inherited:
            key = jax.random.fold_in(key, _NO_BATCH + len(self.journal.legs))
        carry = None if inherited else past.carry
        earlier = [] if carry else [*past.records, *inherited]
        if best := self._ranking.best_of(earlier):
            task = replace(task, x0=best.x.astype(task.dtype))
        stepper = Stepper(self.method, task, key, budget)
        if carry:
            stepper.restore(carry, past.tally(self.sign), past.has_other_tolerances)
        if records := self._ranking.usable([*earlier, *self._claims.known]):
            values = np.array([self._ranking.outcome(record) for record in records])
            stepper.adopt(np.array([record.x for record in records]), values)
        return stepper

    def _replay(self) -> bool:
        """False if the method does not draw the points that the journal holds."""
        leg = self._leg
        for index, record in self.journal.legs[-1].items():
            while (leg.taken < record.taken or leg.issued <= index) and leg.has_room:
                leg.take()
            if index not in leg.waiting or not np.array_equal(record.x, leg.waiting[index].point):
                return False
            self._tick(record)
            leg.finish(index, *self._ranking.as_told(record))
        self._best_earlier = self._ranking.best_of(
            [self._best_earlier, *self.journal.legs[-1].values()]
        )
        return True

    def _next_job(self) -> tuple[int, Any] | None:
        sample = self._leg.next_sample()
        return None if sample is None else (sample.index, self.domain.decode(sample.point))

    def _report(self, index: int, found: Evaluation) -> None:
        leg, error = self._leg, found.error
        sample, taken = leg.waiting[index], leg.taken * self.evaluate.is_parallel
        record = self._ranking.record(sample.point, found, taken, self.journal.is_kept)
        try:
            self.journal.add_sample(index, record)
        except OSError:
            self._take_in(index, record)  # it was paid for, so the error's result has it
            raise
        self._take_in(index, record)
        if error is not None:
            self._handle(error, sample.point, leg.told > 0 and record.raised, sample.is_probe)

    def _take_in(self, index: int, record: Record) -> None:
        if self._claims.records:  # if one proves wrong, the next leg needs these
            self.journal.legs[-1][index] = record._replace(aux=None)  # which may be large
        self._tick(record)
        self._leg.finish(index, *self._ranking.as_told(record))

    def _on_told(self, points: np.ndarray, values: np.ndarray) -> bool:
        stepper = self._leg.stepper
        self._observe(-(-self._leg.told // stepper.size))
        self._told_at = self._count
        stops = self.on_batch(stepper, points, values)
        return self._calls_off() or stops or self._is_done(stepper) or self._is_time_up()

    def _is_done(self, stepper: Stepper) -> bool:
        return stepper.converged or self._meets_target(stepper)

    def _meets_target(self, stepper: Stepper) -> bool:
        return self.target is not None and stepper.best_value <= self.target

    def _calls_off(self) -> bool:
        """Asks the callback, unless it has said so already or the batch is a replayed one."""
        if self.callback and self._is_live and not self._is_called_off:
            self._is_called_off = True  # which stays if the callback raises
            self._is_called_off = asks_to_stop(self.callback(self._so_far()))
        return self._is_called_off

    def _observe(self, batches: float) -> None:
        """Brings the history up to so many batches' worth of samples."""
        stepper, count = self._leg.stepper, self.past.num_evals + self._inherited + self._leg.told
        self._history.observe(batches, count, self.sign * stepper.best_value, stepper.answer)

    def _closing(self) -> Record:
        """The answer with its value, which is evaluated unless it is known."""
        leg, closings, count = self._leg, self.journal.closings, self._count
        answer, best = leg.stepper.answer, self._best_given
        is_unbettered = best and self.sign * best.value == leg.stepper.best_value
        if best and is_unbettered and not self.domain.task.stochastic:
            answer = best.x
        if leg.best_untold and leg.best_untold.value < leg.stepper.best_value:
            answer = leg.best_untold.point
        claim = self._holder_of_best(self._claims.records)
        if claim and (self.domain.task.limits or self._meets_target(leg.stepper)):
            answer = claim.x
        if count >= self.budget:  # the last went on a closing evaluation that showed a claim wrong
            return self._best_evaluated()
        for correction in self._claims.corrections:
            if np.array_equal(correction.x, answer):
                return correction
        seen = leg.grid and leg.cells.get(leg.grid.cell_of(answer))
        # A budget of 1 leaves no search, and on a grid asks only for the best that is known.
        needs_check = self.budget > 1 and bool(self._holder_of_best(self._claims.known))
        if seen and self.evaluate.keeps_aux and seen.aux is None and math.isfinite(seen.value):
            needs_check = True
        if count not in closings and seen and seen.index not in leg.waiting and not needs_check:
            return claim or Record(answer, self.sign * seen.value, seen.raised, levels=seen.levels)

        def report(index: int, found: Evaluation) -> None:
            closings[count] = self._ranking.record(answer, found, 0, self.journal.is_kept)
            self.journal.add_closing(count, closings[count])
            if found.error is not None:
                self._handle(found.error, answer, closings[count].raised, leg.outage.is_suspicious)
            else:
                self._warn_if_changed(closings[count])

        if count not in closings:
            jobs = iter([(count, self.domain.decode(answer))])
            # Under noise no earlier value can stand in for this one, so it is made in any case.
            limit = None if self.domain.task.stochastic else self.limit
            self.evaluate(lambda: next(jobs, None), report, limit)
        if count not in closings:
            self._is_late |= not self._is_called_off
            return self._best_record()
        self._tick(closings[count])
        return closings[count]

    def _holder_of_best(self, records: Sequence[Record]) -> Record | None:
        """The one of `records` that is the method's best point, to within its rounding."""
        stepper, grid = self._leg.stepper, self.domain.grid
        if self.domain.task.stochastic or stepper.best_value == math.inf:
            return None
        for each in records:
            if self.sign * each.value == stepper.best_value and (
                cell_of(each.x, grid) == cell_of(stepper.best_point, grid)
                or (not grid and np.allclose(each.x, stepper.best_point))
            ):
                return each
        return None

    def _best_evaluated(self) -> Record:
        samples = [record for leg in self.journal.legs for record in leg.values()]
        holder = self._holder_of_best([*samples, *self._claims.records])
        return holder or self._best_earlier or samples[-1]

    def _warn_if_changed(self, closing: Record) -> None:
        """A function cannot be compared with an earlier call's, but its value at the answer can."""
        earlier = self._holder_of_best(self._claims.records) or self._best_earlier
        if not earlier or self.domain.task.stochastic or (earlier.x != closing.x).any():
            return
        if not math.isclose(closing.value, earlier.value, rel_tol=SAME_VALUE):
            logger.warning(
                "fun gives %g at the answer, but the value there from checkpoint, resume or known "
                "is %g. If fun has changed, start again without them. If it is noisy, pass "
                "stochastic=True.",
                closing.value,
                earlier.value,
            )

    def _result(self, closing: Record) -> Result:
        leg, value = self._leg, self.sign * closing.value
        flat: Any = leg.stepper.conclude(self._ranking.outcome(closing), self.sign, self.target)
        # A stored answer may not be today's, and each value must stay with its own point.
        is_target_point = not np.array_equal(flat.fun, closing.value, equal_nan=True)
        x = flat.x if is_target_point else closing.x
        best_x = closing.x if value < leg.stepper.best_value else flat.best_x
        status = Status(flat.status)
        has_nothing = self._count == 0 and not flat.success  # which is no fault of the function
        if self._is_late and (status == Status.BUDGET_SPENT or has_nothing):
            status = Status.OUT_OF_TIME
        elif status == Status.BUDGET_SPENT and leg.issued < leg.budget:
            # Without room, a grid has nothing new to give.
            status = Status.STOPPED if leg.has_room else Status.CONVERGED
        result = self._decoded(x, flat.fun, best_x, flat.best_fun, flat.success, status)
        aux = self._aux_at(x) if is_target_point or closing.aux is None else closing.aux
        return replace(
            result, violation=np.float64(flat.violation), aux=aux, _remarks=flat._remarks
        )

    def _so_far(self) -> Result:
        """The result without a closing evaluation, which would come out of the budget."""
        stepper, (point, least) = self._leg.stepper, self._best_so_far()
        best = point, self.sign * least
        answer = (stepper.answer, math.nan) if self.domain.task.stochastic else best
        self._observe(0)
        result = self._decoded(*answer, *best, math.isfinite(least), Status.STOPPED)
        limits = self.domain.task.limits
        remarks = limits and Remarks(False, 0, limits.names)  # `resume` reads the shapes there
        return replace(result, aux=self._aux_at(point), _remarks=remarks)

    def _aux_at(self, point: np.ndarray) -> Any:
        """That of an earlier evaluation. Off a grid, only those of the best points are kept."""
        if not self.evaluate.keeps_aux or self.domain.task.stochastic:
            return None
        leg, best, point = self._leg, self._best_with_aux, np.asarray(point, float)
        if (seen := leg.cells.get(cell_of(point, leg.grid))) and seen.aux is not None:
            return seen.aux
        rivals = [leg.nearest, leg.best_untold, best and Sample(-1, best.x, aux=best.aux)]
        found, rounding = nearest_to(point, rivals), 8 * np.finfo(self.domain.task.dtype).eps
        return found.aux if found and np.allclose(found.point, point, rounding, rounding) else None

    def _best_so_far(self) -> tuple[np.ndarray, float]:
        stepper, untold = self._leg.stepper, self._leg.best_untold
        if untold and untold.value < stepper.best_value:
            return untold.point, untold.value
        return stepper.best_point, stepper.best_value

    def _decoded(
        self, x: Any, fun: Any, best_x: Any, best_fun: Any, success: Any, status: Status
    ) -> Result:
        stepper = self._leg.stepper
        fields: dict[str, Any] = {
            "x": self.domain.decode(x),
            "fun": np.float64(fun),
            "best_x": self.domain.decode(best_x),
            "best_fun": np.float64(best_fun),
            "num_evals": np.int32(self.past.num_evals + self._count),
            "num_failed": np.int32(self.past.num_failed + self._failed),
            "success": np.bool_(success),
            "status": np.int32(status),
            "violation": np.float64(self._ranking.violation(tuple(stepper.best_levels))),
        }
        learnt = self._keeper.learnt(
            stepper.carry, np.array(best_x, float), stepper.best_levels, np.array(x, float)
        )
        return Result(**fields, history=self._history.read(), _learnt=learnt)

    def _tick(self, record: Record) -> None:
        self._count += 1
        self._failed += not math.isfinite(record.value)
        self._has_returned |= not (record.raised or (record.levels and math.isnan(record.value)))
        self._keeper.add(record)
        if record.aux is not None:
            self._best_with_aux = self._ranking.best_of([self._best_with_aux, record])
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
            was_ended = isinstance(self._first_error, TimeoutError | ChildProcessError)
            self._first_error.add_note(_NEVER_ENDED if was_ended else _NEVER_WORKED)
            raise self._first_error
        if is_outage:
            error.add_note(_OUTAGE)
            raise error
