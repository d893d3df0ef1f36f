"""Small reductions, each in the form that suits its device.

A CPU is quickest with plain passes, which it vectorises. An accelerator pays for each launch, and
shares one only among sums that read the same array and not each other.
"""

import jax
import jax.numpy as jnp


def first_least(values: jax.Array) -> jax.Array:
    """`argmin`, of values that hold no NaN."""

    def in_two_passes(values: jax.Array) -> jax.Array:
        places = jnp.arange(len(values), dtype=jnp.int32)
        return jnp.where(values == values.min(), places, len(values) - 1).min()

    return jax.lax.platform_dependent(
        values, cpu=in_two_passes, default=lambda values: jax.lax.argmin(values, 0, jnp.int32)
    )


def kth_least(values: jax.Array, rank: jax.Array) -> jax.Array:
    """Of a few values that hold no NaN. The least has rank 1."""

    def by_counting(values: jax.Array, rank: jax.Array) -> jax.Array:
        at_most = (values[:, None] <= values).sum(0)
        return jnp.where(at_most >= rank, values, jnp.inf).min()

    return jax.lax.platform_dependent(
        values, rank, cpu=by_counting, default=lambda values, rank: jnp.sort(values)[rank - 1]
    )


def count_beside(flags: jax.Array, other: jax.Array) -> jax.Array:
    """How many `flags` are set. It shares the launch of any sum over the `other` flags."""

    def count(flags: jax.Array) -> jax.Array:
        return flags.sum(dtype=jnp.int32)

    return jax.lax.platform_dependent(
        flags,
        other,
        cpu=lambda flags, _: count(flags),
        default=lambda flags, other: count(flags & other) + count(flags & ~other),
    )
