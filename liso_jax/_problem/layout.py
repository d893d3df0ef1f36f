"""The map between a user's pytree and the flat vector that the methods work on."""

import dataclasses
import functools
import itertools
import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import PyTree
from liso_jax._problem.checks import is_concrete, namespace


@dataclasses.dataclass(frozen=True)
class Layout:
    """Structure, shapes and dtypes of `x0`. Unlike `ravel_pytree`'s closure, equal by value.

    The flat vector has a coordinate for each entry that is not fixed.
    """

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    integer_dtypes: tuple[np.dtype | None, ...] = ()  # of the leaves that are handed out as such
    fixed: tuple[bool | bytes, ...] = ()  # for each leaf: all, none, or a flag for each entry

    @classmethod
    def of(cls, x0: PyTree, fixed: PyTree = None, integrality: PyTree = None) -> "Layout":
        """A leaf of integers stays one if each entry is whole or fixed, and else becomes floats."""
        leaves, treedef = jax.tree.flatten_with_path(x0)
        dtypes = tuple(_float_dtype(path, leaf) for path, leaf in leaves)
        layout = cls(treedef, tuple(np.shape(leaf) for _, leaf in leaves), dtypes)
        if layout.dim == 0:
            raise ValueError("x0 holds no numbers. Pass a float, an array or a pytree of them.")
        parts = [] if fixed is None else layout._flags("fixed", fixed)
        if any(part.any() for part in parts):
            if all(part.all() for part in parts):
                raise ValueError("fixed holds every entry, so there is nothing to search.")
            flags = (bool(p.any()) if p.all() or not p.any() else p.tobytes() for p in parts)
            layout = dataclasses.replace(layout, fixed=tuple(flags))
        is_whole = layout.mask("integrality", integrality)
        if is_whole is None and not layout.fixed:
            return layout
        is_whole = np.zeros(layout.dim, bool) if is_whole is None else is_whole
        kept = tuple(
            _integer_dtype(leaf) if is_whole[place].all() else None
            for (_, leaf), place in zip(leaves, layout.slices, strict=True)
        )
        return dataclasses.replace(layout, integer_dtypes=kept)

    @property
    def in_floats(self) -> "Layout":
        return dataclasses.replace(self, integer_dtypes=())

    @functools.cached_property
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
        return sum(self.sizes)

    @functools.cached_property
    def sizes(self) -> list[int]:
        """The coordinates that each leaf has."""
        pairs = zip(self.shapes, self._free, strict=True)
        return [math.prod(shape) if free is None else len(free) for shape, free in pairs]

    @functools.cached_property
    def slices(self) -> list[slice]:
        """Where they lie in the flat vector."""
        ends = itertools.accumulate(self.sizes, initial=0)
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    @property
    def fixed_words(self) -> str:
        """Differs from one mask to another. Stored files hold it, so it must not change."""
        crc = functools.reduce(lambda crc, part: zlib.crc32(part.data, crc), self._are_free(), 0)
        return f"{self.unfixed.dim - self.dim} entries fixed (CRC {crc:08x})"

    @property
    def unfixed(self) -> "Layout":
        """With a coordinate for every entry."""
        return dataclasses.replace(self, fixed=()) if self.fixed else self

    @property
    def is_free(self) -> np.ndarray:
        """For each coordinate of `unfixed`."""
        return np.concatenate(list(self._are_free()))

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
        xp = namespace(leaves)
        rows = (xp.asarray(leaf, self.dtype).ravel() for leaf in leaves)
        pairs = zip(rows, self._free, strict=True)
        return xp.concatenate([row if free is None else row[free] for row, free in pairs])

    def unravel(self, flat: Any, held: Sequence[Any] = ()) -> PyTree:
        """Splits the last axis of `flat` into the tree. Leading axes stay in front.

        Fixed entries come from the leaves that are `held`. Without them they are 0, as in an error.
        """
        return self.treedef.unflatten(
            self.leaf(number, flat[..., place], held) for number, place in enumerate(self.slices)
        )

    def leaf(self, number: int, coordinates: Any, held: Sequence[Any] = ()) -> Any:
        """One leaf of `unravel`, from its own coordinates."""
        shape, dtype, free = self.shapes[number], self.leaf_dtypes[number], self._free[number]
        batch, entries = coordinates.shape[:-1], coordinates.astype(dtype)
        if free is None:
            return entries.reshape(batch + shape)
        start = held[number] if held else np.zeros(shape, dtype)
        xp = namespace(start) if isinstance(coordinates, np.ndarray) else jnp
        leaf = xp.broadcast_to(xp.asarray(start, dtype).ravel(), (*batch, math.prod(shape)))
        if xp is np:
            leaf = leaf.copy()
            leaf[..., free] = entries
        elif len(free):
            leaf = leaf.at[..., free].set(entries, indices_are_sorted=True, unique_indices=True)
        return leaf.reshape(batch + shape)

    def held(self, x0: PyTree) -> tuple[Any, ...]:
        """The leaves that have a fixed entry, and None for the others. Empty if none has."""
        if not self.fixed:
            return ()
        triples = zip(jax.tree.leaves(x0), self.leaf_dtypes, self.fixed, strict=True)
        return tuple(
            (leaf if isinstance(leaf, jax.Array) else np.array(leaf)).astype(dtype)
            if flags
            else None
            for leaf, dtype, flags in triples
        )

    def unravel_covariance(self, matrix: Any) -> Any:
        """With a row and a column of zeros for each fixed entry."""
        if not self.fixed:
            return matrix
        is_free = self.is_free
        places = np.maximum(is_free.cumsum() - 1, 0)
        xp: Any = np if isinstance(matrix, np.ndarray) else jnp
        return xp.where(np.outer(is_free, is_free), matrix[np.ix_(places, places)], 0)

    def name_of(self, index: int) -> str:
        """How a user would index coordinate `index`, such as `['w'][2, 0]`."""
        for number, (path, place) in enumerate(zip(self.paths, self.slices, strict=True)):
            if index < place.stop:
                entry, free = index - place.start, self._free[number]
                where = np.unravel_index(
                    entry if free is None else free[entry], self.shapes[number]
                )
                return path + (str(list(map(int, where))) if where else "")
        raise IndexError(index)

    def spread(self, name: str, given: PyTree, default: float | None) -> Any:
        """One number per coordinate, from a scalar, a flat vector, or a prefix of the tree.

        `None` anywhere in `given`, and a key that a dict leaves out, stand for `default`.
        """
        pairs = zip(self.aligned(name, given, default), self.shapes, strict=True)
        return self.ravel([namespace(part).broadcast_to(part, shape) for part, shape in pairs])

    def aligned(self, name: str, given: PyTree, default: float | None) -> list[Any]:
        """What `spread` takes, as an array for each leaf that broadcasts to its shape."""
        leaves = []
        for path, part, shape, dtype in zip(
            self.paths, self._parts(name, given), self.shapes, self.dtypes, strict=True
        ):
            if default is None and _has_gap(part):
                raise ValueError(f"{name} does not match x0: {name}{path} is missing.")
            xp = namespace(part)
            try:
                with np.errstate(over="ignore"):
                    array = xp.asarray(_fill(part, default), dtype)
                np.broadcast_to(np.broadcast_to(0, array.shape), shape)  # raises if it cannot
                leaves.append(array)
            except (TypeError, ValueError):
                raise ValueError(
                    f"{name}{path} does not match x0{path}, which has shape {shape}. "
                    f"Give a scalar or an array of that shape, not {part!r}."
                ) from None
        return leaves

    def filled(self, name: str, given: PyTree, defaults: PyTree) -> PyTree:
        """`given` as a tree like `x0`, with the leaves of `defaults` in its gaps."""
        parts = zip(self._parts(name, given), jax.tree.leaves(defaults), strict=True)
        return self.treedef.unflatten(itertools.starmap(_fill, parts))

    def has_gaps(self, name: str, given: PyTree) -> bool:
        """Whether `spread` would use its default."""
        return any(map(_has_gap, self._parts(name, given)))

    def mask(self, name: str, flags: PyTree) -> np.ndarray | None:
        """One flag a coordinate, from `fixed`, `integrality` or `log_scale`; None for none set."""
        if flags is None:
            return None
        mask = self.ravel(self._flags(name, flags)) > 0
        return mask if mask.any() else None

    def _flags(self, name: str, flags: PyTree) -> list[np.ndarray]:
        if not is_concrete(flags):
            raise TypeError(
                f"{name} decides what is compiled, so it cannot be traced. Pass NumPy or Python "
                "booleans, and close over them."
            )
        parts = self.aligned(name, flags, 0)
        if not all(((part == 0) | (part == 1)).all() for part in parts):
            raise ValueError(
                f"{name} must hold True or False for each entry of x0, got {flags!r:.80}."
            )
        return [np.broadcast_to(p > 0, shape) for p, shape in zip(parts, self.shapes, strict=True)]

    def _are_free(self) -> Iterator[np.ndarray]:
        """A leaf at a time, since a large model has no room for a flag for each weight."""
        for shape, flags in itertools.zip_longest(self.shapes, self.fixed):
            if isinstance(flags, bytes):
                yield ~np.frombuffer(flags, np.bool_)
            else:
                yield np.full(math.prod(shape), not flags)

    @functools.cached_property
    def _free(self) -> list[np.ndarray | None]:
        """For each leaf, the places of the entries that are not fixed; None for all."""

        def places(flags: bool | bytes) -> np.ndarray | None:
            if isinstance(flags, bytes):
                return np.flatnonzero(~np.frombuffer(flags, bool))
            return np.zeros(0, int) if flags else None

        return list(map(places, self.fixed or [False] * len(self.shapes)))

    def _parts(self, name: str, given: PyTree) -> list[PyTree]:
        """The part of `given` that applies to each leaf."""
        whole = self.unfixed
        if len(self.shapes) > 1 and getattr(given, "shape", None) == (whole.dim,):
            pairs = zip(whole.slices, self.shapes, strict=True)
            return [given[place].reshape(shape) for place, shape in pairs]
        return list(_match(name, given, self.treedef.unflatten(range(len(self.shapes)))))

    def _per_coordinate(self, ends: list[tuple[Any, Any]]) -> tuple[np.ndarray, np.ndarray]:
        least, most = np.repeat(np.array(ends, self.dtype), self.sizes, 0).T
        return least, most

    @property
    def paths(self) -> list[str]:
        indices = self.treedef.unflatten(range(len(self.shapes)))
        return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(indices)]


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


