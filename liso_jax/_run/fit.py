"""What a fit returns."""

from typing import Any

import jax
import numpy as np

from liso_jax._jax.structs import PyTree, static, struct
from liso_jax._phases.standard_errors import Doubt, Uncertainty, least_budget
from liso_jax._problem.layout import Layout
from liso_jax._run.result import Result

_MOST_NAMED = 8
_DOUBTS = {
    Doubt.UNFIXED: (
        "The data cannot fix {names}: the residuals do not change with each, or another parameter "
        "makes up for it, or noise hides the change. The standard error is infinite."
    ),
    Doubt.ON_BOUND: "A bound holds {names}, so the standard error is infinite. Try a wider bound.",
    Doubt.FEW_RESIDUALS: "Standard errors need more residuals than parameters.",
    Doubt.UNMEASURED: (
        "The standard errors were not measured. They need a run that ends by itself with finite "
        "residuals, and a budget of at least {budget:,}."
    ),
}


@struct
class Fit(Result):
    """The outcome of `least_squares`: a `Result` whose `fun` is the sum of squares.

    Attributes:
        residuals: Those at `x`, in the structure that the function returns.
        standard_error: A tree like `x`. It is infinite for a parameter that the data cannot fix or
            that rests on a bound, and `message` names it. It is 0 for one that is fixed, whole or
            between equal bounds, and NaN if it was not measured.
        covariance: A matrix over the entries of `x`, in the order of `jax.tree.leaves`.
    """

    residuals: PyTree = None
    standard_error: PyTree = None
    covariance: Any = None
    _doubts: Any = None
    _layout: Layout | None = static(default=None)

    @property
    def message(self) -> Any:
        """The status in words, and which errors are not finite. Read it outside `jit`."""
        join = np.vectorize(self._with_doubts, [object], signature="(),(d)->()")
        return join(np.array(super().message, object), np.asarray(self._doubts)).tolist()

    def _with_doubts(self, message: str, doubts: np.ndarray) -> str:
        assert self._layout is not None
        for doubt, words in _DOUBTS.items():
            if places := np.flatnonzero(doubts == doubt).tolist():
                names = ", ".join(f"x{self._layout.name_of(k)}" for k in places[:_MOST_NAMED])
                names += f" and {len(places) - _MOST_NAMED} more" * (len(places) > _MOST_NAMED)
                message += " " + words.format(names=names, budget=least_budget(len(doubts)))
        return message

    def __repr__(self) -> str:
        fields = super().__repr__().removeprefix("Result(").removesuffix(")")
        return f"Fit({fields}, standard_error={self.standard_error})"


def fit_of(result: Result, residuals: PyTree, layout: Layout, found: Uncertainty) -> Fit:
    errors = layout.in_floats.unravel(found.errors)
    errors = jax.tree.map(lambda leaf: leaf[()], errors)  # a NumPy scalar, where x has one
    return Fit(
        **vars(result),
        residuals=residuals,
        standard_error=errors,
        covariance=layout.unravel_covariance(found.covariance),
        _doubts=found.doubts,
        _layout=layout,
    )
