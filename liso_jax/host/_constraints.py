"""Evaluating the constraints with the function, in one job."""

import itertools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from liso_jax._problem.constraints import Constraint, as_levels
from liso_jax.host._domain import Domain

Levels = tuple[float, ...]
Shape = tuple[int, ...]
_NEARBY = 15  # points around a start that fails
_LEVELS = "liso_jax_levels"  # an exception's attributes survive the way back from a process


class Outcome(NamedTuple):
    value: Any
    levels: Levels


class WithLevels:
    """The function and its constraints on `x` as one, which can be pickled if they can."""

    def __init__(self, fun: Callable[..., Any], constraints: Sequence[Constraint]) -> None:
        self._fun = fun
        self._functions = _functions_of_x(constraints)

    def __call__(self, x: Any, *args: Any) -> Outcome:
        levels = self.levels(x, *args)  # first, since `fun` may change x
        try:
            return Outcome(self._fun(x, *args), levels)
        except Exception as error:
            vars(error)[_LEVELS] = levels
            raise

    def levels(self, x: Any, *args: Any) -> Levels:
        parts = (as_levels(each(x, *args), place, np) for place, each in self._functions.items())
        return tuple(float(level) for part in parts for level in part.ravel())


class AuxLevels:
    """Reads levels from `aux`, in the calling process, and puts them among the others.

    Attributes:
        shapes: Of each constraint; None until an `aux` has shown it.
    """

    def __init__(self, constraints: Sequence[Constraint], shapes: Sequence[Shape | None]) -> None:
        self.constraints, self.shapes = constraints, list(shapes)

    def outputs(self, aux: Any) -> dict[int, Any]:
        places: Any = enumerate(self.constraints)
        return {place: each.fun(aux) for place, each in places if each.from_aux}

    def merged(self, others: Levels, outputs: dict[int, Any] | None) -> Levels:
        """Without `outputs` their levels are NaN, and there are none while shapes are unknown."""
        if outputs is None and None in self.shapes:
            return ()
        rest, levels = iter(others), list[float]()
        for place, each in enumerate(self.constraints):
            if outputs and each.from_aux:
                levels += self._checked(place, as_levels(outputs[place], place, np))
            else:
                source = itertools.repeat(math.nan) if each.from_aux else rest
                levels += itertools.islice(source, math.prod(self.shapes[place] or ()))
        return tuple(levels)

    def _checked(self, place: int, levels: np.ndarray) -> list[float]:
        if (shape := self.shapes[place]) is None:
            self.shapes[place] = levels.shape
        elif levels.size != math.prod(shape):
            raise ValueError(
                f"constraints[{place}] returned {levels.size} numbers, but {math.prod(shape)} "
                "earlier, or in known or resume."
            )
        return levels.astype(float).ravel().tolist()


def _functions_of_x(constraints: Sequence[Constraint]) -> dict[int, Any]:
    return {place: each.fun for place, each in enumerate(constraints) if not each.from_aux}


def shapes_near_start(
    constraints: Sequence[Constraint], domain: Domain, args: Any, catch: tuple[type[Exception], ...]
) -> tuple[list[Shape | None], int]:
    """Of what each function returns, and the number of points at which one raised before.

    One that reads `aux` is not called, and has None.
    """
    errors: list[Exception] = []
    functions = _functions_of_x(constraints)
    for point in near_start(domain):
        try:
            outputs = {
                place: each(domain.decode(point), *args) for place, each in functions.items()
            }
        except catch as error:
            errors.append(error)
            continue
        if errors:
            logging.getLogger("liso_jax").warning(
                "A constraint raised at the start. That counts as a failed evaluation.",
                exc_info=errors[0],
            )
        shapes = {place: as_levels(each, place, np).shape for place, each in outputs.items()}
        return [shapes.get(place) for place in range(len(constraints))], len(errors)
    errors[0].add_note(
        f"A constraint raised at the start, and at {len(errors) - 1} points around it. It is "
        "called as fun(x, *args)."
    )
    raise errors[0]


def near_start(domain: Domain) -> Iterator[np.ndarray]:
    task, rng = domain.task, np.random.default_rng(0)
    yield (x0 := np.asarray(task.x0))
    widths = np.linalg.norm(np.reshape(task.sigma, (task.dim, -1)), axis=1)
    for _ in range(_NEARBY):
        yield task.rounded(np.clip(rng.normal(x0, widths), *(task.box or (-np.inf, np.inf))))


def levels_of(source: Outcome | BaseException, count: int) -> Levels:
    """Those of an evaluation. If a constraint itself raised, all are NaN."""
    if isinstance(source, BaseException):
        return getattr(source, _LEVELS, (math.nan,) * count)
    if len(source.levels) != count:
        raise ValueError(
            f"The constraints returned {count} numbers at x0, and {len(source.levels)} elsewhere."
        )
    return source.levels
