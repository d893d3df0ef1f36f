"""Evaluating the constraints with the function, in one job."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from liso_jax._problem.constraints import Constraint, as_levels
from liso_jax.host._domain import Domain
from liso_jax.host._outage import LEAST_STREAK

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


def shapes_near_start(
    constraints: Sequence[Constraint], domain: Domain, args: Any, catch: tuple[type[Exception], ...]
) -> tuple[list[tuple[int, ...]], int]:
    """Of what each function returns, and the number of points at which one raised before."""
    errors: list[Exception] = []
    functions: list[Any] = [each.fun for each in constraints]
    for point in _near_start(domain):
        try:
            outputs = [each(domain.decode(point), *args) for each in functions]
        except catch as error:
            errors.append(error)
            continue
        if errors:
            logging.getLogger("liso_jax").warning(
                "A constraint raised at the start. That counts as a failed evaluation.",
                exc_info=errors[0],
            )
        return [as_levels(each, place, np).shape for place, each in enumerate(outputs)], len(errors)
    errors[0].add_note(
        f"A constraint raised at the start, and at {len(errors) - 1} points around it. It is "
        "called as fun(x, *args)."
    )
    raise errors[0]


def _near_start(domain: Domain) -> Iterator[np.ndarray]:
    task, rng = domain.task, np.random.default_rng(0)
    yield (x0 := np.asarray(task.x0))
    widths = np.linalg.norm(np.reshape(task.sigma, (task.dim, -1)), axis=1)
    for _ in range(LEAST_STREAK - 1):
        point = np.clip(rng.normal(x0, widths), *(task.box or (-np.inf, np.inf)))
        if (lattice := task.lattice) and lattice.is_asked_for:
            whole = point.round().clip(lattice.least, lattice.most)
            point = np.where(lattice.is_whole, whole, point)
        yield point


def levels_of(source: Outcome | BaseException, count: int) -> Levels:
    """Those of an evaluation. If a constraint itself raised, all are NaN."""
    if isinstance(source, BaseException):
        return getattr(source, _LEVELS, (math.nan,) * count)
    if len(source.levels) != count:
        raise ValueError(
            f"The constraints returned {count} numbers at x0, and {len(source.levels)} elsewhere."
        )
    return source.levels
