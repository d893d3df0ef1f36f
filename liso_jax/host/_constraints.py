"""Evaluating the constraints with the function, in one job."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from liso_jax._problem.constraints import Constraint, as_levels

Levels = tuple[float, ...]
_LEVELS = "liso_jax_levels"  # an exception's attributes survive the way back from a process


class Outcome(NamedTuple):
    value: Any
    levels: Levels


class WithLevels:
    """The function and its constraints as one, which can be pickled if they can."""

    def __init__(self, fun: Callable[..., Any], constraints: Sequence[Constraint]) -> None:
        self._fun = fun
        self._functions: list[Any] = [each.fun for each in constraints]

    def __call__(self, x: Any, *args: Any) -> Outcome:
        levels = self.levels(x, *args)  # first, since `fun` may change x
        try:
            return Outcome(self._fun(x, *args), levels)
        except Exception as error:
            vars(error)[_LEVELS] = levels
            raise

    def levels(self, x: Any, *args: Any) -> Levels:
        parts = (as_levels(each(x, *args), place, np) for place, each in enumerate(self._functions))
        return tuple(float(level) for part in parts for level in part.ravel())


def levels_of(source: Outcome | BaseException, count: int) -> Levels:
    """Those of an evaluation. If a constraint itself raised, all are NaN."""
    if isinstance(source, BaseException):
        return getattr(source, _LEVELS, (math.nan,) * count)
    if len(source.levels) != count:
        raise ValueError(
            f"The constraints returned {count} numbers at x0, and {len(source.levels)} elsewhere."
        )
    return source.levels
