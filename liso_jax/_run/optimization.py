"""The run behind `minimize`, `maximize` and `least_squares`, in both drivers.

Read `Optimization.phases` for what happens, and `Optimization.result` for what comes of it.
"""

import json
import logging
from typing import Any, Self

import jax
import numpy as np

from liso_jax._jax.fingerprint import digest
from liso_jax._jax.structs import replace, static, struct
from liso_jax._jax.traced import Traced
from liso_jax._phases.given import MOST_WRONG, CheckKnown, CheckResumed
from liso_jax._phases.phase import Phase, Run
from liso_jax._phases.search import Close
from liso_jax._phases.standard_errors.phase import StandardErrors, num_rounds
from liso_jax._phases.standard_errors.rounds import round_size
from liso_jax._phases.standard_errors.uncertainty import Uncertainty
from liso_jax._phases.warm_start import Terms, WarmStart, first_run
from liso_jax._problem.checks import is_concrete, namespace
from liso_jax._problem.known import Known
from liso_jax._problem.residuals import Shapes
from liso_jax._problem.task import MAX_BUDGET, Task
from liso_jax._run.fit import fit_of
from liso_jax._run.plan import SearchPlan
from liso_jax._run.result import CHANGED, WRONG_KNOWN, History, Result
from liso_jax._run.verdict import judge


