"""Lowering alpha for as long as the averages show no bias.

A small effective size guards against the bias of a skewed minimum. Where there is none, it throws
away most of the samples for nothing.
"""

import jax
import jax.numpy as jnp

from liso_jax._math.rungs import Rungs

# Two independent means with the greater of the two variances would lie this far apart, squared.
_AGREEMENT = 2


def least_error(rungs: Rungs, widths: jax.Array, place: jax.Array, target: jax.Array) -> jax.Array:
    """The rung below `place` with the least estimated squared error, or `place` if that has less.

    The rungs rise by octaves. `place` is a fractional index, and `target` its effective size.
    """
    means, variances = rungs.mean.value, rungs.variances
    index = jnp.arange(len(means), dtype=place.dtype)
    distances = (((means[:, None] - means) / widths) ** 2).sum(2)
    # The bias goes as 1 / alpha, so it is the move to the next rung down, less what noise moves.
    noise = jnp.maximum(variances[1:], variances[:-1])  # where q is too narrow, the lower has more
    biases = jnp.maximum(jnp.diagonal(distances, 1) - noise, 0)
    errors = variances + jnp.concatenate([4 * biases[:1], biases])
    # That law fails far from a minimum, so a rung must also agree with each one above it (Lepski's
    # rule), and have enough samples for its variance to mean something.
    is_above = (index[:, None] < index) & (index < place + 1)
    agrees = ~(is_above & (distances > _AGREEMENT * variances)).any(1)
    share = jnp.maximum(1 - jnp.abs(index - place), 0)
    gains = errors < jnp.where(share > 0, share * errors, 0).sum()
    is_better = (index < place) & agrees & gains & (rungs.effective_sizes >= target)
    best = jnp.where(is_better, errors, jnp.inf).argmin().astype(place.dtype)
    return jnp.where(is_better.any(), best, place)
