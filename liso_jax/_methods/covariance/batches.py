"""What each slot of a batch is for, and what `tell` must know about its point."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from liso_jax._math import sampling

WIDE_VARIANCE = 6.0  # of the pairs that measure curvature under noise, over that of the others
WIDE_PAIRS = 5  # one pair in so many
_REPEAT_PAIRS = 2 * WIDE_PAIRS  # likewise, and never a wide one
_LINE_OCTAVES = 4  # the span of a line search


class Told(NamedTuple):
    """Points before they are folded into the bounds, and their values."""

    points: Float[Array, "d n"]
    values: Float[Array, " n"]  # +inf for a failure
    evaluated: Bool[Array, " n"]
    normals: Float[Array, "d n"]  # as drawn
    slots: Int[Array, " n"]  # -1 for a point that the method did not draw
    runs: Int[Array, " n"]  # the number of the run that drew it
    is_sample: Bool[Array, " n"]  # of the Gaussian, rather than a probe
    outcomes: Float[Array, "1+m n"] | None = None  # under constraints: the raw values, then levels


class Clock(NamedTuple):
    """In evaluations. A loop of ask and tell may go on past its budget."""

    spent: Int[Array, ""]
    left: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class Slots:
    """One run's share of a batch: first the probes of a line search, then the samples."""

    size: int
    probes: int
    mirrored: bool  # each odd slot mirrors the one before
    has_wide_pairs: bool

    @property
    def probe_lengths(self) -> np.ndarray:
        """In multiples of the surrogate's step; 0 for the slots of samples."""
        octaves = (np.arange(self.probes) - self.probes // 2) * _LINE_OCTAVES / max(self.probes, 8)
        return np.pad(2.0**octaves, (0, self.size - self.probes))

    @property
    def is_wide(self) -> np.ndarray:
        return (np.arange(self.size) // 2 % WIDE_PAIRS == 1) & self.has_wide_pairs

    @property
    def may_repeat(self) -> np.ndarray:
        """The slots that can repeat the point before them, and still leave an ordinary pair."""
        is_due = np.arange(self.size) % (2 * _REPEAT_PAIRS) == 1
        return is_due & self.has_wide_pairs & (self.size >= 6)

    @property
    def radii(self) -> np.ndarray:
        return np.where(self.is_wide, WIDE_VARIANCE**0.5, 1)

    def normals(self, key: jax.Array, dim: int, dtype: np.dtype) -> Float[Array, "d n"]:
        if not self.mirrored:
            return sampling.orthogonal_normal(key, (dim, self.size), dtype)
        half = sampling.normal(key, (dim, -(-self.size // 2)), dtype)
        return jnp.stack([half, -half], -1).reshape(dim, -1)[:, : self.size]

    def is_paired(self, slots: Int[Array, " n"], known: Bool[Array, " n"]) -> Bool[Array, " p"]:
        """Whether each pair of slots holds two known points that mirror each other."""
        end = self.size // 2 * 2
        first, second = slots[0:end:2], slots[1:end:2]
        return known[0:end:2] & known[1:end:2] & (first % 2 == 0) & (second == first + 1)


class Pending(NamedTuple):
    """Parts of batches, kept until they make a whole one."""

    told: Told
    filled: Int[Array, ""]

    def add(self, part: Told) -> tuple["Pending", Told, Bool[Array, ""]]:
        """With a part that is smaller than a batch. Also returns the batch, and if it is whole."""
        size, count = len(self.told.values), self.filled + len(part.values)
        is_whole = count >= size

        def join(old: Array, new: Array) -> Array:
            room = jnp.concatenate([old, old], -1)
            return jax.lax.dynamic_update_slice_in_dim(room, new, self.filled, -1)

        joined = jax.tree.map(join, self.told, part)
        left = jax.tree.map(lambda a: jnp.where(is_whole, a[..., size:], a[..., :size]), joined)
        return Pending(left, count % size), jax.tree.map(lambda a: a[..., :size], joined), is_whole
