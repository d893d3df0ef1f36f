"""Optuna's distributions as the model sees them: one coordinate in [0, 1] for each."""

from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution


class Cube:
    """Maps whole arrays of points, since the model weighs thousands for one trial.

    Attributes:
        choices: For each coordinate, the number of its choices, or 0 if it is a number.
        is_discrete: Whether it is a choice, or a number with a step.
        owners: The coordinate that each column of `features` comes from.
    """

    def __init__(self, distributions: dict[str, BaseDistribution]) -> None:
        self._distributions = distributions
        columns = np.array([_describe(each) for each in distributions.values()], float).T
        self._low, self._high, self._step = columns[:3]
        self._is_log, self.choices = columns[3] > 0, columns[4].astype(int)
        # Half a step is added at each end, so that the ends get as much room as the rest.
        self._first = self._logs(self._low - self._step / 2)
        self._last = self._logs(self._high + self._step / 2)
        self.is_discrete = self._step > 0
        widths = np.maximum(self.choices, 1)
        self.owners = np.repeat(np.arange(len(widths)), widths)
        self._places = np.concatenate([np.arange(width) for width in widths])

    def encode(self, params: dict[str, Any]) -> np.ndarray | None:
        """With NaN for a parameter that is absent. None if all are, or one is out of its range."""
        try:
            pairs = self._distributions.items()
            numbers = np.array(
                [each.to_internal_repr(params[n]) if n in params else np.nan for n, each in pairs]
            )
        except ValueError:  # of another kind
            return None
        if np.isnan(numbers).all() or ((numbers < self._low) | (numbers > self._high)).any():
            return None
        return self._units(numbers)

    def decode(self, point: np.ndarray) -> dict[str, Any]:
        pairs = zip(self._distributions.items(), self._numbers(point).tolist(), strict=True)
        return {name: each.to_external_repr(number) for (name, each), number in pairs}

    def snap(self, points: np.ndarray) -> np.ndarray:
        """The nearest points that a trial can take."""
        return self._units(self._numbers(points)) if self.is_discrete.any() else points.clip(0, 1)

    def features(self, points: np.ndarray, span: float) -> np.ndarray:
        """Numbers in units of `span`, and choices as corners that are all equally far apart.

        A corner is as far out as the end of a range is from its middle. A parameter that is absent
        is in the middle.
        """
        columns, counts = points[:, self.owners], self.choices[self.owners]
        corners = (np.floor(columns * counts) == self._places) / 2
        return np.where(counts, corners, np.where(np.isnan(columns), 0.5, columns) / span)

    def distances(self, points: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Along each coordinate: 1 between two choices, and 0 where either point has none."""
        gaps = np.fmax(np.abs(points - centre), 0)
        return np.where(self.choices, gaps > 0, gaps)

    def _numbers(self, points: np.ndarray) -> np.ndarray:
        shares = points.clip(0, 1)
        numbers = self._first * (1 - shares) + self._last * shares
        np.exp(numbers, out=numbers, where=self._is_log)
        steps = np.round((numbers - self._low) / np.where(self._step, self._step, 1))
        numbers = np.where(self._step, self._low + steps * self._step, numbers)
        return numbers.clip(self._low, self._high)

    def _units(self, numbers: np.ndarray) -> np.ndarray:
        return (self._logs(numbers) - self._first) / (self._last - self._first)

    def _logs(self, numbers: np.ndarray) -> np.ndarray:
        return np.log(numbers, out=numbers.astype(float), where=self._is_log)


def _describe(each: Any) -> tuple[float, float, float, bool, int]:
    if isinstance(each, CategoricalDistribution):
        return 0, len(each.choices) - 1, 1, False, len(each.choices)
    return each.low, each.high, each.step or 0, each.log, 0
