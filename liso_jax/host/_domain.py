"""Where a run searches, and how a method's flat point becomes the function's argument."""

import itertools
import math
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.tree_util import DictKey, GetAttrKey, SequenceKey, keystr

from liso_jax._problem.task import Task, make_task
from liso_jax._pytrees.structs import PyTree
from liso_jax.host._parameters import Categorical, Parameter


class Grid:
    """A space of finitely many cells. Points in one cell give the function the same argument."""

    def __init__(self, parameters: list[tuple[Parameter, slice]]) -> None:
        self._parameters = parameters
        self.size = math.prod(parameter._count for parameter, _ in parameters)

    def cell_of(self, point: np.ndarray) -> tuple[Any, ...]:
        """The parameters' values. A choice, which may be any object, is given by its place."""
        units = point.tolist()
        return tuple(
            each._place(units[part]) if isinstance(each, Categorical) else each._decode(units[part])
            for each, part in self._parameters
        )


class Tree:
    """Numbers in the shape of `x0`."""

    grid = None

    def __init__(self, x0: PyTree, sigma: PyTree, bounds: Any, stochastic: bool) -> None:
        self.task = _make_task(x0, sigma, bounds, stochastic)
        layout = self.task.layout
        self._is_vector = jax.tree_util.treedef_is_leaf(layout.treedef) and layout.shapes == (
            (layout.dim,),
        )

    def decode(self, point: np.ndarray) -> PyTree:
        """A new copy each time, so that the function may change it."""
        if self._is_vector:
            return point.astype(self.task.layout.dtypes[0])
        return jax.tree.map(lambda leaf: leaf[()], self.task.layout.unravel(point))

    def decode_rows(self, points: np.ndarray) -> PyTree:
        return self.task.layout.unravel(points)

    def encode_rows(self, points: PyTree, count: int) -> np.ndarray:
        """One flat row a point, from a tree like `x0` with a leading axis, or from such rows."""
        layout = self.task.layout
        if len(layout.shapes) > 1 and isinstance(points, np.ndarray | jax.Array):
            whole = _numbers(points, (count, layout.dim), "", layout.dtype)
            points = layout.unravel(whole)
        columns = [
            _numbers(_column(points, path, count), (count, *like.shape), keystr(path), like.dtype)
            for path, like in jax.tree.leaves_with_path(layout.like)
        ]
        return np.hstack([column.reshape(count, -1).astype(float) for column in columns])


class Space:
    """A pytree of parameters, searched in the unit cube. Its other leaves are constants.

    Attributes:
        grid: If every parameter is discrete and there is no noise, the points that differ.
    """

    def __init__(self, space: PyTree, sigma: PyTree, stochastic: bool) -> None:
        self._treedef: Any
        pairs, self._treedef = jax.tree.flatten_with_path(space)
        self._paths = [path for path, _ in pairs]
        self.leaves = {keystr(path): leaf for path, leaf in pairs}
        widths = [leaf._width if is_parameter(leaf) else 0 for leaf in self.leaves.values()]
        ends = list(itertools.accumulate(widths, initial=0))
        self._slices = [slice(*pair) for pair in itertools.pairwise(ends)]
        if sigma is not None and not np.isscalar(sigma) and getattr(sigma, "shape", None) != ():
            raise ValueError(
                "With a search space, sigma is one number: a share of each parameter's range, "
                f"such as 0.25. Got {sigma!r}."
            )
        self.task = _make_task(np.full(ends[-1], 0.5), sigma, (0.0, 1.0), stochastic)
        parts = zip(self.leaves.values(), self._slices, strict=True)
        parameters = [(leaf, part) for leaf, part in parts if is_parameter(leaf)]
        is_discrete = all(leaf._count < math.inf for leaf, _ in parameters)
        self.grid = Grid(parameters) if is_discrete and not stochastic else None

    def decode(self, point: np.ndarray) -> PyTree:
        return self._treedef.unflatten(self._values(point))

    def decode_rows(self, points: np.ndarray) -> PyTree:
        columns = zip(*map(self._values, points), strict=True)
        return self._treedef.unflatten(map(_as_array, columns))

    def encode_rows(self, points: PyTree, count: int) -> np.ndarray:
        """One flat row a point, with NaN for a value that its parameter cannot take."""
        rows = np.full((count, self.task.dim), np.nan)
        for path, leaf, part in zip(self._paths, self.leaves.values(), self._slices, strict=True):
            if is_parameter(leaf):
                column = _column(points, path, count)
                is_numbers = hasattr(column, "tolist") and column.ndim == 1
                for row, value in enumerate(column.tolist() if is_numbers else column):
                    if leaf._holds(value):
                        rows[row, part] = leaf._encode(value)
        return rows

    def _values(self, point: np.ndarray) -> list[Any]:
        units = point.tolist()
        return [
            leaf._decode(units[part]) if is_parameter(leaf) else leaf
            for leaf, part in zip(self.leaves.values(), self._slices, strict=True)
        ]


Domain: TypeAlias = Tree | Space


def is_parameter(leaf: Any) -> bool:
    return isinstance(leaf, Parameter)


def make_domain(x0: PyTree, sigma: PyTree, bounds: Any, stochastic: bool) -> Domain:
    if not any(map(is_parameter, jax.tree.leaves(x0))):
        return Tree(x0, sigma, bounds, stochastic)
    if bounds is not None:
        raise ValueError("A search space carries its own ranges: leave bounds out.")
    return Space(x0, sigma, stochastic)


def _make_task(x0: PyTree, sigma: PyTree, bounds: Any, stochastic: bool) -> Task:
    """A task whose budget the stepper fills in."""
    with jax.enable_x64(True):
        return make_task(x0, sigma, bounds, 0, stochastic)


def _column(points: PyTree, path: tuple[Any, ...], count: int) -> Any:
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


def _numbers(column: Any, shape: tuple[int, ...], name: str, dtype: np.dtype) -> np.ndarray:
    try:
        array = np.asarray(column)
        if array.shape == shape and array.dtype.kind != "c":
            return array.astype(dtype)
        found = f"{array.dtype} of shape {array.shape}"
    except (TypeError, ValueError):
        found = f"{column!r:.80}"
    raise ValueError(f"known: points{name} must be real numbers of shape {shape}, got {found}.")


def _as_array(values: tuple[Any, ...]) -> np.ndarray:
    if all(isinstance(value, int | float) for value in values):
        return np.array(values)
    return np.fromiter(values, object)
