"""Reading `known=(points, values)`, or `(points, values, constraint_values)`."""

import logging
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import DictKey, GetAttrKey, SequenceKey, keystr

from liso_jax._jax.structs import PyTree
from liso_jax._problem.checks import is_concrete, masked_as_nan, namespace
from liso_jax._problem.task import Task


class Known(NamedTuple):
    """Evaluations from elsewhere, a row each."""

    points: Any
    values: Any
    constraints: Any  # their values, or None
    is_usable: Any  # false outside the search


def read(known: Any, task: Task) -> Known | None:
    values = values_of(known)
    if values is None:
        return None
    points = rows_of(task, known[0], len(values))
    return Known(points, values, constraint_values_of(known, task), are_usable(task, points))


def values_of(known: Any) -> Any:
    if known is None:
        return None
    if not isinstance(known, tuple | list) or len(known) not in (2, 3):
        raise TypeError(
            "known must be a pair (points, values), or (points, values, constraint_values); "
            f"got {known!r:.80}."
        )
    xp: Any = np if _is_readable(given := masked_as_nan(known[1])) else jnp
    try:
        values = xp.asarray(math.nan if xp.iscomplexobj(xp.asarray(given)) else given, float)
    except (TypeError, ValueError):
        values = np.array(math.nan)
    if values.ndim == 0 or values.size != len(values):
        raise ValueError(
            f"known: values must hold one real number a point, got {given!r:.80}. Give NaN for a "
            "point that failed."
        )
    return values.ravel() if values.size else None


def constraint_values_of(known: Any, task: Task) -> Any:
    """The constraints' values, a row a point; None if they are not given."""
    if (values := values_of(known)) is None or len(known) == 2 or known[2] is None:
        return None
    if task.limits is None:
        raise ValueError("known holds constraint values, but the call has no constraints.")
    try:
        return task.limits.rows_of(known[2], len(values), np if is_concrete(known[2]) else jnp)
    except (TypeError, ValueError) as error:
        raise ValueError(f"known: {error}") from None


def rows_of(task: Task, points: PyTree, count: int) -> Any:
    """One flat row a point, from a tree like `x0` with a leading axis, or from such rows.

    A point with another value in a fixed entry is NaN.
    """
    layout = task.layout.unfixed.in_floats
    if len(layout.shapes) > 1 and isinstance(points, np.ndarray | jax.Array):
        points = layout.unravel(_numbers(points, (count, layout.dim), "", layout.dtype))
    columns = [
        _numbers(column_of(points, path, count), (count, *like.shape), keystr(path), like.dtype)
        for path, like in jax.tree.leaves_with_path(layout.like)
    ]
    xp = namespace((columns, task.held))
    rows = xp.hstack([column.reshape(count, -1).astype(layout.dtype) for column in columns])
    if task.held:
        is_free, start = task.layout.is_free, layout.ravel(jax.tree.leaves(task.unravel(task.x0)))
        rows = xp.where((is_free | (rows == start)).all(1)[:, None], rows[:, is_free], np.nan)
    return task.to_search(rows)


def are_inside(task: Task, points: Any, must_be_whole: bool = True) -> Any:
    """For each row."""
    xp: Any = np if is_concrete((points, task.box, task.integrality, task.log_scale)) else jnp
    inside = xp.isfinite(points)
    if box := task.box:
        inside &= (xp.asarray(box.lower) <= points) & (points <= xp.asarray(box.upper))
    if task.integrality is not None and must_be_whole:
        points = xp.where(inside, points, 0)
        # Two logarithms of one whole number may differ in their last digits.
        rounding = 4 * np.finfo(task.dtype).eps * abs(points) * xp.asarray(task.integrality.is_log)
        inside &= abs(points - task.rounded(points)) <= rounding
    return inside.all(1)


def are_usable(task: Task, points: Any, must_be_whole: bool = True) -> Any:
    """`are_inside`. It logs the others, where they can be counted now."""
    inside = are_inside(task, points, must_be_whole)
    if is_concrete(inside) and not inside.all():
        logging.getLogger("liso_jax").warning(
            "%d of the %d known points lie outside the search and are ignored. The first is in "
            "row %d.",
            (~inside).sum(),
            len(inside),
            inside.argmin(),
        )
    return inside


def column_of(points: PyTree, path: tuple[Any, ...], count: int) -> Any:
    """The part of `points` at `path`. By look-up, so that a table can stand for a dict."""
    try:
        for step in path:
            if isinstance(step, DictKey):
                points = points[step.key]
            elif isinstance(step, SequenceKey):
                is_rows = isinstance(points, np.ndarray | jax.Array)
                points = points[:, step.idx] if is_rows else points[step.idx]
            elif isinstance(step, GetAttrKey):
                points = getattr(points, step.name)
            else:
                points = _children(points)[step.key]
        is_whole = len(points) == count and not isinstance(points, str)
    except (AttributeError, LookupError, TypeError):
        is_whole = False
    if not is_whole:
        raise ValueError(
            f"known: points{keystr(path)} must hold one entry for each of the {count} values. Give "
            "points as a tree like x0 whose leaves have a leading axis, and not as a list of trees."
        )
    return points


def _children(node: PyTree) -> list[PyTree]:
    return jax.tree.leaves(node, lambda part: part is not node)


def _is_readable(given: Any) -> bool:
    return isinstance(given, dict) or is_concrete(given)


def _numbers(column: Any, shape: tuple[int, ...], name: str, dtype: np.dtype) -> Any:
    try:
        array = (np if _is_readable(column) else jnp).asarray(column)
        if array.shape == shape and array.dtype.kind != "c":
            return array.astype(dtype)
        found = f"{array.dtype} of shape {array.shape}"
    except (TypeError, ValueError):
        found = f"{column!r:.80}"
    raise ValueError(f"known: points{name} must be real numbers of shape {shape}, got {found}.")
