"""A rank-1 lattice under a random shift: each point is uniform, and they spread evenly."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from liso_jax._math import sampling

_WEIGHT = 0.05  # of each further coordinate in a projection, so that pairs matter most
_MOST_TERMS = 200_000  # that the choice of one coordinate's multiplier may sum


def points(
    key: jax.Array, dim: int, size: int, part: Any, parts: int, dtype: Any
) -> Float[Array, "dim size"]:
    """One of the `parts` of a lattice, which is a lattice too, strictly inside the unit cube."""
    first, step = _lattice(dim, size, parts)
    words = first + step * jnp.uint32(part) + sampling.bits(key, (dim, 1))
    # The tent map makes any integrand periodic (Hickernell, 2002).
    folded = jnp.where(words >> 31 == 0, words, ~words)
    return ((folded >> 8).astype(dtype) + 0.5) * 2.0**-23


@functools.lru_cache(maxsize=8)
def _lattice(dim: int, size: int, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """The first part and the step to the next, as 32-bit fractions.

    Each multiplier in turn makes the worst error least (Sloan and Reztsov, 2002).
    """
    total, random = size * parts, np.random.default_rng(0)
    places = np.arange(total)
    coprime = places[np.gcd(places, total) == 1]
    kernel = 1 + _WEIGHT * 2 * np.pi**2 * ((places / total - 0.5) ** 2 - 1 / 12)
    rows, product = [], 1 + (places % parts == 0) / parts  # a part's own error counts too
    for _ in range(dim):
        tried = random.permutation(coprime)[: max(_MOST_TERMS // total, 8), None] * places % total
        rows.append(tried[(kernel[tried] @ product).argmin()])
        product *= kernel[rows[-1]]
    words = (np.array(rows) / total * 2**32).astype(np.uint32)
    return words[:, ::parts], words[:, 1:2]
