"""What a run returns."""

import enum
import itertools
from typing import Any

import jax
import numpy as np

from liso_jax._jax.structs import PyTree, static, struct
from liso_jax._phases.warm_start import WarmStart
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
    UNCONFIRMED = 11
    ALL_EQUAL = 12
    NOT_CONVERGED = 13
    IMPRECISE = 14

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """A result holds its status as an array."""
        is_array = hasattr(value, "item") and np.ndim(value) == 0
        return cls(value.item()) if is_array else None

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


SUCCESSES = (
    Status.BUDGET_SPENT,
    Status.TARGET_REACHED,
    Status.CONVERGED,
    Status.STOPPED,
    Status.OUT_OF_TIME,
)
_MESSAGES = {
    Status.NOT_CONVERGED: "The fit has not reached a minimum that it could verify.",
    Status.IMPRECISE: (
        "The residuals are too coarse to verify the minimum and its standard errors."
    ),
    Status.BUDGET_SPENT: "The budget was used to its end.",
    Status.TARGET_REACHED: "A value reached the target.",
    Status.CONVERGED: "The search converged to within xtol or ftol.",
    Status.NOTHING_FINITE: (
        "No evaluation gave a finite value. Check the objective at x0, then lower sigma or set "
        "bounds."
    ),
    Status.UNBOUNDED: (
        "The objective is unbounded: at best_x it returned -inf (+inf when maximizing), or the "
        "search ran off millions of sigmas while it kept gaining. Set bounds, check that the "
        "constraints can be met together, or return NaN for points that should be ignored. If the "
        "optimum does lie that far off, start nearer or raise sigma."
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
    Status.UNCONFIRMED: "The function has not confirmed the best value, so x cannot be relied on.",
    Status.ALL_EQUAL: (
        "All finite values were equal, so the search learnt nothing. The function may ignore x, be "
        "flat around x0 (raise sigma), or have a constant term that rounds the rest away (subtract "
        "it, or enable jax_enable_x64)."
    ),
}
_NOISE = (
    "fun gave two different values at one point. If it is noisy, x may only have been lucky: pass "
    "stochastic=True. Or else a value from known or resume was wrong."
)
_GAINING = "The search was still gaining, so a larger budget may find a better point."
_PLAIN = (
    "These large leaves got plain noise, which is slower, as they are used or perturbed entry by "
    "entry: {}."
)
WRONG_KNOWN = (
    "The best value in known is not what fun gives at its point, so it was replaced. If the next "
    "best was wrong too, the rest were left out. If fun has changed, leave known out."
)
CHANGED = (
    "fun or a constraint gives another value than it did in resume, so the search started again "
    "from the earlier answer. If fun has changed, that is right. If it is noisy, pass "
    "stochastic=True."
)


@struct
class History:
    """The run at 64 checkpoints, evenly spaced in log(evaluations). A short run repeats some.

    Attributes:
        num_evals: The evaluations so far.
        best_fun: The best value so far.
        x: The estimate, as a tree like `x0` with the checkpoints as its leading axis. None for a
            large model.
    """

    num_evals: jax.Array
    best_fun: jax.Array
    x: PyTree


@struct
class Remarks:
    """What `message` says besides the status."""

    is_noisy: Any  # though it was not declared so
    is_gaining: Any
    had_wrong_known: Any
    has_changed: Any
    culprit: Any  # the constraint's entry with the largest violation
    names: Names | None = static()
    plain: tuple[str, ...] = static(default=())  # a large model's large leaves that had no factors


@struct
class Result:
    """The outcome of a run. Under `vmap` every field gains a leading axis.

    Attributes:
        x: The answer, shaped like `x0`.
        fun: The objective at `x`, from one closing evaluation.
        best_x: The best point evaluated. Under noise it is the luckiest: prefer `x`. For a large
            model that is not kept, and this is `x`.
        best_fun: Its value.
        num_evals: The evaluations used, the closing one and those of `resume` included.
        num_failed: How many of them were not finite.
        success: Whether the function, as it is now, gave `fun` at a feasible `x`, in a search that
            neither diverged nor saw only equal values.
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
    _warm: WarmStart | None = None
    _remarks: Remarks | None = None

    @property
    def message(self) -> Any:
        """The status in words, or a list of them for a vmapped result. Read it outside `jit`."""
        remarks = self._remarks or Remarks(False, False, False, False, 0, None)

        def words(status: int, violation: float, culprit: int, *flags: bool) -> str:
            parts = [Status(status).message]
            if status == Status.INFEASIBLE and remarks.names:
                amount = f"is off by {violation:.3g}" if violation < np.inf else "is not finite"
                parts.append(f"At x, {remarks.names.of(culprit)} {amount}.")
            parts += itertools.compress((_NOISE, _GAINING, WRONG_KNOWN, CHANGED), flags)
            parts += [_PLAIN.format(", ".join(remarks.plain))] * bool(remarks.plain)
            return " ".join(parts)

        flags = remarks.is_noisy, remarks.is_gaining, remarks.had_wrong_known, remarks.has_changed
        facts = self.status, self.violation, remarks.culprit, *flags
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
