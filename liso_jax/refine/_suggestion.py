"""What `refine` returns."""

import dataclasses
from typing import Any

import numpy as np

from liso_jax._text import printable
from liso_jax.refine import _figure
from liso_jax.refine._names import shown
from liso_jax.refine._parameters import Parameter


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Suggestion:
    """A configuration to try next, and how far to trust it. Printing it gives a report.

    Attributes:
        x: The suggested value of each parameter, less those that its choices leave unused.
        best_x: The parameters of the best trial.
        best_value: The metric of the best trial.
        metric: The metric's column.
        maximize: Whether the metric is maximized.
        kinds: For each parameter: "real", "log real", "integer", "log integer" or "categorical".
        spread: How the good trials scatter. For a number it is their weighted standard deviation,
            as a factor if the scale is log. For a choice it is the weight of the other choices.
        ess: The effective sample size, `1 / sum(weights ** 2)`.
        weights: The weight of each trial in the average, in the order given. They sum to 1.
        corrected: Whether a local model moved `x` away from the weighted average.
        counts: How many trials were "finished", "pruned", "failed" and "unfinished".
        notes: What was assumed about the input.
        warnings: Reasons to doubt `x`.
    """

    x: dict[str, Any]
    best_x: dict[str, Any]
    best_value: float
    metric: str
    maximize: bool
    kinds: dict[str, str]
    spread: dict[str, float]
    ess: float
    weights: np.ndarray
    corrected: bool
    counts: dict[str, int]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _parameters: list[Parameter]
    _losses: np.ndarray

    def plot(self) -> Any:
        """A matplotlib figure of the trials, their weights and the suggestion."""
        sign = -1 if self.maximize else 1
        return _figure.draw(self._parameters, self._losses, self.weights, self.x, self.metric, sign)

    def __repr__(self) -> str:
        counts = ", ".join(f"{count:,} {word}" for word, count in self.counts.items() if count)
        table = [["parameter", "suggested", "best trial", "spread", "taken as"]]
        for name, kind in self.kinds.items():
            values = (shown(x.get(name, "-")) for x in (self.x, self.best_x))
            table.append([shown(name), *values, self._scatter(name), kind])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        method = ", corrected by a local model that predicts the best trials well" * self.corrected
        lines = [
            f"{'Maximizing' if self.maximize else 'Minimizing'} {self.metric} over "
            f"{len(self.weights):,} trials: {counts}. The best reached {self.best_value:.6g}.",
            "",
            *("  ".join(map(str.ljust, row, widths)).rstrip() for row in table),
            "",
            f"Effective sample size {self.ess:.1f}{method}.",
            "The suggestion is an estimate: run it before you rely on it.",
            *(f"Note: {note}" for note in self.notes),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return "\n".join(map(printable, lines))

    def _scatter(self, name: str) -> str:
        if name not in self.x:
            return "-"
        spread, kind = self.spread[name], self.kinds[name]
        if kind == "categorical" or type(self.x[name]) not in (int, float):
            return f"{1 - spread:.0%} of the weight"
        return f"factor {spread:.3g}" if kind.startswith("log") else f"+- {spread:.3g}"
