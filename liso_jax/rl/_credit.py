"""How much of a long episode's return counts when candidates are ranked.

Under a bonus for staying alive, a candidate that stands still outlives all that try the task, and
the search would never leave it. So a life far beyond the batch's median counts only up to a
horizon, at its mean reward. Taking the bonus away instead needs its size, and pays a candidate to
end its episode wherever the other rewards are low.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

_LONGER = 1.1  # the first horizon, in median lives


def credited(
    returns: Float[Array, " n"], steps: Float[Array, " n"], left: Scalar
) -> Float[Array, " n"]:
    """The horizon grows without bound as the share of the budget that is `left` falls to 0."""
    counts = jnp.isfinite(returns)
    usual_return, usual_steps = jnp.nanmedian(
        jnp.where(counts, jnp.stack([returns, steps]), jnp.nan), 1
    )
    horizon = _LONGER * usual_steps / jnp.sqrt(left.clip(0, 1))
    # Never below the median: the rewards may have come early, and then a long life is no fault.
    least = jnp.minimum(returns, usual_return)
    share = jnp.maximum(returns * horizon / steps, least)
    return jnp.where(steps > horizon, jnp.minimum(share, returns), returns).astype(returns.dtype)
