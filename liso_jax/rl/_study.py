"""The outcome of `compare`."""

import os
from typing import Any

import numpy as np

from liso_jax._text import plot_label, without_tex
from liso_jax.experiments import _bootstrap, _plots
from liso_jax.rl import _records
from liso_jax.rl._curve import Curve
from liso_jax.rl._records import Records
from liso_jax.rl._table import Table, mean_returns, tabulate

_AXES = {"episodes": "training episodes", "steps": "environment steps"}
_POINTS = 101


class Study:
    """What `compare` measured, as NumPy arrays. A run that was not made has NaN.

    Attributes:
        methods: Their names.
        environments: Their names.
        returns: Each policy's mean return on fresh episodes, as (method, environment, seed).
        curves: A `Curve` whose arrays have those axes first. A short one repeats its last point.
    """

    def __init__(self, records: Records) -> None:
        self._records = records
        self.methods, self.environments = records.methods, records.environments
        self.returns = mean_returns(records)
        self.curves = Curve(*np.moveaxis(records.curves, -2, 0))

    def __repr__(self) -> str:
        return (
            f"Study(methods={self.methods}, environments={self.environments}, "
            f"num_seeds={self.returns.shape[2]})"
        )

    def table(self, *, baseline: str | None = None) -> Table:
        """Mean returns, interquartile means and differences, with intervals.

        Args:
            baseline: Compare each method with this one alone, which gives narrower intervals.
        """
        return tabulate(self._records, None if baseline is None else str(baseline))

    def plot(self, x: str = "episodes", *, ax: Any = None) -> Any:
        """Draws each environment's mean learning curves with 95% bands, and returns the figure.

        Args:
            x: "episodes", or "steps". Then a curve ends with the shortest of its runs.
            ax: The matplotlib axes to draw a single environment in.
        """
        if x not in _AXES:
            raise ValueError(f'x must be "episodes" or "steps", got {x!r}.')
        if ax is not None and len(self.environments) > 1:
            raise ValueError(f"ax takes one panel, and this plot has {len(self.environments)}.")
        axes = [ax] if ax is not None else _plots.new_axes(len(self.environments))
        spent = np.asarray(getattr(self.curves, f"num_{x}"))
        for column, (panel, name) in enumerate(zip(axes, self.environments, strict=True)):
            runs = spent[:, column], np.asarray(self.curves.mean_return)[:, column]
            grids, bands = zip(*map(_band, *runs), strict=True)
            _plots.lines(panel, self.methods, np.array(grids), np.array(bands))
            without_tex([panel.set_title(plot_label(name), fontsize="medium")])
        return _plots.labelled(axes, self.methods, (_AXES[x], "mean return"))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a file for `load`: a versioned `.npz` archive with no pickle."""
        _records.write(path, self._records)


def load(path: str | os.PathLike[str]) -> Study:
    """Reads what `Study.save` wrote, or a checkpoint of `compare`, finished or not."""
    return Study(_records.read(path))


def _band(spent: np.ndarray, returns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A grid, and on it the seeds' mean between the ends of its interval."""
    pairs = zip(spent, returns, np.isfinite(returns), strict=True)
    runs = [(x[is_known], y[is_known]) for x, y, is_known in pairs if is_known.any()]
    if not runs:
        return np.full(_POINTS, np.nan), np.full((3, _POINTS), np.nan)
    grid = np.linspace(max(x[0] for x, _ in runs), min(x[-1] for x, _ in runs), _POINTS)
    values = np.array([np.interp(grid, *run) for run in runs]).T
    return grid, _bootstrap.bands(values)
