"""The parameters of a search space. Each is searched as coordinates in [0, 1].

Checkpoints store those coordinates, so the maps here are part of the file format.
"""

import dataclasses
import math
import numbers
import operator
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from liso_jax._problem.checks import whole_number


@dataclasses.dataclass(frozen=True)
class Real:
    """A float from `low` to `high`, both included.

    Args:
        low: The least value.
        high: The greatest value.
        log: Search and average the logarithm, as suits a learning rate.
    """

    low: float
    high: float
    log: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            end = getattr(self, name)
            if not isinstance(end, numbers.Real):
                raise TypeError(f"Real: {name} must be a number, got {end!r}.")
            if not math.isfinite(end):
                raise ValueError(
                    f"Real: {name} must be finite, got {end}. For an open range, pass x0 and "
                    "bounds in place of a search space."
                )
            vars(self)[name] = float(end)
        _check_range(self)

    @property
    def _width(self) -> int:
        return 1

    @property
    def _count(self) -> float:
        return math.inf if self.low < self.high else 1

    def _decode(self, units: Sequence[float]) -> float:
        value = _interpolate(self.low, self.high, units[0], self.log)
        return min(max(value, self.low), self.high)

    def _encode(self, value: float) -> list[float]:
        return [_locate(self.low, self.high, value, self.log)]

    def _holds(self, value: Any) -> bool:
        return isinstance(value, numbers.Real) and self.low <= float(value) <= self.high


@dataclasses.dataclass(frozen=True)
class Integer:
    """An int from `low` to `high`, both included.

    Args:
        low: The least value.
        high: The greatest value.
        log: Search and average the logarithm, as suits a layer's width.
    """

    low: int
    high: int
    log: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            vars(self)[name] = whole_number(f"Integer: {name}", getattr(self, name), -(2**63))
        _check_range(self)

    @property
    def _width(self) -> int:
        return 1

    @property
    def _count(self) -> int:
        return self.high - self.low + 1

    # Half a step is added at each end, so that the ends get as much room as the rest.
    def _decode(self, units: Sequence[float]) -> int:
        value = _interpolate(self.low - 0.5, self.high + 0.5, units[0], self.log)
        return min(max(round(value), self.low), self.high)

    def _encode(self, value: int) -> list[float]:
        return [_locate(self.low - 0.5, self.high + 0.5, value, self.log)]

    def _holds(self, value: Any) -> bool:
        is_whole = isinstance(value, numbers.Real) and float(value).is_integer()
        return is_whole and self.low <= value <= self.high


@dataclasses.dataclass(frozen=True)
class Categorical:
    """One of some objects that have no order.

    Args:
        choices: A list of any objects. With more than two, each adds a coordinate to the search.
    """

    choices: Sequence[Any]

    def __post_init__(self) -> None:
        # A set's order differs between processes, which would break seeds and checkpoints.
        unsuitable = isinstance(self.choices, str | bytes | set | frozenset)
        if unsuitable or not isinstance(self.choices, Iterable):
            raise TypeError(f"Categorical: choices must be a list, got {self.choices!r}.")
        vars(self)["choices"] = tuple(self.choices)
        if not self.choices:
            raise ValueError("Categorical: choices is empty. Give at least one.")

    @property
    def _width(self) -> int:
        return len(self.choices) if len(self.choices) > 2 else 1

    @property
    def _count(self) -> int:
        return len(self.choices)

    def _decode(self, units: Sequence[float]) -> Any:
        return self.choices[self._place(units)]

    def _place(self, units: Sequence[float]) -> int:
        if self._width == 1:
            return self._count - 1 if units[0] > 0.5 else 0
        return int(np.argmax(units))

    def _encode(self, value: Any) -> list[float]:
        chosen = self._find(value)
        if self._width == 1:
            return [0.65 if chosen else 0.35]
        return [0.65 if index == chosen else 0.35 for index in range(self._width)]

    def _holds(self, value: Any) -> bool:
        return self._find(value) is not None

    def _find(self, value: Any) -> int | None:
        """Not `tuple.index`, which fails on arrays, and takes True for 1."""
        for is_same in (operator.is_, _is_equal):
            for place, choice in enumerate(self.choices):
                if is_same(choice, value):
                    return place
        return None


Parameter: TypeAlias = Real | Integer | Categorical


def _check_range(parameter: Real | Integer) -> None:
    if parameter.low > parameter.high:
        raise ValueError(f"{parameter}: low must not exceed high.")
    if parameter.log and parameter.low <= 0:
        raise ValueError(f"{parameter}: with log=True, low must be positive.")


def _is_equal(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
        return np.array_equal(one, other)
    return bool(one == other)


def _interpolate(low: float, high: float, share: float, log: bool) -> float:
    return low ** (1 - share) * high**share if log else low * (1 - share) + high * share


def _locate(low: float, high: float, value: float, log: bool) -> float:
    value = min(max(value, low), high)
    if log:
        low, high, value = math.log(low), math.log(high), math.log(value)
    return (value - low) / (high - low) if high > low else 0.5
