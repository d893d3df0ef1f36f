"""What a batch that finds nothing better does to the run that holds the best point."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from liso_jax._methods.covariance.distribution import Gaussian

# Both are over the dimension, as is the share of the way that one batch can hope to go.
_RETREAT = 1.5  # the share of the way back to the best point
_NARROWING = 0.45  # of the log width


def backtrack(gaussian: Gaussian, best: Float[Array, " d"], failed: Bool[Array, ""]) -> Gaussian:
    """The weights only compare a batch with itself. So a width that is decades too large would
    carry the mean away from a good start, to wherever the function is least sensitive.
    """
    share = failed.astype(best.dtype) / max(len(best), 3)
    mean = gaussian.mean + jnp.where(failed, _RETREAT * share * (best - gaussian.mean), 0)
    return gaussian._replace(mean=mean).scaled(-_NARROWING * share)
