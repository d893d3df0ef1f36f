"""With two coordinates, SciPy's `[(low, high), (low, high)]` also reads as `(lower, upper)`."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from liso_jax._problem.checks import is_concrete


def hint(bounds: Any) -> str:
    """The end of an error about `bounds`, if they could have been meant as SciPy's."""
    if _as_pairs(bounds) is None:
        return ""
    return f" If these are SciPy's (low, high) pairs, write {_written(zip(*bounds, strict=True))}."


def refuse_if_ambiguous(bounds: Any, start: Any) -> None:
    """Refuses valid `bounds` if the other reading differs and holds `start` too."""
    pairs = _as_pairs(bounds)
    if pairs is None or len(start) != 2 or bounds[0][1] == bounds[1][0]:
        return
    if is_concrete(start):
        fits = ((pairs[:, 0] <= start) & (start <= pairs[:, 1])).all()
    else:  # only the spelling can tell, and SciPy's users do not write a tuple of lists
        fits = not (isinstance(bounds, tuple) and all(isinstance(side, list) for side in bounds))
    if fits:
        raise ValueError(
            f"bounds={bounds!r} can be read in two ways. For (lower, upper), write "
            f"{_written(bounds)}. For SciPy's (low, high) pairs, write "
            f"{_written(zip(*bounds, strict=True))}."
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


def _written(sides: Iterable[Sequence[Any]]) -> str:
    """With arrays, which have one reading."""
    lower, upper = (
        ", ".join(endless if end is None or np.isinf(end) else str(end) for end in side)
        for side, endless in zip(sides, ("-np.inf", "np.inf"), strict=True)
    )
    return f"bounds=(np.array([{lower}]), np.array([{upper}]))"
