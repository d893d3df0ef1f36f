"""The map between a user's pytree and the flat vector that the methods work on."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import PyTree
from liso_jax._problem.checks import is_concrete


@dataclasses.dataclass(frozen=True)
class Layout:
    """Structure, shapes and dtypes of `x0`. Unlike `ravel_pytree`'s closure, equal by value."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    integer_dtypes: tuple[np.dtype | None, ...] = ()  # of the leaves that are handed out as such

    @classmethod
    def of(cls, x0: PyTree, is_whole: np.ndarray | None = None) -> "Layout":
        """A leaf of integers stays one if all its entries are whole, and else becomes floats."""
        leaves, treedef = jax.tree.flatten_with_path(x0)
        dtypes = tuple(_float_dtype(path, leaf) for path, leaf in leaves)
        layout = cls(treedef, tuple(np.shape(leaf) for _, leaf in leaves), dtypes)
        if layout.dim == 0:
            raise ValueError("x0 holds no numbers. Pass a float, an array or a pytree of them.")
        if is_whole is None:
            return layout
        ends = itertools.pairwise(itertools.accumulate(map(math.prod, layout.shapes), initial=0))
        kept = tuple(
            _integer_dtype(leaf) if is_whole[start:end].all() else None
            for (_, leaf), (start, end) in zip(leaves, ends, strict=True)
        )
        return dataclasses.replace(layout, integer_dtypes=kept)

    @property
    def in_floats(self) -> "Layout":
        return dataclasses.replace(self, integer_dtypes=())

    @property
    def leaf_dtypes(self) -> list[np.dtype]:
        pairs = itertools.zip_longest(self.integer_dtypes, self.dtypes)
        return [floating if whole is None else whole for whole, floating in pairs]

    @property
    def whole_range(self) -> tuple[np.ndarray, np.ndarray]:
        """For each coordinate, the ends of the range in which its dtype has every whole number."""
        ends = []
        for dtype, floating in zip(self.leaf_dtypes, self.dtypes, strict=True):
            most = 2 ** (jnp.finfo(floating).nmant + 1)
            low, high = (
                (-most, most) if dtype == floating else (np.iinfo(dtype).min, np.iinfo(dtype).max)
            )
            ends.append((max(low, -most), min(high, most)))
        return self._per_coordinate(ends)

    @property
    def positive_range(self) -> tuple[np.ndarray, np.ndarray]:
        """For each coordinate, the least and the greatest positive number that is a normal one."""
        ends = [(jnp.finfo(dtype).tiny, jnp.finfo(dtype).max) for dtype in self.dtypes]
        return self._per_coordinate([(float(low), float(high)) for low, high in ends])

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> np.dtype:
        """The flat vector's dtype. Half precision is too coarse to sum in."""
        return np.dtype(np.float64 if np.float64 in self.dtypes else np.float32)

    @property
    def like(self) -> PyTree:
        """The tree, with a `jax.ShapeDtypeStruct` for each leaf."""
        return self.treedef.unflatten(map(jax.ShapeDtypeStruct, self.shapes, self.leaf_dtypes))

    def ravel(self, leaves: list[Any]) -> Any:
        """Joins leaves, in NumPy where they are concrete so that nothing is compiled for it."""
        xp: Any = np if is_concrete(leaves) else jnp
        return xp.concatenate([xp.asarray(leaf, self.dtype).ravel() for leaf in leaves])

    def unravel(self, flat: Any) -> PyTree:
        """Splits the last axis of `flat` into the tree. Leading axes stay in front."""
        ends = list(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        leaves = [
            flat[..., start:end].reshape(flat.shape[:-1] + shape).astype(dtype)
            for (start, end), shape, dtype in zip(
                itertools.pairwise(ends), self.shapes, self.leaf_dtypes, strict=True
            )
        ]
        return self.treedef.unflatten(leaves)

    def name_of(self, index: int) -> str:
        """How a user would index coordinate `index`, such as `['w'][2, 0]`."""
        for path, shape in zip(self._paths(), self.shapes, strict=True):
            if index < math.prod(shape):
                where = [int(i) for i in np.unravel_index(index, shape)]
                return path + (str(where) if where else "")
            index -= math.prod(shape)
        raise IndexError(index)

    def spread(self, name: str, given: PyTree, default: float) -> Any:
        """One number per coordinate, from a scalar, a flat vector, or a prefix of the tree.

        `None` anywhere in `given` stands for `default`.
        """
        if len(self.shapes) > 1 and getattr(given, "shape", None) == (self.dim,):
            return self.ravel([given])
        indices = self.treedef.unflatten(range(len(self.shapes)))
        leaves = []
        for path, part, shape, dtype in zip(
            self._paths(), _match(name, given, indices), self.shapes, self.dtypes, strict=True
        ):
            xp: Any = np if is_concrete(part) else jnp
            try:
                with np.errstate(over="ignore"):
                    array = xp.asarray(_fill(part, default), dtype)
                leaves.append(xp.broadcast_to(array, shape))
            except (TypeError, ValueError):
                raise ValueError(
                    f"{name}{path} does not match x0{path}, which has shape {shape}. "
                    f"Give a scalar or an array of that shape, not {part!r}."
                ) from None
        return self.ravel(leaves)

    def _per_coordinate(self, ends: list[tuple[Any, Any]]) -> tuple[np.ndarray, np.ndarray]:
        least, most = np.repeat(np.array(ends, self.dtype), list(map(math.prod, self.shapes)), 0).T
        return least, most

    def _paths(self) -> list[str]:
        indices = self.treedef.unflatten(range(len(self.shapes)))
        return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(indices)]


