"""The one judgement of how a search has ended. NumPy arrays stay in NumPy."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from liso_jax._methods.state import Evaluations, Tally
from liso_jax._phases.phase import Run
from liso_jax._phases.search import Search
from liso_jax._phases.standard_errors.uncertainty import Finding
from liso_jax._problem.agreement import agree
from liso_jax._problem.checks import namespace
from liso_jax._problem.task import Task
from liso_jax._run.result import SUCCESSES, Remarks, Status

_JITTER = 1e-5  # of the function's scale: a difference that misleads no search
_LATE = 0.75  # of the evaluations
_FAR, _FARTHEST = 1e6, 1e10  # starting widths


class Verdict(NamedTuple):
    x: Any
    fun: Any
    tally: Tally  # with the closing evaluation
    status: Any
    success: Any
    violation: Any
    remarks: Remarks


def judge(search: Search, run: Run, ending: Any, may_vary: bool) -> Verdict:
    """`ending` is the status if nothing else is to be said. A function that runs Python `may_vary`.

    Without a closing evaluation the answer is the best point, or under noise has no value.
    """
    assert run.standing is not None
    task, target, standing, closing = search.task, search.target, run.standing, run.closing
    xp, before, is_exact = namespace((search, run)), run.tally, not task.stochastic
    x, value, constraints = (
        standing.answer,
        xp.full_like(before.best_fun, np.nan),
        standing.constraints,
    )
    if closing is not None:
        value, constraints = closing.values, closing.constraints
    elif is_exact:
        x, value = before.best_x, before.best_fun

    is_feasible, violation, culprit = xp.array(True), xp.zeros((), task.value_dtype), xp.int32(0)
    if task.limits is not None:
        excess = task.limits.excess(constraints)
        violation, culprit = excess.max(), excess.argmax().astype(np.int32)
        is_feasible = (excess <= standing.allowance).all()
    tally = before
    if closing is not None:
        tally = before.ranking(x[:, None], Evaluations.of(value[None], None, is_feasible[None]))
    tally = tally._replace(best_fun=xp.where(is_feasible, tally.best_fun, np.inf))

    is_repeat = _is_near(task, x, before.best_x) & xp.isfinite(value + before.best_fun) & is_exact
    differs = is_repeat & ~agree(value, before.best_fun, 0)
    is_off = differs & ~agree(value, before.best_fun, before.scale, _JITTER * before.scale)
    has_reached = np.False_ if target is None else tally.best_fun <= target
    misses = np.False_ if target is None else has_reached & (value > target)
    is_unconfirmed = (is_off | differs & misses) if may_vary else is_off & misses
    if closing is None and is_exact:
        is_unconfirmed = before.best_fun == run.given.unchecked
    # A run that was stopped before any evaluation says nothing of the function.
    is_unseen = (tally.num_evals == 0) & (tally.best_fun == np.inf)
    reasons = {
        Status.INVALID_INPUT: ~standing.is_valid,
        Status.INFEASIBLE: ~is_feasible,
        Status.UNBOUNDED: (tally.best_fun == -np.inf) | _has_diverged(task, run, x) & ~has_reached,
        Status.NOTHING_FINITE: tally.best_fun == np.inf,
        Status.ANSWER_FAILED: ~xp.isfinite(value) & (closing is not None),
        Status.UNCONFIRMED: is_unconfirmed,
        Status.TARGET_REACHED: has_reached,
        **_of_a_fit(task, run, ending),
        Status.ALL_EQUAL: not task.num_residuals and _saw_only_one_value(task, tally),
        Status.BETWEEN_BASINS: is_exact and _is_between_basins(task, run, x, value),
        Status.CONVERGED: standing.converged,
    }
    status = xp.asarray(ending, np.int32)
    for code, applies in reversed(reasons.items()):
        status = xp.where(applies & ~(is_unseen & standing.is_valid), code.value, status)
    is_gaining = (status == Status.BUDGET_SPENT.value) & is_exact & _is_gaining(run)
    names = task.limits.names if task.limits else None
    given = run.given.was_wrong, run.given.has_changed
    remarks = Remarks(differs & may_vary, is_gaining, *given, culprit, names)
    # What missed the target by rounding alone is reported as the search saw it.
    value = xp.where(misses & ~is_unconfirmed & xp.isfinite(value), tally.best_fun, value)
    success = (status == np.array(SUCCESSES)).any() & ~is_unseen
    if task.num_residuals:
        success &= has_reached | (_finding(run) == Finding.MINIMUM.value)
    return Verdict(x, value, tally, status, success, violation, remarks)


def _finding(run: Run) -> Any:
    return np.int32(Finding.UNMEASURED) if run.uncertainty is None else run.uncertainty.finding


def _of_a_fit(task: Task, run: Run, ending: Any) -> dict[Status, Any]:
    """A fit that was cut short is no success either, but its status says what cut it."""
    if not task.num_residuals:
        return {}
    finding, is_whole = _finding(run), ending == Status.BUDGET_SPENT.value
    return {
        Status.IMPRECISE: (finding == Finding.BLURRED.value) & is_whole,
        Status.NOT_CONVERGED: (finding != Finding.MINIMUM.value) & is_whole,
    }


def _saw_only_one_value(task: Task, tally: Tally) -> Any:
    """That is as it should be where only feasibility is sought, or only one point is allowed."""
    if task.limits is not None:
        return False
    has_room = True if task.box is None else task.box.lower < task.box.upper
    if task.integrality is not None:
        has_room &= ~task.integrality.is_whole | (task.integrality.least < task.integrality.most)
    # One sample and the closing evaluation may well be one point.
    return (
        ~tally.has_differed
        & (tally.num_evals - tally.num_failed > 2)
        & namespace(task).any(has_room)
    )


def _has_diverged(task: Task, run: Run, x: Any) -> Any:
    """The value fell by more than its own size, and x has left its start behind for good.

    So it has if it is far out and still on its way, or so far that its start is lost in rounding.
    Rounding can make two limits meet there, so under constraints that is sooner.
    """
    xp, tally, (counts, _, answers) = namespace((task, run)), run.tally, run.history
    first, way, eps = tally.first_range[0], x - task.x0, float(np.finfo(task.dtype).eps)
    with np.errstate(invalid="ignore", over="ignore"):
        has_fallen = first - tally.best_fun > 2 * abs(first)
        is_moving = 2 * abs(x - answers[_late_row(counts)]) > abs(way)
        farthest = xp.where(is_moving, _FAR, max(1 / eps, 0 if task.limits else _FARTHEST))
        is_far = abs(way) > farthest * task.widths
    if task.log_scale is not None:
        is_far |= task.log_scale.is_log & (x > 0.9 * np.log(task.layout.positive_range[1]))
    if task.box is not None:
        is_far &= xp.isinf(xp.where(way > 0, task.box.upper, task.box.lower))
    return has_fallen & is_far.any()


def _is_gaining(run: Run) -> Any:
    tally, (counts, values, _) = run.tally, run.history
    return ~agree(tally.best_fun, values[_late_row(counts)], tally.scale, _JITTER * tally.scale)


def _late_row(counts: Any) -> Any:
    """Of the history: the last before the end of the search began."""
    return (counts - counts[0] <= _LATE * (counts[-1] - counts[0])).sum() - 1


def _is_between_basins(task: Task, run: Run, x: Any, value: Any) -> Any:
    """Whether the average is worse than the points averaged, which convexity forbids."""
    assert run.standing is not None
    tally, mean_value = run.tally, run.standing.mean_value
    with np.errstate(invalid="ignore"):
        slack = (mean_value - tally.best_fun) / 2 + _rounding(task) * abs(mean_value)
    return (value > mean_value + slack) & ~_is_near(task, x, tally.best_x)


def _is_near(task: Task, x: Any, other: Any) -> Any:
    return (abs(x - other) <= _rounding(task) * (abs(x) + task.widths)).all()


def _rounding(task: Task) -> float:
    return 64 * float(max(jnp.finfo(each).eps for each in (*task.layout.dtypes, task.value_dtype)))
