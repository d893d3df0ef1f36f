"""Reading what a fit's function returns. An evaluation shows its shapes, and what is missing."""

import math
from typing import Any

import jax
import numpy as np

from liso_jax._jax.structs import replace
from liso_jax._problem import residuals
from liso_jax._problem.criterion import Criterion
from liso_jax._problem.residuals import Shapes
from liso_jax._run.fit import Fit
from liso_jax._store.journal import Journal


def is_failure(output: Any) -> bool:
    """A lone number that is not finite stands for whatever else the function returns."""
    if not isinstance(output, float | np.floating | np.ndarray | jax.Array) or np.size(output) != 1:
        return False
    return (
        np.asarray(output).dtype.kind == "f" and not np.isfinite(np.ma.filled(output, np.nan)).all()
    )


class ResidualReader:
    """Flattens residuals, and sees that their number stays the same. Missing ones stay NaN.

    Attributes:
        shapes: None until an evaluation, a checkpoint or `resume` has shown them.
        criterion: From then on it knows which are missing.
    """

    def __init__(self, criterion: Criterion) -> None:
        self.shapes: Shapes | None = None
        self.criterion = criterion

    def read(self, output: Any) -> tuple[float, np.ndarray | None]:
        """The value, and the residuals if there are any."""
        if is_failure(output):
            return math.nan, None
        flat, shapes = residuals.ravel(output, np)
        if self.shapes is None:
            masks = [np.ma.getmaskarray(leaf).ravel() for leaf in jax.tree.leaves(output)]
            is_missing = np.isnan(flat) if self.criterion.omits_nan else np.concatenate(masks)
            if is_missing.all():
                return math.nan, None
            self._leave_out(is_missing)
        elif shapes.count != self.shapes.count:
            raise ValueError(
                f"residuals returned {shapes.count:,} numbers, but {self.shapes.count:,} earlier, "
                "or in the checkpoint or resume. If a simulation ends early, return NaN."
            )
        self.shapes, flat = shapes, flat.astype(float)
        with np.errstate(over="ignore", invalid="ignore"):
            return float(self.criterion.value(flat, np)), flat

    def resume(self, fit: Fit) -> None:
        self.shapes = residuals.ravel(fit.residuals, np)[1]
        if fit._is_missing is not None:
            self._leave_out(fit._is_missing)

    def recall(self, journal: Journal) -> None:
        """Those that are NaN beside a finite value are missing."""
        self.shapes = self.shapes or journal.residual_shapes
        if sound := next((each for each in journal.records if math.isfinite(each.value)), None):
            self._leave_out(np.isnan(np.asarray(sound.residuals)))

    def _leave_out(self, is_missing: np.ndarray) -> None:
        self.criterion = replace(
            self.criterion, is_missing=is_missing if is_missing.any() else None
        )
