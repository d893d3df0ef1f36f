"""Where a run searches, and how a method's flat point becomes the function's argument."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np
from jax.tree_util import keystr

from liso_jax._jax.structs import PyTree, replace
from liso_jax._methods.base import Method
from liso_jax._problem.constraints import Constraint, Limits
from liso_jax._problem.integrality import Integrality
from liso_jax._problem.known import column_of, rows_of
from liso_jax._problem.task import Task, make_task
from liso_jax.host._parameters import Categorical, Integer, Parameter
from liso_jax.host._stepper import on_processor

_MOST_COUNTED = 2**40  # beyond, a float64 coordinate hardly tells neighbours apart


class Grid(Protocol):
    """A space of finitely many cells. Points in one cell give the function the same argument."""

    size: Any

    def cell_of(self, point: np.ndarray) -> tuple[Any, ...]: ...


class WholeNumbers:
    def __init__(self, task: Task, integrality: Integrality) -> None:
        self._task = task
        self.size = math.prod(int(count) for count in integrality.most - integrality.least + 1)

    def cell_of(self, point: np.ndarray) -> tuple[Any, ...]:
        return tuple(self._task.to_natural(point).tolist())


class Combinations:
    """Of the values of discrete parameters."""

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

    def __init__(
        self, x0: PyTree, sigma: PyTree, bounds: Any, stochastic: bool, **masks: PyTree
    ) -> None:
        self.task = _make_task(x0, sigma, bounds, stochastic, **masks)
        layout, integrality = self.task.layout, self.task.integrality
        is_discrete = integrality is not None and integrality.is_whole.all() and not stochastic
        self.grid = WholeNumbers(self.task, integrality) if integrality and is_discrete else None
        self._dtype = layout.leaf_dtypes[0]
        self._is_vector = jax.tree_util.treedef_is_leaf(layout.treedef) and layout.shapes == (
            (layout.dim,),
        )

    def decode(self, point: np.ndarray) -> PyTree:
        """A new copy each time, so that the function may change it."""
        if self._is_vector:
            return self.task.to_natural(point).astype(self._dtype)
        return jax.tree.map(lambda leaf: leaf[()], self.task.unravel(point))

    def decode_rows(self, points: np.ndarray) -> PyTree:
        return self.task.unravel(points)

    def encode_rows(self, points: PyTree, count: int) -> np.ndarray:
        """One flat row a point, from a tree like `x0` with a leading axis, or from such rows."""
        return rows_of(self.task, points, count).astype(float)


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
        self.parameters = parameters = [(leaf, part) for leaf, part in parts if is_parameter(leaf)]
        is_discrete = all(leaf._count < math.inf for leaf, _ in parameters)
        self.grid = Combinations(parameters) if is_discrete and not stochastic else None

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
                column = column_of(points, path, count)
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


def set_limits(domain: Domain, constraints: Sequence[Constraint], shapes: Sequence[Any]) -> None:
    domain.task = replace(domain.task, limits=Limits.of(constraints, shapes, float))


def is_parameter(leaf: Any) -> bool:
    return isinstance(leaf, Parameter)


def make_domain(
    x0: PyTree,
    method: Method,
    bounds: Any,
    stochastic: bool,
    integrality: PyTree,
    log_scale: PyTree,
    fixed: PyTree,
) -> Domain:
    if not any(map(is_parameter, jax.tree.leaves(x0))):
        masks = {"integrality": integrality, "log_scale": log_scale, "fixed": fixed}
        return Tree(x0, method.sigma, bounds, stochastic, **masks)
    if fixed is not None and fixed is not False:
        raise ValueError("In a search space, any plain value is a constant: leave fixed out.")
    if bounds is not None:
        raise ValueError("A search space carries its own ranges: leave bounds out.")
    if integrality is not None:
        raise ValueError(
            "A search space has host.Integer for whole numbers: leave integrality out."
        )
    if log_scale is not None and log_scale is not False:
        raise ValueError("A search space has host.Real(low, high, log=True): leave log_scale out.")
    space = Space(x0, method.sigma, stochastic)
    if method._honours_restrictions:  # for the other methods, decoding alone rounds
        space.task = replace(space.task, integrality=_integrality_of(space))
    return space


def _integrality_of(space: Space) -> Integrality | None:
    """The coordinates at which the discrete parameters' own maps put their values."""
    rows, choices = np.tile([0.0, 0, 0, 1, 0, 1], (space.task.dim, 1)), []
    for leaf, part in space.parameters:
        if isinstance(leaf, Integer) and leaf.log and leaf.high < _MOST_COUNTED:
            first, last = math.log(leaf.low - 0.5), math.log(leaf.high + 0.5)
            rows[part] = 1, 1, first, last - first, leaf.low, leaf.high
        elif leaf._width > 1:
            rows[part] = 1, 0, -0.5, 2, 0, 1
            choices.append((part.start, part.stop))
        elif leaf._count < _MOST_COUNTED and not getattr(leaf, "log", False):
            rows[part] = 1, 0, -0.5, leaf._count, 0, leaf._count - 1
    fields: Any = rows[:, 0] > 0, rows[:, 1] > 0, *rows.T[2:], tuple(choices)
    return Integrality(*fields) if rows[:, 0].any() else None


def _make_task(x0: PyTree, sigma: PyTree, bounds: Any, stochastic: bool, **masks: PyTree) -> Task:
    """A task of NumPy arrays."""
    with on_processor(), jax.enable_x64(True):
        return jax.device_get(make_task(x0, sigma, bounds, stochastic, **masks))


def _as_array(values: tuple[Any, ...]) -> np.ndarray:
    if all(isinstance(value, int | float) for value in values):
        return np.array(values)
    return np.fromiter(values, object)
