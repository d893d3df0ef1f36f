"""Reading `known=(points, values)`."""

import math
from typing import Any

import numpy as np

from liso_jax._problem.checks import masked_as_nan
from liso_jax.host._domain import Domain
from liso_jax.host._evaluation import logger
from liso_jax.host._journal import Record


def read_known(known: Any, domain: Domain) -> list[Record]:
    """The evaluations that lie in the domain."""
    if known is None:
        return []
    if not isinstance(known, tuple | list) or len(known) != 2:
        raise TypeError(f"known must be a pair (points, values), got {known!r:.80}.")
    values = _values(known[1])
    if not values:
        return []
    points = domain.encode_rows(known[0], len(values))
    inside = np.isfinite(points).all(axis=1)
    if box := domain.task.box:
        inside &= ((box.lower <= points) & (points <= box.upper)).all(axis=1)
    if not inside.all():
        logger.warning(
            "%d of the %d known points lie outside the search and are ignored. The first is in "
            "row %d.",
            (~inside).sum(),
            len(inside),
            inside.argmin(),
        )
    return [Record(points[row], values[row], False) for row in np.flatnonzero(inside)]


def _values(given: Any) -> list[float]:
    try:
        is_complex = np.iscomplexobj(given := masked_as_nan(given))
        values = np.array(math.nan if is_complex else given, float)
    except (TypeError, ValueError):
        values = np.array(math.nan)
    if values.ndim == 0 or values.size != len(values):
        raise ValueError(
            f"known: values must hold one real number a point, got {given!r:.80}. Give NaN for a "
            "point that failed."
        )
    return values.ravel().tolist()
