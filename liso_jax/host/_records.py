"""Records beside one another: how they rank, and as the arrays that a phase takes."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from liso_jax._methods.state import Tally
from liso_jax._problem.known import Known
from liso_jax._problem.task import Task
from liso_jax._store.journal import Record

_FIRST = 16  # values, which show a function's scale


def violation(task: Task, constraints: Sequence[float]) -> float:
    return float(task.limits.excess(np.array(constraints)).max()) if task.limits else 0.0


def is_outside(task: Task, constraints: Sequence[float]) -> bool:
    return len(constraints) > 0 and 0 < violation(task, constraints) < math.inf


def usable(task: Task, records: Iterable[Record]) -> list[Record]:
    """Those that a method can learn from."""
    return [each for each in records if each.value < math.inf or is_outside(task, each.constraints)]


def best_of(task: Task, records: Iterable[Record]) -> Record | None:
    """By their violation of the constraints, and then by their value."""

    def rank(record: Record) -> tuple[float, float]:
        return violation(task, record.constraints), record.value

    return min(usable(task, records), key=rank, default=None)


def nearest_to(point: np.ndarray, records: Iterable[Record | None]) -> Record | None:
    return min(filter(None, records), key=lambda each: abs(each.x - point).max(), default=None)


def with_first_range(tally: Tally, records: Sequence[Record]) -> Tally:
    """As if the method had been told them all, and not only the best."""
    finite = [each.value for each in records if math.isfinite(each.value)]
    values = np.unique(finite[:_FIRST])
    values = values if len(values) > 1 else np.unique(finite)
    if tally.has_differed or not len(values):
        return tally
    low, high = values[0], values[:2][-1]  # the greater ones may be penalties
    first_range: Any = np.array([low, high])
    return tally._replace(first_range=first_range)


def as_known(task: Task, records: Sequence[Record]) -> Known | None:
    if not records:
        return None
    points, values = np.array([each.x for each in records]), np.array([r.value for r in records])
    constraints = task.limits and np.array([each.constraints for each in records])
    return Known(points, values, constraints, np.ones(len(values), bool))


def from_known(known: Known | None) -> list[Record]:
    if known is None:
        return []
    points, values, constraints, is_usable = known
    rows = np.zeros((len(values), 0)) if constraints is None else constraints
    return [
        Record(points[row].astype(float), float(values[row]), constraints=tuple(rows[row].tolist()))
        for row in np.flatnonzero(is_usable)
    ]
