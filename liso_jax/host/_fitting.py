"""What a fit adds to a run on the host: the residuals' shapes, and the standard errors."""

import dataclasses
import math
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any

import jax
import numpy as np

from liso_jax._jax.structs import replace
from liso_jax._methods.base import Method
from liso_jax._phases import uncertainty as errors
from liso_jax._phases.uncertainty import Survey, Uncertainty
from liso_jax._run.compiling import quick_jit
from liso_jax._run.fit import Fit, fit_of
from liso_jax._run.result import Result, attach_result
from liso_jax.host._domain import Domain, Space
from liso_jax.host._evaluation import Evaluation, Evaluator
from liso_jax.host._journal import Record
from liso_jax.host._ranking import Ranking
from liso_jax.host._residuals import Fitted, ResidualReader
from liso_jax.host._run import Run
from liso_jax.host._stepper import needs_residuals, processor

_LEAST_BATCH = 4  # that a method accepts


class Fitting:
    """Makes `evaluate` read residuals, and the domain's task a fit.

    Attributes:
        reserve: The evaluations that are kept back for the standard errors.
    """

    def __init__(self, domain: Domain, evaluate: Evaluator, budget: int) -> None:
        if isinstance(domain, Space):
            raise TypeError(
                "least_squares needs numbers as x0, and not a search space. Give a start, with "
                "bounds, log_scale and integrality."
            )
        self._domain, self._evaluate = domain, evaluate
        self._reader = evaluate.residuals = ResidualReader()
        self._rounds = errors.num_rounds(domain.task, budget)
        self.reserve = self._rounds * errors.round_size(domain.task)
        self.count_residuals()

    def count_residuals(self) -> None:
        """Puts their number in the task, or 1 while it is not known."""
        count = self._reader.shapes.count if self._reader.shapes else 1
        self._domain.task = replace(self._domain.task, num_residuals=count)

    def resumed(self, fit: Any) -> Any:
        """`fit` as the run that made it had it."""
        if not isinstance(fit, Fit) or fit.residuals is None:
            return fit
        value, flat = self._reader.read(fit.residuals)
        self.count_residuals()
        return replace(fit, aux=Fitted(flat, fit.aux) if flat is not None and value >= 0 else None)

    def widened(self, method: Any) -> Method:
        """Parallel evaluations need a batch: by default a step, and a slope for each coordinate."""
        task = self._domain.task
        if self._evaluate.is_parallel and needs_residuals(method, task) and not method.batch_size:
            return dataclasses.replace(method, batch_size=max(task.dim + 1, _LEAST_BATCH))
        return method

    def present(self, result: Result, found: Uncertainty | None = None) -> Fit:
        task, shapes = self._domain.task, self._reader.shapes
        flat, aux = result.aux or (np.full(task.num_residuals, np.nan), None)
        residuals = shapes and shapes.unravel(flat.copy())
        found = found or Uncertainty.unmeasured(task)
        return fit_of(replace(result, aux=aux), residuals, task.layout, found)

    def solve(self, run: Run) -> Fit:
        """Runs the search, and then measures the standard errors unless the time is up."""
        if callback := run.callback:
            run.callback = lambda so_far: callback(self.present(so_far))
        try:
            result = run.solve()
        except BaseException as error:
            if isinstance(so_far := vars(error).get("result"), Result):
                vars(error)["result"] = self.present(so_far)
            raise
        records: dict[int, Record] = {}
        try:
            found = self._measure(run, result, records)
        except (KeyboardInterrupt, OSError, BrokenExecutor, CancelledError) as error:
            attach_result(error, self.present(_counting(result, records)))
            raise
        return self.present(_counting(result, records), found)

    def _measure(self, run: Run, result: Result, records: dict[int, Record]) -> Uncertainty | None:
        """Adds each evaluation to `records`, by its number. The journal's are not repeated."""
        if not self._rounds or not math.isfinite(result.fun) or (run.limit and run.limit.is_up()):
            return None
        assert result._learnt is not None
        task, journal, size = self._domain.task, run.journal, self.reserve // self._rounds
        answer = task, result._learnt.search.answer.astype(task.dtype), result.fun
        survey, found = _on_processor(_start, *answer[:2]), None
        points: dict[int, np.ndarray] = {}
        before = int(result.num_evals) - run.past.num_evals

        def next_job() -> tuple[int, Any] | None:
            for number in waiting:
                if not (stored := journal.measured.get((number, points[number].tobytes()))):
                    return number, self._domain.decode(points[number])
                records[number] = stored
            return None

        def report(number: int, ended: Evaluation) -> None:
            records[number] = Ranking(1, task.limits).record(
                points[number], ended, 0, journal.is_kept
            )
            journal.add_measurement(number, records[number])
            run.on_value(before + len(records), ended.value)

        for first in range(0, self.reserve, size):
            points = dict(enumerate(survey.points.T.astype(float), first))
            waiting = iter(points)
            self._evaluate(next_job, report, run.limit)
            if len(records) < first + size:
                return None
            failure = Fitted(np.full(task.num_residuals, np.nan), None)
            rows = np.array([(records[number].aux or failure).residuals for number in points])
            survey, found = _on_processor(_after, survey, *answer, self._rounds, rows)
        return found


def _counting(result: Result, records: dict[int, Record]) -> Result:
    failed = sum(not math.isfinite(record.value) for record in records.values())
    num_evals, num_failed = result.num_evals + len(records), result.num_failed + failed
    return replace(result, num_evals=num_evals, num_failed=num_failed)


def _on_processor(function: Callable[..., Any], *arguments: Any) -> Any:
    with jax.enable_x64(True):
        return jax.device_get(function(*jax.device_put(arguments, processor())))


_start, _after = quick_jit(Survey.start), quick_jit(Survey.after)
