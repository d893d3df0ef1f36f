"""What a fit returns."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from liso_jax._jax.structs import PyTree, static, struct
from liso_jax._phases.standard_errors.uncertainty import Uncertainty
from liso_jax._problem.task import Task
from liso_jax._run import fit_report, propagation
from liso_jax._run.fit_report import Facts
from liso_jax._run.result import Result


@struct
class Fit(Result):
    """The outcome of `least_squares`: a `Result` whose `fun` is the sum of squares, or of losses.

    `success` says that `x` was verified as a minimum, and that its errors are sound.

    The other parameters' errors stay valid beside one that the data cannot fix. Beside one on a
    bound they are those of `curve_fit`, which leaves it free. Each active constraint takes a
    direction out of the covariance, and adds a degree of freedom.

    Attributes:
        residuals: Those at `x`, in the structure that the function returns. Missing ones are NaN.
        standard_error: A tree like `x`. It is infinite for a parameter that the data cannot fix or
            that rests on a bound, and `message` names it. It is 0 for one that is fixed, whole or
            between equal bounds, and NaN if it was not measured.
        covariance: A matrix over the entries of `x`, in the order of `jax.tree.leaves`, which
            sorts a dict's keys. `report` gives the correlations by name.
    """

    residuals: PyTree = None
    standard_error: PyTree = None
    covariance: Any = None
    _uncertainty: Any = None
    _is_missing: Any = None
    _facts: Any = static(default=None)

    @property
    def message(self) -> Any:
        """The status in words, and which errors are not finite. Read it outside `jit`."""
        found, words = self._uncertainty, np.array(super().message, object)
        each = self.status, found.finding, found.step, found.doubts
        explain = np.vectorize(self._facts.explain, [object], signature="(),(),(),(),(d)->()")
        return explain(words, *map(np.asarray, each)).tolist()

    def report(self) -> str:
        """A table by name: values, errors and correlations, the reduced chi-square, the verdict.

        Raises:
            ValueError: For many fits at once. Take one with `jax.tree.map(lambda a: a[i], fits)`.
        """
        if np.ndim(self.status):
            raise ValueError(
                f"This holds {np.size(self.status):,} fits, and a report is of one. Take it out "
                "with jax.tree.map(lambda a: a[i], fits)."
            )
        return fit_report.report(jax.device_get(self))

    def propagate(self, function: Callable[[PyTree], PyTree]) -> tuple[PyTree, PyTree]:
        """`function(x)` and its standard error, to first order. It needs no derivative.

        Args:
            function: Takes a tree like `x`, and returns an array or a pytree of arrays: a derived
                quantity, or the model on a grid for a band. For many fits it is vmapped.

        Returns:
            The value and its error, in one structure. The error is infinite where the value
            depends on what the data cannot fix.

        Examples:
            >>> import jax, jax.numpy as jnp, liso_jax as liso
            >>> t, y = jnp.arange(4.0), jnp.array([5.1, 2.9, 1.9, 1.1])
            >>> decay = lambda p: p[0] * jnp.exp(-p[1] * t) - y
            >>> fit = liso.least_squares(decay, jnp.ones(2), key=jax.random.key(0))
            >>> print("%.2f ± %.2f" % fit.propagate(lambda p: jnp.log(2) / p[1]))
            1.35 ± 0.06
        """

        def of_one(x: PyTree, found: Uncertainty) -> tuple[PyTree, PyTree]:
            return propagation.propagate(function, x, found, self._facts.layout)

        for _ in range(np.ndim(self.status)):
            of_one = jax.vmap(of_one)
        return of_one(self.x, self._uncertainty)

    def __repr__(self) -> str:
        fields = super().__repr__().removeprefix("Result(").removesuffix(")")
        return f"Fit({fields}, standard_error={self.standard_error})"


def fit_of(result: Result, residuals: PyTree, task: Task, found: Uncertainty) -> Fit:
    layout = task.layout
    errors = layout.in_floats.unravel(found.errors)
    is_coarse = any(np.dtype(each) != np.float64 for each in (*layout.dtypes, task.value_dtype))
    return Fit(
        **vars(result),
        residuals=residuals,
        standard_error=jax.tree.map(lambda leaf: leaf[()], errors),  # a NumPy scalar, as in x
        covariance=layout.unravel_covariance(found.covariance),
        _uncertainty=found._replace(errors=None, covariance=None),
        _is_missing=task.criterion.is_missing,
        _facts=Facts(layout, task.criterion.loss, is_coarse),
    )
