"""Running means and variances of observations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from liso_jax._jax.structs import PyTree
from liso_jax._math.weights import ratio

Statistics = tuple[PyTree, PyTree]  # the mean and the deviation by which a policy standardises

_STRAY = 2.0  # in a policy's own deviations. At twice this, the clip would begin to hide readings


class Moments(NamedTuple):
    """Of each entry's finite readings. Trees are like the observation.

    Sums are about the mean, and so stay accurate far from zero. A checkpoint that lacks the last
    two fields has zeros in their place.
    """

    size: jax.Array  # the observations, and so the steps
    mean: PyTree
    squares: PyTree  # of the deviations from the mean
    missing: PyTree  # the readings that were not finite
    is_binary: PyTree  # there are readings, and each was 0 or 1

    @classmethod
    def empty(cls, observation: PyTree, xp: Any = jnp) -> "Moments":
        zeros = jax.tree.map(
            lambda leaf: xp.zeros(leaf.shape, jnp.promote_types(leaf.dtype, "float32")),
            observation,
        )
        never = jax.tree.map(lambda leaf: xp.zeros(leaf.shape, bool), observation)
        return cls(xp.zeros((), jnp.float32), zeros, zeros, zeros, never)

    def add(self, observation: PyTree, counts: jax.Array) -> "Moments":
        """Welford's update, if `counts`."""

        def add(x: jax.Array, *entry: jax.Array) -> tuple[jax.Array, ...]:
            mean, squares, missing, is_binary = entry
            is_read, before = counts & jnp.isfinite(x), self.size - missing
            gap, share = jnp.where(is_read, x - mean, 0), 1 / (before + 1)
            stays = (is_binary | (before == 0)) & ((x == 0) | (x == 1))
            return (
                mean + share * gap,
                squares + (1 - share) * gap * gap,
                missing + (counts & ~is_read),
                jnp.where(is_read, stays, is_binary),
            )

        return Moments(self.size + counts, *_by_leaf(add, observation, *self[1:], outputs=4))

    def merge(self, parts: "Moments", counts: jax.Array) -> "Moments":
        """Adds those of the stacked `parts` for which `counts` is true, unless they overflowed."""
        for leaf in jax.tree.leaves((parts.mean, parts.squares)):
            counts &= jnp.isfinite(leaf).reshape(len(counts), -1).all(1)

        def stack(own: jax.Array, theirs: jax.Array) -> jax.Array:
            return jnp.concatenate([own[None], jnp.where(counts, theirs.T, False).T])

        sizes, *stacked = jax.tree.map(stack, self, parts)

        def pool(*entry: jax.Array) -> tuple[jax.Array, ...]:
            means, squares, missing, is_binary = entry
            read = (sizes - missing.T).T
            anchor = jnp.take_along_axis(means, read.argmax(0)[None], 0)[0]
            mean = anchor + ratio((read * (means - anchor)).sum(0), read.sum(0))
            spread = (squares + read * (means - mean) ** 2).sum(0)
            return mean, spread, missing.sum(0), is_binary.any(0) & (is_binary | (read == 0)).all(0)

        return Moments(sizes.sum(), *_by_leaf(pool, *stacked, outputs=4))

    def statistics(self, keeps_binary: bool = False) -> Statistics:
        """An entry that has not varied gets a deviation of 1."""

        def of(*entry: jax.Array) -> tuple[jax.Array, ...]:
            mean, squares, missing, is_binary = entry
            std = jnp.sqrt(ratio(squares, self.size - missing))
            std = jnp.where(std > 4 * jnp.finfo(std.dtype).eps * jnp.abs(mean), std, 1)
            if keeps_binary:
                return jnp.where(is_binary, 0, mean), jnp.where(is_binary, 1, std)
            return mean, std

        mean, std = _by_leaf(of, *self[1:], outputs=2)
        return mean, std

    def revised(self, earlier: Statistics) -> Statistics:
        """A trained policy's statistics, which give way in the entries that have outgrown them."""

        def of(*entry: jax.Array) -> tuple[jax.Array, ...]:
            old_mean, old_std, mean, squares, missing = entry
            read = self.size - missing
            std = jnp.sqrt(ratio(squares, read))
            reach = jnp.hypot(std, mean - old_mean) / old_std
            share = jnp.where(read > 0, reach / _STRAY - 1, 0).clip(0, 1)
            growth = jnp.maximum(std - old_std, 0)
            return old_mean + share * (mean - old_mean), old_std + share * growth

        mean, std = _by_leaf(of, *earlier, *self[1:4], outputs=2)
        return mean, std


def _by_leaf(function: PyTree, *trees: PyTree, outputs: int) -> list[PyTree]:
    """A tree like the last one for each of the function's outputs."""
    results = list(map(function, *map(jax.tree.leaves, trees)))
    structure: Any = jax.tree.structure(trees[-1])
    return [structure.unflatten(each[place] for each in results) for place in range(outputs)]