def _has_gap(part: PyTree) -> bool:
    return any(leaf is None for leaf in jax.tree.leaves(part, is_leaf=lambda v: v is None))


def _fill(part: PyTree, default: float | None) -> PyTree:
    return jax.tree.map(lambda v: default if v is None else v, part, is_leaf=lambda v: v is None)


def _children(node: PyTree) -> dict[str, PyTree]:
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {jax.tree_util.keystr(path): child for path, child in pairs}


def _match(name: str, given: PyTree, node: PyTree, path: str = "") -> Iterator[PyTree]:
    """The part of `given` that applies to each leaf under `node`."""
    count = len(jax.tree.leaves(node))
    if count == 0 or isinstance(node, int) or given is None or jax.tree_util.all_leaves([given]):
        yield from [given] * count
        return
    theirs, ours = _children(given), _children(node)
    needed = {key for key, child in ours.items() if jax.tree.leaves(child)}
    for keys, fault in (
        (set(theirs) - set(ours), "is extra"),
        (() if isinstance(given, Mapping) else needed - set(theirs), "is missing"),
    ):
        if keys:
            raise ValueError(
                f"{name} does not match x0: {name}{path}{min(keys)} {fault}. "
                "Give a scalar, or a tree with the structure of x0."
            )
    for key, child in ours.items():
        yield from _match(name, theirs.get(key), child, path + key)
