"""What the order of a batch's values says. Lower values are better, and failures are +inf."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math import weights

_REFERENCES = 64  # a wide batch is ranked against so many of its points, which needs no sort
ALPHA = 4.0  # on places from 0 to 1: the effective sample size is then half of the batch


def places(values: Float[Array, " n"], counted: Bool[Array, " n"]) -> Float[Array, " n"]:
    """The share of the counted values that lie below each value. Ties count half."""
    stride = len(values) // _REFERENCES | 1
    return _share_below(values, values[::stride], counted[::stride])


def laplace_weights(values: Float[Array, " n"], counted: Bool[Array, " n"]) -> Float[Array, " n"]:
    """exp(-alpha place), normalised. They are 0 where a value is not counted."""
    return weights.normalise(jnp.where(counted, -ALPHA * places(values, counted), -jnp.inf))


def centred(w: Float[Array, " n"], counted: Bool[Array, " n"]) -> Float[Array, " n"]:
    """Less the uniform weights, so that equal values move nothing."""
    share = weights.ratio(w.sum(), counted.sum(dtype=w.dtype))
    return jnp.where(counted & (w.max() > w.min(where=counted, initial=1)), w - share, 0)


def success_rate(
    values: Float[Array, " n"], is_sample: Bool[Array, " n"], is_centre: Bool[Array, " n"]
) -> Scalar:
    """The share of the samples that beat the centre. Ties count half. NaN without both."""
    stride = len(values) // _REFERENCES | 1
    below = _share_below(values, values[::stride], is_sample[::stride])
    return jnp.where(is_sample[::stride].any(), below.mean(where=is_centre), jnp.nan)


def _share_below(
    values: Float[Array, " n"], others: Float[Array, " m"], counts: Bool[Array, " m"]
) -> Float[Array, " n"]:
    others, counts = others[:, None], counts[:, None]
    below = jnp.where(counts, (others < values).astype(values.dtype) + (others <= values), 0)
    return weights.ratio(below.sum(0), 2 * counts.sum(dtype=values.dtype))