def read_mask(name: str, x0: PyTree, flags: PyTree) -> np.ndarray | None:
    """One flag a coordinate, from `integrality` or `log_scale`; None if none is set."""
    if flags is None:
        return None
    if not is_concrete(flags):
        raise TypeError(
            f"{name} decides what is compiled, so it cannot be traced. Pass NumPy or Python "
            "booleans, and close over them."
        )
    mask = Layout.of(x0).spread(name, flags, 0)
    if not np.isin(mask, (0, 1)).all():
        raise ValueError(f"{name} must hold True or False for each entry of x0, got {flags!r:.80}.")
    return mask > 0 if mask.any() else None


def _float_dtype(path: Any, leaf: Any) -> np.dtype:
    if isinstance(leaf, int | float | np.ndarray | np.generic | jax.Array):
        dtype = getattr(leaf, "dtype", np.dtype(float))
        if jnp.issubdtype(dtype, jnp.integer):
            dtype = float
        if jnp.issubdtype(dtype, jnp.floating):
            return np.dtype(jax.dtypes.canonicalize_dtype(dtype))
    raise TypeError(
        f"x0{jax.tree_util.keystr(path)} must hold real numbers, got {leaf!r}. Keep anything else "
        "out of x0 (for an Equinox model, split it with eqx.partition)."
    )


def _integer_dtype(leaf: Any) -> np.dtype | None:
    dtype = np.dtype(getattr(leaf, "dtype", type(leaf)))
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype)) if dtype.kind in "iu" else None


def _fill(part: PyTree, default: float) -> PyTree:
    return jax.tree.map(lambda v: default if v is None else v, part, is_leaf=lambda v: v is None)


def _children(node: PyTree) -> dict[str, PyTree]:
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {jax.tree_util.keystr(path): child for path, child in pairs}


def _match(name: str, given: PyTree, node: PyTree, path: str = "") -> list[PyTree]:
    """The part of `given` that applies to each leaf under `node`."""
    count = len(jax.tree.leaves(node))
    if count == 0 or isinstance(node, int) or given is None or jax.tree_util.all_leaves([given]):
        return [given] * count
    theirs, ours = _children(given), _children(node)
    needed = {key for key, child in ours.items() if jax.tree.leaves(child)}
    for keys, fault in (
        (needed - set(theirs), "is missing"),
        (set(theirs) - set(ours), "is extra"),
    ):
        if keys:
            raise ValueError(
                f"{name} does not match x0: {name}{path}{min(keys)} {fault}. "
                "Give a scalar, or a tree with the structure of x0."
            )
    return [
        part
        for key, child in ours.items()
        for part in _match(name, theirs.get(key), child, path + key)
    ]
