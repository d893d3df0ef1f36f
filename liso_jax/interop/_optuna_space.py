"""Optuna's distributions as a search space."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution

from liso_jax._jax.structs import PyTree
from liso_jax.host._domain import Space
from liso_jax.host._parameters import Categorical, Integer, Parameter, Real

# One number a parameter: its value, or its place among choices or steps.
Levels = tuple[Any, ...]


class StudySpace:
    """Maps between a trial's parameters and a point of the unit cube.

    Attributes:
        grid_size: The points that differ, if they are finitely many and free of noise; else 0.
    """

    def __init__(
        self, distributions: dict[str, BaseDistribution], sigma: PyTree, stochastic: bool
    ) -> None:
        self._distributions = dict(sorted(distributions.items()))
        self._parameters = [_parameter(each) for each in self._distributions.values()]
        self._space = Space(self._parameters, sigma, stochastic)
        self.task = self._space.task
        self.grid_size = self._space.grid.size if self._space.grid else 0

    def __len__(self) -> int:
        return len(self._parameters)

    def levels_at(self, point: np.ndarray) -> Levels:
        return tuple(self._space.decode(point))

    def levels_of(self, params: dict[str, Any]) -> Levels:
        return tuple(_from_optuna(each, params[name]) for name, each in self._distributions.items())

    def params_of(self, levels: Levels) -> dict[str, Any]:
        pairs = zip(self._distributions.items(), levels, strict=True)
        return {name: _to_optuna(distribution, value) for (name, distribution), value in pairs}

    def encode(self, params: dict[str, Any]) -> list[float]:
        pairs = zip(self._parameters, self.levels_of(params), strict=True)
        return [unit for parameter, level in pairs for unit in parameter._encode(level)]

    def neighbours(self, levels: Levels) -> Iterator[Levels]:
        """The points of a grid that are one step or one choice away."""
        for place, (each, level) in enumerate(zip(self._parameters, levels, strict=True)):
            if isinstance(each, Categorical):
                others = list(each.choices)
            else:
                others = [n for n in (level - 1, level + 1) if each.low <= n <= each.high]
            yield from ((*levels[:place], other, *levels[place + 1 :]) for other in others)

    def covers(self, params: dict[str, Any]) -> bool:
        """Whether a trial ran at a point of this space, whatever ranges it had itself."""
        try:
            return self.agrees(params, np.array(self.encode(params)))
        except (KeyError, TypeError, ValueError):  # a parameter is missing, or of another kind
            return False

    def agrees(self, params: dict[str, Any], point: np.ndarray) -> bool:
        """Whether a trial ran at `point`, as far as it got. One with fixed values did not."""
        shared = [name for name in self._distributions if name in params]
        drawn = self.params_of(self.levels_at(point))
        return bool(shared) and all(self._is_same(name, params, drawn) for name in shared)

    def _is_same(self, name: str, theirs: dict[str, Any], ours: dict[str, Any]) -> bool:
        each: Any = self._distributions[name]
        to_number = each.to_internal_repr
        pair = to_number(theirs[name]), to_number(ours[name])
        # Encoding rounds, so a value near zero comes back only to a share of its range.
        is_linear = isinstance(each, FloatDistribution) and not each.log
        slack = 1e-12 * (each.high - each.low) if is_linear else 0
        return math.isclose(*pair, rel_tol=1e-6, abs_tol=slack)


def _is_grid(distribution: Any) -> bool:
    return distribution.step is not None and not distribution.log


def _parameter(distribution: Any) -> Parameter:
    if isinstance(distribution, CategoricalDistribution):
        return Categorical(range(len(distribution.choices)))
    if _is_grid(distribution):
        return Integer(0, _from_optuna(distribution, distribution.high))
    kind = Real if isinstance(distribution, FloatDistribution) else Integer
    return kind(distribution.low, distribution.high, log=distribution.log)


def _to_optuna(distribution: Any, value: Any) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[value]
    if _is_grid(distribution):
        return min(distribution.low + value * distribution.step, distribution.high)
    return value


def _from_optuna(distribution: Any, value: Any) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return int(distribution.to_internal_repr(value))
    if _is_grid(distribution):
        return round((value - distribution.low) / distribution.step)
    return value
