"""What a run returns."""

import enum
from typing import Any

import jax
import numpy as np

from liso_jax._jax.structs import PyTree, static, struct
from liso_jax._problem.constraints import Names


class Status(enum.IntEnum):
    """Why a run ended. The first three are successes, as are `STOPPED` and `OUT_OF_TIME`."""

    BUDGET_SPENT = 0
    TARGET_REACHED = 1
    CONVERGED = 2
    NOTHING_FINITE = 3
    UNBOUNDED = 4
    BETWEEN_BASINS = 5
    ANSWER_FAILED = 6
    INVALID_INPUT = 7
    STOPPED = 8
    INFEASIBLE = 9
    OUT_OF_TIME = 10

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.BUDGET_SPENT: "The budget was used to its end.",
    Status.TARGET_REACHED: "A value reached the target.",
    Status.CONVERGED: "The search converged to within xtol or ftol.",
    Status.NOTHING_FINITE: (
        "No evaluation gave a finite value. Check the objective at x0, then lower sigma or set "
        "bounds."
    ),
    Status.UNBOUNDED: (
        "The objective is unbounded: at best_x it returned -inf (+inf when maximizing). Set "
        "bounds, or return NaN for points that should be ignored."
    ),
    Status.BETWEEN_BASINS: (
        "The average lies between basins: it is worse than the points it averages. Use best_x, "
        "or CovarianceLiso, which settles in one basin."
    ),
    Status.ANSWER_FAILED: "The objective is not finite at x. Use best_x.",
    Status.INVALID_INPUT: (
        "A traced argument is invalid. x0 must be finite and inside the bounds, lower at most "
        "upper, target a number, and sigma and the method's other settings finite and not "
        "negative. Under log_scale, x0 and its bounds must be positive."
    ),
    Status.STOPPED: "The run was stopped early, by its callback or by Ctrl-C.",
    Status.INFEASIBLE: (
        "No point met the constraints. x is the least violating one. Check that they can be met "
        "together, then raise the budget."
    ),
    Status.OUT_OF_TIME: "The time that max_seconds allows was used up before the budget.",
}
_NOISE = (
    " fun gave two different values at one point. If it is noisy, x may only have been lucky: pass "
    "stochastic=True. Or else a value from known or resume was wrong."
)
WRONG_KNOWN = (
    "The best value in known is not what fun gives at its point, so it was replaced. If the next "
    "best was wrong too, the rest were left out."
)


@struct
class History:
    """The run at 64 checkpoints, evenly spaced in log(evaluations). A short run repeats some.

    Attributes:
        num_evals: The evaluations so far.
        best_fun: The best value so far.
        x: The estimate, as a tree like `x0` with the checkpoints as its leading axis.
    """

    num_evals: jax.Array
    best_fun: jax.Array
    x: PyTree


@struct
class Learnt:
    """The method's state, for `resume`."""

    search: PyTree
    source: str = static()  # the method and the entry point, in words
    terms: PyTree = None


@struct
class Remarks:
    """What `message` says besides the status."""

    is_noisy: Any  # though it was not declared so
    culprit: Any  # the level with the largest violation
    names: Names | None = static()
    had_wrong_known: Any = None


@struct
class Result:
    """The outcome of a run. Under `vmap` every field gains a leading axis.

    Attributes:
        x: The answer, shaped like `x0`.
        fun: The objective at `x`, from one closing evaluation.
        best_x: The best point evaluated. Under noise it is the luckiest: prefer `x`.
        best_fun: Its value.
        num_evals: The evaluations used, the closing one and those of `resume` included.
        num_failed: How many of them were not finite.
        success: Whether `x` can be used.
        status: A `Status` code.
        history: The run's progress.
        violation: The largest violation of a constraint at `x`, in its own units; else 0.
        aux: With `has_aux`, what the objective returned at `x` beside its value; else None.
    """

    x: PyTree
    fun: jax.Array
    best_x: PyTree
    best_fun: jax.Array
    num_evals: jax.Array
    num_failed: jax.Array
    success: jax.Array
    status: jax.Array
    history: History
    violation: Any = 0.0
    aux: Any = None
    _learnt: Learnt | None = None
    _remarks: Remarks | None = None

    @property
    def message(self) -> Any:
        """The status in words, or a list of them for a vmapped result. Read it outside `jit`."""
        remarks = self._remarks or Remarks(False, 0, None)

        def words(status: int, violation: float, is_noisy: bool, culprit: int, wrong: Any) -> str:
            message = Status(status).message
            if status == Status.INFEASIBLE and remarks.names:
                amount = f"is off by {violation:.3g}" if violation < np.inf else "is not finite"
                message += f" At x, {remarks.names.of(culprit)} {amount}."
            return message + _NOISE * bool(is_noisy) + f" {WRONG_KNOWN}" * bool(wrong)

        notes = remarks.is_noisy, remarks.culprit, remarks.had_wrong_known
        facts = self.status, self.violation, *notes
        return np.vectorize(words, [object])(*map(np.asarray, facts)).tolist()

    def __repr__(self) -> str:
        shown: tuple[str, ...] = (
            "x",
            "fun",
            "best_fun",
            "num_evals",
            "num_failed",
            "success",
            "status",
        )
        shown += ("violation",) * bool(self._remarks and self._remarks.names)
        return f"Result({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"


def attach_result(error: BaseException, result: Any) -> None:
    """Lets an error that ends a run hand over its work."""
    error.result = result  # type: ignore[attr-defined]
    error.add_note("The work so far is in this exception's `result`: sys.last_value.result.")
