"""`known=(points, values)`, as records."""

from collections.abc import Callable
from typing import Any

import numpy as np

from liso_jax._problem.known import are_usable, levels_of, values_of
from liso_jax.host._constraints import Levels
from liso_jax.host._domain import Domain, Tree
from liso_jax.host._journal import Record


def read_known(
    known: Any, domain: Domain, levels_at: Callable[[Any], Levels] | None
) -> list[Record]:
    """The evaluations that lie in the domain. Without `levels_at`, levels take a simulation."""
    if (values := values_of(known)) is None:
        return []
    points = domain.encode_rows(known[0], len(values))
    given = levels_of(known, domain.task)

    def levels(row: Any) -> Levels:
        if given is not None:
            return tuple(given[row].astype(float).tolist())
        if levels_at is None:
            raise ValueError(
                "A constraint has from_aux=True, so each known point would cost a simulation. "
                "Give known=(points, values, constraint_values)."
            )
        return levels_at(domain.decode(points[row]))

    inside = np.flatnonzero(are_usable(domain.task, points, isinstance(domain, Tree)))
    return [Record(points[row], float(values[row]), False, levels=levels(row)) for row in inside]
