"""`known=(points, values)`, as records."""

from collections.abc import Callable
from typing import Any

import numpy as np

from liso_jax._problem.known import are_usable, values_of
from liso_jax.host._constraints import Levels
from liso_jax.host._domain import Domain, Tree
from liso_jax.host._journal import Record


def read_known(known: Any, domain: Domain, levels_at: Callable[[Any], Levels]) -> list[Record]:
    """The evaluations that lie in the domain."""
    if (values := values_of(known)) is None:
        return []
    points = domain.encode_rows(known[0], len(values))
    inside = np.flatnonzero(are_usable(domain.task, points, isinstance(domain, Tree)))
    return [
        Record(points[row], float(values[row]), False, levels=levels_at(domain.decode(points[row])))
        for row in inside
    ]
