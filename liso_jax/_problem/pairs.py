"""With two coordinates, SciPy's `[(low, high), (low, high)]` also reads as `(lower, upper)`."""

import numbers
import warnings
from typing import Any

import numpy as np

from liso_jax._problem.checks import is_concrete


def hint(bounds: Any) -> str:
    """The end of an error about `bounds`, if they could have been meant as SciPy's."""
    if _as_pairs(bounds) is None:
        return ""
    return f" If these are SciPy's (low, high) pairs, write bounds={_rewritten(bounds)}."


def warn_if_ambiguous(bounds: Any, lower: Any, upper: Any, start: Any) -> None:
    """Warns if both readings hold `start`, and SciPy's is likely.

    It is likely if the bounds are a list, as SciPy's are, or if ours would pin a coordinate.
    """
    pairs = _as_pairs(bounds)
    if pairs is None or len(start) != 2 or bounds[0][1] == bounds[1][0] is not None:
        return
    fits = not is_concrete(start) or ((pairs[:, 0] <= start) & (start <= pairs[:, 1])).all()
    if fits and (isinstance(bounds, list) or (lower == upper).any()):
        ours = " and ".join(f"[{low:g}, {high:g}]" for low, high in zip(lower, upper, strict=True))
        warnings.warn(
            f"bounds={bounds!r} is read as (lower, upper), which keeps the coordinates in {ours}. "
            f"If you meant SciPy's (low, high) pairs, write bounds={_rewritten(bounds)}. To "
            "silence this, pass a tuple of two arrays.",
            stacklevel=2,
        )


def _as_pairs(bounds: Any) -> np.ndarray | None:
    """One row of (low, high) a coordinate, if `bounds` make sense that way."""
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in bounds):
        return None
    if not all(end is None or isinstance(end, numbers.Real) for pair in bounds for end in pair):
        return None
    pairs = np.array(bounds, float)
    pairs = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs)
    return pairs if (pairs[:, 0] < pairs[:, 1]).all() else None


def _rewritten(bounds: Any) -> tuple[list[Any], ...]:
    return tuple(map(list, zip(*bounds, strict=True)))
