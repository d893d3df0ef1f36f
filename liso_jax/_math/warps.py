"""Rising maps of the values, under one of which a function may be nearly quadratic."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# (gap + offset) ** power. A cone is quadratic when squared, and a quartic under a root.
_POWERS = (1, 0.5, 0.5, 0.1, 2, 2, 2, 2)
_OFFSETS = (1, 2.5, 0.4, 0.8, 8, 3, 1.2, 0.5)


def warp(
    gaps: Float[Array, " n"], dim: int, has_warps: bool
) -> tuple[Float[Array, "n k"], Float[Array, "n k"]]:
    """`gaps` under each map, the identity first, and the logarithm of the map's slope there."""
    # On a line, any slope is a perfect bowl when squared, whose false minimum is always near.
    maps = [pair for pair in zip(_POWERS, _OFFSETS, strict=True) if dim > 1 or pair[0] <= 1]
    powers, offsets = np.array(maps if has_warps else maps[:1], gaps.dtype).T
    logs = jnp.log1p(gaps[:, None] / offsets)
    warped = offsets / powers * jnp.expm1(powers * logs)
    return jnp.where(powers == 1, gaps[:, None], warped), (powers - 1) * logs
