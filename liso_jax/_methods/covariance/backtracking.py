"""What a batch that finds nothing better does to the run that holds the best point.

The weights only compare a batch with itself. So a width that is decades too large would carry the
mean away from a good start, to wherever the function is least sensitive.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from liso_jax._math.quadratic import num_coefficients
from liso_jax._methods.covariance.distribution import Gaussian
from liso_jax._methods.covariance.surrogate import Surrogate, Window

# Both are over the dimension, as is the share of the way that one batch can hope to go.
_RETREAT = 1.5  # the share of the way back to the best point
_NARROWING = 0.45  # of the log width


def is_telling(surrogate: Surrogate[Any] | None, dim: int) -> bool:
    """Whether a small batch's failure means something: with a determined fit, most batches gain."""
    return isinstance(surrogate, Window) and surrogate.size > num_coefficients(dim)


def backtrack(
    old: Gaussian, new: Gaussian, best: Float[Array, " d"], failed: Bool[Array, ""]
) -> Gaussian:
    """`new`, nearer to `best` and narrower if the batch that `old` drew has `failed`."""
    share = 1 / max(len(best), 3)
    mean = new.mean + jnp.where(failed, _RETREAT * share * (best - new.mean), 0)
    # Steps that are taken back agree with each other, which the path would read as progress.
    narrowing = _NARROWING * share + jnp.maximum(new.log_size - old.log_size, 0)
    return new._replace(mean=mean).scaled(jnp.where(failed, -narrowing, 0))
