"""An `Optimization` on the host. It adds what only a host has: legs, grids, objects as aux."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from liso_jax._jax.structs import replace
from liso_jax._phases.phase import Phase, Run, Start
from liso_jax._phases.search import Close, log_marks
from liso_jax._phases.warm_start import with_known
from liso_jax._problem.known import Known, are_inside
from liso_jax._problem.task import MAX_BUDGET
from liso_jax._run.optimization import Optimization, View
from liso_jax._run.result import Result, Status
from liso_jax._store.journal import Record, Section
from liso_jax.host import _records
from liso_jax.host._leg import Leg, Sample, cell_of
from liso_jax.host._runner import Runner
from liso_jax.host._stepper import Stepper, endless, on_processor

# Repeats on a grid are free, so something else must end a search that finds nothing new. This
# keeps the method's own work within an order of magnitude of that of any other run.
_POINTS_PER_SAMPLE = 10
_NO_BATCH = 2**31  # numbers from here on give keys that no batch has


class _History:
    """Rows at log-spaced numbers of batches, for a search of `steps` batches."""

    def __init__(self, steps: int = 0) -> None:
        self._marks, self._rows = log_marks(steps), list[Any]()
        self._columns: tuple[np.ndarray, ...] = ()

    def is_due(self, batches: float) -> bool:
        """The first row always is."""
        count = len(self._rows)
        return count == 0 or (count < len(self._marks) and self._marks[count] <= batches)

    def add(self, batches: float, row: tuple[Any, ...]) -> None:
        while self.is_due(batches):
            self._rows.append(row)
        self._columns = ()

    def read(self) -> tuple[np.ndarray, ...]:
        """The rows not yet reached repeat the latest."""
        if not self._columns:
            rows = self._rows + self._rows[-1:] * (len(self._marks) - len(self._rows))
            self._columns = tuple(map(np.array, zip(*rows, strict=True)))
        return self._columns


class HostOptimization(View):
    """One call of `minimize`, `maximize` or `least_squares`.

    Args:
        on_batch: Called with each batch of the search. The run ends if it returns true.
    """

    def __init__(
        self,
        plan: Optimization,
        runner: Runner,
        key: jax.Array,
        on_batch: Callable[[Stepper, list[Record]], bool] | None = None,
    ) -> None:
        super().__init__(plan.task)
        self._plan, self._runner, self._key, self._on_batch = plan, runner, key, on_batch
        self._monitor, self._journal, self._grid = (
            runner.monitor,
            runner.journal,
            runner.domain.grid,
        )
        self._run = plan.first()
        self._leg: Leg | None = None  # of the phase under way
        self._earlier = int(self._run.tally.num_evals), int(self._run.tally.num_failed)
        self._checks: list[Record] = []
        self._num_checks = 0  # those that count
        self._search: Leg | None = None
        self._nearest: Record | None = None  # to the best point, of those with aux or residuals
        self._closing: Record | None = None
        self._history = _History()
        self._decoded: tuple[Any, Any] = None, None  # the history's points, flat and as trees
        self._tried: Known | None = None  # a grid's cells, but for the latest
        self._latest: list[Record] = []

    def solve(self) -> Result:
        with self._monitor.handing_over(self._so_far):
            for phase in self._plan.phases():
                if phase is self._plan.search:
                    self._seek()
                elif self._search is None:
                    self._check(phase)
                elif isinstance(phase, Close):
                    self._close(phase)
                else:
                    self._measure(phase)
            return self._result(self._run, self._monitor.ending)

    def _check(self, phase: Phase) -> None:
        runner, section = self._runner, self._journal.checks_from(len(self._checks))
        leg = self._open(phase, on_told=self._checks.extend)
        counts = runner.count, runner.failed
        runner.replay(leg, section)
        # A release that made no such check has spent the budget without it.
        is_late = bool(self._journal.legs[-1]) and runner.count == counts[0]
        runner.go_on(leg, Section([], lambda *line: None) if is_late else section)
        if is_late:
            runner.count, runner.failed = counts
        self._num_checks = runner.count
        self._finish()

    def _seek(self) -> None:
        runner, journal, before = self._runner, self._journal, self._run
        counts, leg = (runner.count, runner.failed), self._open_search()
        if not runner.replay(leg, journal.last_leg()):
            journal.begin_leg(
                f"Its {len(journal.records)} samples still count, and the search goes on from the "
                "best of them."
            )
            (runner.count, runner.failed), self._run = counts, before
            leg = self._open_search()
        if leg.told and leg.told == leg.issued:  # the callback may have stopped the run just here
            runner.watch(leg, self._so_far)
        runner.go_on(leg, journal.last_leg())
        if not leg.has_room and leg.issued < leg.budget:  # a grid has nothing new to give
            self._monitor.cut_short(Status.CONVERGED)
        self._observe(math.inf)
        self._finish()

    def _close(self, phase: Close) -> None:
        runner, task, search, run = self._runner, self._task, self._search, self._run
        assert search is not None
        assert run.standing is not None
        section = self._journal.closing(runner.count - self._num_checks)
        for _, stored in section.stored:  # its answer may not be today's
            self._run = run._replace(standing=run.standing._replace(answer=stored.x))
        # What this call has just evaluated, or on a grid has at all, needs no second look.
        cells = {cell: each for cell, each in search.cells.items() if not each.is_claim}
        is_free = not section.stored and (self._grid or (not search.issued and self._checks))
        told: list[Record] = []
        leg = self._open(
            phase, grid=self._grid, cells=cells if is_free else {}, on_told=told.extend
        )
        leg.is_last = True
        runner.replay(leg, section)
        # Under noise no earlier value can stand in for this one, so it is made in any case.
        runner.go_on(leg, section, is_owed=task.stochastic)
        self._finish()
        self._remember(told)
        is_lone_crash = any(each.raised for each in told) and runner.outage.streak <= 1
        if is_lone_crash and run.tally.best_fun < math.inf and not task.stochastic:
            self._run = self._run._replace(closing=None)
        elif told:
            self._closing = told[0]

    def _measure(self, phase: Phase) -> None:
        runner, monitor, section = self._runner, self._monitor, self._journal.measurements()
        if monitor.is_late:
            return monitor.cut_short(Status.OUT_OF_TIME)

        def on_told(records: list[Record]) -> None:
            closing = self._as_it_stands().closing  # the round's centre may be a better answer
            if closing is not None and closing.values == records[0].value:
                self._closing = records[0]
            if monitor.is_overdue:
                runner.watch(leg, self._so_far)

        leg = self._open(phase, on_told=on_told)
        runner.replay(leg, section)
        monitor.wait_anew()
        runner.go_on(leg, section)
        self._finish()

    def _open(
        self, phase: Phase, key: Any = None, before: Run | None = None, **options: Any
    ) -> Leg:
        key = self._key if key is None else key
        leg = self._leg = self._runner.open(phase, before or self._run, key, **options)
        return leg

    def _finish(self) -> None:
        with self._monitor.paused():
            self._run, self._leg = self._as_it_stands(), None

    def _open_search(self) -> Leg:
        """Starts the method, and tells it all that was evaluated before this leg."""
        plan, runner, task, run = self._plan, self._runner, self._task, self._run
        search, method = plan.search, plan.search.method
        inherited = [record for leg in self._journal.legs[:-1] for record in leg.values()]
        for record in inherited:
            runner.tick(record)
        budget = max(plan.most_samples - runner.count, 0)
        cells, known = self._earlier_cells(), _records.from_known(run.known)
        own, start, key = [*self._checks, *inherited], run.start, self._search_key(inherited)
        goes_on = start is not None and bool(start.goes_on) and not inherited
        best = _records.best_of(task, inherited)
        if best and not best.value > run.tally.best_fun:
            start = Start(best.x.astype(task.dtype))
        elif start is not None and inherited:
            start = Start(start.point)
        # What a method that starts again has forgotten of the call that it resumes.
        lost = [] if goes_on else cells or self._checks[: plan.checks[0]]
        for records, is_checked in (inherited, True), (lost, not cells):
            if rows := _records.as_known(task, records):
                run = with_known(run, rows, search, is_checked)
        self._run = Run(_records.with_first_range(run.tally, inherited), run.given)

        needs_residuals = method._needs_residuals(task)
        samples = [Sample(-1, each.x, each, is_claim=True) for each in (*cells, *known)]
        samples += [Sample(-1, each.x, each) for each in own]  # in a cell, the last counts
        spare = 1 if method._is_laid_out_for_budget else _POINTS_PER_SAMPLE
        leg = self._search = self._open(
            endless(search, budget),
            key,
            self._run._replace(start=start),
            budget=budget,
            most_points=min(spare * budget, MAX_BUDGET),
            draws_ahead=not needs_residuals,
            overlap=runner.evaluate.max_in_flight is not None and not needs_residuals,
            needs_fresh_values=method._needs_fresh_values(task),
            can_mix=method._mixes_batches(task),
            grid=self._grid,
            cells={
                cell_of(each.point, self._grid): each
                for each in samples
                if not task.stochastic
                and (not needs_residuals or each.record.residuals is not None)
            },
            on_told=self._on_told,
        )
        taught = _records.usable(task, [*lost, *inherited, *known])
        if rows := _records.as_known(task, taught):
            with self._monitor.paused():
                leg.stepper.inject(rows)
        if best := _records.best_of(task, [*cells, *known, *own]):
            runner.outage.sound_point = best.x if math.isfinite(best.value) else None
        runner.has_returned |= bool(run.tally.best_fun < math.inf)
        self._history = _History(-(-budget // search.size))
        self._tried, self._latest = None, []
        self._remember([each.record for each in samples])
        return leg

    def _search_key(self, inherited: list[Record]) -> jax.Array:
        numbers = [_NO_BATCH, self._earlier[0]] * bool(self._earlier[0])
        numbers += [_NO_BATCH + len(self._journal.legs)] * bool(inherited)
        with on_processor():
            key = self._key
            for number in numbers:
                key = jax.random.fold_in(key, number)
        return key

    def _earlier_cells(self) -> list[Record]:
        """Those of `resume` on a grid, if they still hold."""
        earlier, start = self._plan.earlier, self._run.start
        if earlier is None or earlier.tried is None or self._run.given.has_changed:
            return []
        if self._task.limits is not None and not (start and start.goes_on):
            return []
        is_inside = are_inside(self._task, earlier.tried.points, must_be_whole=False)
        records = _records.from_known(earlier.tried._replace(is_usable=is_inside))
        return list({cell_of(each.x, self._grid): each for each in records}.values())

    def _on_told(self, records: list[Record]) -> None:
        leg = self._search
        assert leg is not None
        self._observe(-(-leg.told // leg.stepper.size))
        self._remember(records)
        if self._on_batch is not None:
            leg.is_called_off |= self._on_batch(leg.stepper, records)
        self._runner.watch(leg, self._so_far)
        if self._grid and self._runner.is_live:  # free repeats take time too
            leg.is_late = self._monitor.is_late

    def _remember(self, records: list[Record]) -> None:
        """Of all their aux and residuals only the best point's stay, or on a grid each cell's."""
        assert self._search is not None
        if self._grid:
            self._latest += records
        if self._runner.evaluate.keeps_outputs:
            rivals = [r for r in records if r.aux is not None or r.residuals is not None]
            best_x = self._search.stepper.news.best_x
            self._nearest = _records.nearest_to(best_x, [self._nearest, *rivals])

    def _observe(self, batches: float) -> None:
        leg = self._search
        assert leg is not None
        if self._history.is_due(batches):
            untold = leg.issued - len(leg.waiting) - leg.told
            count = self._earlier[0] + self._runner.count - untold
            self._history.add(batches, (count, *map(np.array, leg.stepper.row[1:])))

    def _as_it_stands(self) -> Run:
        if (leg := self._leg) is None:
            return self._run
        run = leg.stepper.finish(self._run)
        if leg is not self._search:
            return run
        self._observe(0)
        late = leg.best_untold
        if late and late.value < run.tally.best_fun:
            self._nearest = late
            tally = run.tally._replace(best_x=late.x, best_fun=np.float64(late.value))
            run = run._replace(tally=tally, standing=run.standing._replace(answer=late.x))
        return run._replace(history=self._history.read())

    def _so_far(self) -> Result:
        """The result without a closing evaluation, which would come out of the budget."""
        if self._search is None:
            self._open_search()
        if self._leg and self._monitor.has_stopped:
            self._leg.tell_the_rest()
        return self._result(self._as_it_stands(), Status.STOPPED)

    def _result(self, run: Run, ending: Status) -> Result:
        counts = np.add(self._earlier, (self._runner.count, self._runner.failed)).astype(np.int32)
        tally = run.tally._replace(num_evals=counts[0], num_failed=counts[1])
        result = self._plan.result(run._replace(tally=tally), ending, self)
        if self._latest:
            parts = filter(None, [self._tried, _records.as_known(self._task, self._latest)])
            self._tried, self._latest = jax.tree.map(lambda *a: np.concatenate(a), *parts), []
        return replace(result, _warm=replace(result._warm, tried=self._tried))

    def point(self, x: np.ndarray) -> Any:
        return self._runner.domain.decode(np.array(x, float))

    def rows(self, points: np.ndarray) -> Any:
        if self._decoded[0] is not points:  # decoding costs more than a batch of cheap calls
            self._decoded = points, self._runner.domain.decode_rows(points)
        return self._decoded[1]

    def aux(self, x: np.ndarray, closing: Any) -> Any:
        return (record := self._record_at(x)) and record.aux

    def residuals(self, x: np.ndarray, closing: Any) -> Any:
        return (
            np.array(r.residuals) if (r := self._record_at(x)) and r.residuals is not None else None
        )

    def _record_at(self, x: np.ndarray) -> Record | None:
        if self._closing or self._task.stochastic or not self._runner.evaluate.keeps_outputs:
            return self._closing
        assert self._search is not None
        point, rounding = np.asarray(x, float), 8 * np.finfo(self._task.dtype).eps
        if (seen := self._search.cells.get(cell_of(point, self._grid))) and not seen.is_claim:
            return seen.record
        nearest = self._nearest
        return nearest if nearest and np.allclose(nearest.x, point, rounding, rounding) else None
