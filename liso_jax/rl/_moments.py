"""Running means and variances of observations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from liso_jax._jax.structs import PyTree
from liso_jax._math.weights import ratio


class Moments(NamedTuple):
    """Sums about the mean, which stay accurate far from zero. Trees are like the observation."""

    size: jax.Array
    mean: PyTree
    squares: PyTree  # of the deviations from the mean

    @classmethod
    def empty(cls, observation: PyTree) -> "Moments":
        zeros = jax.tree.map(
            lambda leaf: jnp.zeros(leaf.shape, jnp.promote_types(leaf.dtype, "float32")),
            observation,
        )
        return cls(jnp.zeros((), jnp.float32), zeros, zeros)

    def add(self, observation: PyTree, counts: jax.Array) -> "Moments":
        """Welford's update, if `counts`."""
        size = self.size + counts
        gaps = jax.tree.map(lambda x, m: jnp.where(counts, x - m, 0), observation, self.mean)
        share = ratio(jnp.float32(1), size)
        return Moments(
            size,
            jax.tree.map(lambda m, gap: m + share * gap, self.mean, gaps),
            jax.tree.map(lambda s, gap: s + (1 - share) * gap * gap, self.squares, gaps),
        )

    def merge(self, parts: "Moments", counts: jax.Array) -> "Moments":
        """Adds those of the stacked `parts` for which `counts` is true, and that are finite."""
        for leaf in jax.tree.leaves(parts):
            counts &= jnp.isfinite(leaf).reshape(len(counts), -1).all(1)

        def stack(own: jax.Array, theirs: jax.Array) -> jax.Array:
            return jnp.concatenate([own[None], jnp.where(counts, theirs.T, 0).T])

        sizes, means, squares = jax.tree.map(stack, self, parts)
        size = sizes.sum()

        def total(rows: jax.Array) -> jax.Array:
            return (sizes * rows.T).T.sum(0)

        def pooled(rows: jax.Array) -> jax.Array:
            anchor = rows[jnp.argmax(sizes)]
            return anchor + ratio(total(rows - anchor), size)

        mean = jax.tree.map(pooled, means)
        spread = jax.tree.map(
            lambda s, ms, m: s.sum(0) + total((ms - m) ** 2), squares, means, mean
        )
        return Moments(size, mean, spread)

    def std(self) -> PyTree:
        """The standard deviations, with 1 for an entry that has not varied."""

        def deviation(mean: jax.Array, squares: jax.Array) -> jax.Array:
            std = jnp.sqrt(ratio(squares, self.size))
            return jnp.where(std > 4 * jnp.finfo(std.dtype).eps * jnp.abs(mean), std, 1)

        return jax.tree.map(deviation, self.mean, self.squares)
