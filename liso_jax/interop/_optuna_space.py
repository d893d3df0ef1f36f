"""Optuna's distributions as a search space."""

import math
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution

from liso_jax._pytrees.structs import PyTree
from liso_jax.host._domain import Space
from liso_jax.host._parameters import Categorical, Integer, Parameter, Real


class StudySpace:
    """Maps between a trial's parameters and a point of the unit cube."""

    def __init__(
        self, distributions: dict[str, BaseDistribution], sigma: PyTree, stochastic: bool
    ) -> None:
        self._distributions = dict(sorted(distributions.items()))
        self._parameters = [_parameter(each) for each in self._distributions.values()]
        self._space = Space(self._parameters, sigma, stochastic)
        self.task = self._space.task

    def decode(self, point: np.ndarray) -> dict[str, Any]:
        pairs = zip(self._distributions.items(), self._space.decode(point), strict=True)
        return {name: _to_optuna(distribution, value) for (name, distribution), value in pairs}

    def encode(self, params: dict[str, Any]) -> list[float]:
        pairs = zip(self._distributions.items(), self._parameters, strict=True)
        return [
            unit
            for (name, distribution), parameter in pairs
            for unit in parameter._encode(_from_optuna(distribution, params[name]))
        ]

    def agrees(self, params: dict[str, Any], point: np.ndarray) -> bool:
        """Whether a trial ran at `point`, as far as it got. One with fixed values did not."""
        shared = [name for name in self._distributions if name in params]
        drawn = self.decode(point)
        return bool(shared) and all(self._is_same(name, params, drawn) for name in shared)

    def _is_same(self, name: str, theirs: dict[str, Any], ours: dict[str, Any]) -> bool:
        to_number = self._distributions[name].to_internal_repr
        return math.isclose(to_number(theirs[name]), to_number(ours[name]), rel_tol=1e-6)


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
