"""The kinds of action. They also say which of a network's inputs are choices."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from liso_jax._jax.structs import PyTree
from liso_jax._problem.checks import whole_number
from liso_jax.rl._trainable import is_instance


@dataclasses.dataclass(frozen=True)
class Discrete:
    """An action is one of `size` integers, from `start` on."""

    size: int
    start: int = 0

    def __post_init__(self) -> None:
        start = whole_number("start", self.start, -(2**31))
        vars(self).update(size=whole_number("size", self.size), start=start)


@dataclasses.dataclass(frozen=True)
class MultiDiscrete:
    """An action is an array of integers, each a choice of its own.

    Args:
        sizes: How many values each entry has, such as `(3, 2)`.
        start: The least value of each.
    """

    sizes: Any
    start: Any = 0

    def __post_init__(self) -> None:
        sizes, start = np.asarray(self.sizes), np.asarray(self.start)
        if not (sizes.ndim and sizes.size and sizes.dtype.kind in "iu" and (sizes > 0).all()):
            raise ValueError(f"sizes must be positive integers such as (3, 2), got {self.sizes!r}.")
        if start.dtype.kind not in "iu" or start.shape not in ((), sizes.shape):
            raise ValueError(f"start must be an integer, or one for each size; got {self.start!r}.")
        start = np.broadcast_to(start, sizes.shape)
        vars(self).update(sizes=_nested(sizes.tolist()), start=_nested(start.tolist()))


@dataclasses.dataclass(frozen=True)
class Continuous:
    """An action is an array of floats.

    Args:
        low: The least value of each entry; may be -inf.
        high: The greatest; may be inf.
        shape: The action's shape. By default, that of `low` and `high`.
    """

    low: Any
    high: Any
    shape: Any = None

    def __post_init__(self) -> None:
        shape = np.broadcast(self.low, self.high).shape if self.shape is None else self.shape
        low, high = (np.broadcast_to(np.asarray(b, float), shape) for b in (self.low, self.high))
        if not (low <= high).all():
            raise ValueError(f"low must not exceed high, got {self.low} and {self.high}.")
        # Tuples, so that equal spaces share a compiled program.
        vars(self).update(low=_nested(low.tolist()), high=_nested(high.tolist()), shape=low.shape)


@dataclasses.dataclass(frozen=True)
class Parts:
    """A dict of spaces in the order of its `names`, or without names a tuple. It is hashable."""

    spaces: tuple["Space", ...]
    names: tuple[str, ...] | None = None

    def split(self, value: Any) -> list[tuple["Space", Any]]:
        is_tuple = isinstance(value, tuple | list) and len(value) == len(self.spaces)
        if self.names is None and is_tuple:
            return list(zip(self.spaces, value, strict=True))
        if self.names and isinstance(value, Mapping) and set(value) == set(self.names):
            return [(space, value[n]) for space, n in zip(self.spaces, self.names, strict=True)]
        wanted = f"a dict of {self.names}" if self.names else f"a tuple of {len(self.spaces)}"
        raise ValueError(f"The space takes {wanted}, got {value!r:.80}.")

    def join(self, values: Any) -> PyTree:
        return tuple(values) if self.names is None else dict(zip(self.names, values, strict=True))


Space = Discrete | MultiDiscrete | Continuous | Parts


def as_space(given: Any, is_input: bool = False) -> Space | None:
    """From ours, Gymnasium's, or a dict or a tuple of either. None if it is anything else."""

    def is_a(name: str) -> bool:
        return is_instance(given, "gymnasium.spaces", name)

    if isinstance(given, Space):
        return given
    if isinstance(given, Mapping | tuple) or is_a("Tuple"):
        names = tuple(sorted(given.keys())) if isinstance(given, Mapping) else None
        parts = given if names is None else (given[name] for name in names)
        spaces: Any = tuple(as_space(part, is_input) for part in parts)
        return Parts(spaces, names) if spaces and None not in spaces else None
    if is_a("Discrete"):
        return Discrete(int(given.n), int(given.start))
    if is_a("MultiDiscrete"):
        return MultiDiscrete(given.nvec, given.start)
    if is_input and (is_a("Box") or is_a("MultiBinary")):
        return NUMBERS
    if is_a("MultiBinary"):
        return MultiDiscrete(np.full(given.shape, 2))
    if is_a("Box") and given.dtype.kind == "f":
        return Continuous(given.low, given.high)
    if is_a("Box") and given.shape and given.is_bounded():
        return MultiDiscrete(given.high.astype(int) - given.low + 1, given.low.astype(int))
    return None


def leaves_of(space: Space, value: Any) -> list[tuple[Any, Any]]:
    """Each array of `value` beside its own space, in the order of a pytree's leaves."""
    if not isinstance(space, Parts):
        return [(space, value)]
    return [leaf for part in space.split(value) for leaf in leaves_of(*part)]


def map_leaves(function: Any, space: Space, value: Any) -> PyTree:
    """`function(space, array)` of each, in plain dicts and tuples."""
    if not isinstance(space, Parts):
        return function(space, value)
    return space.join(map_leaves(function, *part) for part in space.split(value))


def sizes_of(space: Discrete | MultiDiscrete) -> np.ndarray:
    return np.asarray(space.size if isinstance(space, Discrete) else space.sizes)


def width(space: Space) -> int:
    """The numbers that stand for a value in a network: one for each float and for each option."""
    if isinstance(space, Parts):
        return sum(map(width, space.spaces))
    return math.prod(space.shape) if isinstance(space, Continuous) else int(sizes_of(space).sum())


def _nested(value: Any) -> Any:
    return tuple(map(_nested, value)) if isinstance(value, list) else value


NUMBERS = Continuous(-np.inf, np.inf)  # as an input: an array of any shape, with no choice in it