@struct
class Optimization(SearchPlan):
    """`within` completes one."""

    shape: str = static()  # of x0, in words
    is_paid: bool = static()  # the function runs Python, so each call is seen and counts
    is_on_host: bool = static(default=False)
    residuals: Shapes | None = static(default=None)  # of a fit
    earlier: WarmStart | None = None
    known: Known | None = None
    checks: tuple[int, int] = static(default=(0, 0))  # at most, of `earlier` and `known`
    rounds: int = static(default=0)  # for the standard errors
    is_open_ended: bool = static(default=False)  # a fit that was given no budget

    def within(self, budget: int, can_compare: bool = True) -> Self:
        """With `budget` shared out. Under noise only constraints `can_compare` two calls."""
        task = self.task
        rounds = num_rounds(task, budget) if task.num_residuals else 0
        left = budget - 1 - rounds * round_size(task)
        is_checked = not task.stochastic or (task.limits is not None and can_compare)
        of_earlier = int(self.earlier is not None and is_checked)
        of_known = 0 if self.known is None or task.stochastic else len(self.known.values)
        of_known = min(of_known, MOST_WRONG)
        if self.is_paid:  # the search keeps half. What goes unchecked, the closing evaluation tests
            of_earlier = min(of_earlier, left // 2)
            of_known = min(of_known, left // 2 - of_earlier)
            left -= of_earlier + of_known
        search = self.search.with_budget(left)
        return replace(self, search=search, checks=(of_earlier, of_known), rounds=rounds)

    @property
    def most_samples(self) -> int:
        """The evaluations before the closing one, where each is paid for."""
        return self.search.budget + sum(self.checks)

    @property
    def reserve(self) -> int:
        """Release 0.3.0 kept two rounds at most for exact residuals."""
        return 0 if self.task.stochastic else max(self.rounds - 2, 0) * round_size(self.task)

    def first(self) -> Run:
        return first_run(self.search, self.earlier, None if self.checks[1] else self.known)

    def phases(self) -> list[Phase]:
        search, phases = self.search, list[Phase]()
        if self.earlier is not None and self.checks[0]:
            phases.append(CheckResumed(search, self.earlier, self.is_paid))
        if self.known is not None and self.checks[1]:
            ends_early = self.is_on_host or not self.is_paid
            phases.append(CheckKnown(search, self.known, self.checks[1], self.is_paid, ends_early))
        phases += [search, Close()]
        if self.rounds:
            is_free = self.task.limits is None and search.target is None
            ends_early = (
                self.is_open_ended or search.method._can_converge or search.target is not None
            )
            phases.append(StandardErrors(self.task, self.rounds, ends_early, may_move=is_free))
        return phases

    def result(self, run: Run, ending: Any, view: "View | None" = None) -> Result:
        """The one builder of results. `view` gives the user's form of flat points."""
        assert run.standing is not None
        task, sign, standing, closing = self.task, self.sign, run.standing, run.closing
        x, fun, tally, status, success, violation, remarks = judge(
            self.search, run, ending, may_vary=self.is_paid
        )
        view = view or View(task)
        limits = standing.constraints, standing.allowance
        # A fit that stops by itself has nothing to go on with, and a million may be kept.
        state = None if self.is_open_ended and self.search.method._can_start_anew else run.search
        warm = WarmStart(tally, state, x, *limits, Terms.of(self.search), self.source, self.shape)
        counts, values, answers = run.history
        result = Result(
            x=view.point(x),
            fun=sign * fun,
            best_x=view.point(tally.best_x),
            best_fun=sign * tally.best_fun,
            num_evals=tally.num_evals,
            num_failed=tally.num_failed,
            success=success,
            status=status[()],
            history=History(counts, sign * values, view.rows(answers)),
            violation=violation[()],
            aux=view.aux(x, closing),
            _warm=warm,
            _remarks=remarks,
        )
        if self.residuals is None:
            return result
        residuals = view.residuals(x, closing)
        if residuals is None:
            residuals = namespace(run).full(self.residuals.count, np.nan, task.value_dtype)
        found = run.uncertainty or Uncertainty.unmeasured(task)
        return fit_of(result, self.residuals.unravel(residuals), task, found)

    def completed(self, result: Result) -> Result:
        """With whatever `result` has left for Python to add."""
        return result

    @property
    def entry_point(self) -> str:
        return entry_point(self.task, self.sign)

    @property
    def kind(self) -> str:
        return self.entry_point + self.task.traits

    @property
    def source(self) -> str:
        return f"{self.search.method._name} in {'host.' * self.is_on_host}{self.kind}"

    def identity(self, function: Traced, key: jax.Array) -> tuple[dict[str, Any], dict[str, Any]]:
        tally = () if self.earlier is None else self.earlier.tally[:4]
        given = {"key": digest([key]), "args": digest(function.given), "resume": digest(tally)}
        return given, {"known": digest(jax.tree.leaves(self.known))}

    def resuming(self, result: Any, budget: int) -> Self:
        """Refuses all but one run's result of this kind, with room for `budget` more."""
        if result is None:
            return self
        if not isinstance(result, Result) or (earlier := result._warm) is None:
            raise TypeError(
                "resume must be None, or a Result of an earlier call; got "
                f"{type(result).__name__}. For the path of a file, use checkpoint."
            )
        if np.ndim(result.num_evals):
            raise ValueError(
                "resume holds many runs. Resume them under jax.vmap, as they were made."
            )
        if earlier.source != self.source:
            raise ValueError(f"resume comes from {earlier.source}, but this call is {self.source}.")
        if earlier.shape != self.shape:
            raise ValueError(
                f"resume is for another x0: it has {earlier.shape:.200}, and x0 has "
                f"{self.shape:.200}. To carry evaluations over, pass them as known."
            )
        if (limits := self.task.limits) and limits.count != np.size(earlier.constraints):
            raise ValueError(
                f"resume is for constraints that return {np.size(earlier.constraints)} numbers, "
                f"and these return {limits.count}."
            )
        if is_concrete(result.num_evals) and int(result.num_evals) + budget > MAX_BUDGET:
            raise ValueError(f"With resume, the evaluations in all must be at most {MAX_BUDGET:,}.")
        return replace(self, earlier=earlier)


class View:
    """From a run's flat points to what the user sees."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def point(self, x: Any) -> Any:
        return self._task.unravel(x)

    def rows(self, points: Any) -> Any:
        return self._task.unravel(points)

    def aux(self, x: Any, closing: Any) -> Any:
        return closing and closing.aux

    def residuals(self, x: Any, closing: Any) -> Any:
        return closing and closing.residuals


def entry_point(task: Task, sign: int) -> str:
    """Stored files hold these words, so they must not change."""
    return "least_squares" if task.num_residuals else "minimize" if sign > 0 else "maximize"


def shape_of(task: Task) -> str:
    """What gives each flat coordinate its meaning."""
    layout = task.layout
    leaves = {
        jax.tree_util.keystr(path): f"{leaf.dtype}{list(leaf.shape)}"
        for path, leaf in jax.tree.leaves_with_path(layout.like)
    }
    return json.dumps(leaves) + (f" with {layout.fixed_words}" if layout.fixed else "")


def log_remarks(result: Result) -> None:
    """Those that no caller should miss, where they can be read now."""
    assert result._remarks is not None
    remarks = result._remarks
    for applies, words in (remarks.had_wrong_known, WRONG_KNOWN), (remarks.has_changed, CHANGED):
        if is_concrete(applies) and applies:
            logging.getLogger("liso_jax").warning(words)
