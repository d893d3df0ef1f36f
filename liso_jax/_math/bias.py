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
    Spelled out in scalars, this takes one launch on an accelerator.
    """
    means, variances, sizes = rungs.mean.value, list(rungs.variances), rungs.effective_sizes
    distances, count = (((means[:, None] - means) / widths) ** 2).sum(2), len(means)
    # The bias goes as 1 / alpha, so it is the move to the next rung down, less what noise moves.
    # Where q is too narrow, the lower rung has more noise.
    noises = map(jnp.maximum, variances, variances[1:])
    biases = [jnp.maximum(distances[k, k + 1] - noise, 0) for k, noise in enumerate(noises)]
    errors = list(map(jnp.add, variances, [4 * biases[0], *biases]))
    shares = [1 - jnp.abs(k - place) for k in range(count)]
    best, least = (
        place,
        sum(jnp.where(a > 0, a * b, 0) for a, b in zip(shares, errors, strict=True)),
    )
    for k in range(count - 1):
        # That law fails far from a minimum, so a rung must also agree with each one above it
        # (Lepski's rule), and have enough samples for its variance to mean something.
        is_better = (k < place) & (errors[k] < least) & (sizes[k] >= target)
        for above in range(k + 1, count):
            differs = distances[k, above] > _AGREEMENT * variances[above]
            is_better &= ~(differs & (above < place + 1))
        best, least = jnp.where(is_better, k, best), jnp.where(is_better, errors[k], least)
    return best
