"""Where climbs start: at far points that the known modes do not explain.

A step affords a few climbs, but hundreds of single points. One that lies in another basin is much
higher than the known modes predict, even where it is far from that basin's mode.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from liso_jax._math.frames import Frame

_DEVIATIONS = 5.0, 50.0  # the distance from a mode, in its own shape. The draws see what is nearer
_SIGMAS = 0.7, 10.0  # a coordinate, from x0 or from a mode
_EXPLAINED = 0.03  # of a predicted fall in log-density


def shells(
    home: Frame, modes: Frame, is_mode: Bool[Array, " k"], turns: Array, z: Float[Array, "r d n"]
) -> tuple[Frame, Float[Array, "r d n"]]:
    """For each turn a frame, and points in it at one distance, so that their values compare.

    Half of the turns take a mode's shape. The others take that of `home`, there or at a mode.
    """
    # Multiples of irrational numbers cover kinds, distances and modes evenly.
    kind, way, which = (turns * np.array([[0.7549], [0.6180], [0.4142]], z.dtype)) % 1
    ranks = jnp.where(np.tri(len(is_mode), dtype=bool), is_mode, 0).sum(1)
    chosen = jnp.minimum((ranks <= which[:, None] * ranks[-1]).sum(1), len(ranks) - 1)
    own = jax.tree.map(lambda leaf: leaf[chosen], modes)
    is_near, is_away = (kind < 0.5) & (ranks[-1] > 0), (kind < 0.75) & (ranks[-1] > 0)
    frames = Frame(
        jnp.where(is_away[:, None], own.centre, home.centre),
        jnp.where(is_near[:, None, None], own.factor, home.factor),
        jnp.where(is_near[:, None, None], own.inverse, home.inverse),
        jnp.where(is_near, own.log_volume, home.log_volume),
    )
    # Most stay near, where a narrow peak is a large enough target.
    near = _DEVIATIONS[0] * jnp.exp(way**3 * math.log(_DEVIATIONS[1] / _DEVIATIONS[0]))
    far = _SIGMAS[0] * jnp.exp(way * math.log(_SIGMAS[1] / _SIGMAS[0]))
    radii = jnp.where(is_near, near, far * z.shape[1] ** 0.5)[:, None, None]
    # In few coordinates a shell is thin for the room around it, so there the distances scatter.
    return frames, z * radii * jax.lax.rsqrt((z * z).sum(1, keepdims=True) * 0.8 + 0.2 * z.shape[1])


def surprise(falls: Array, predicted: Array, dim: int) -> Array:
    """The fall in log-density from the highest mode, over the one predicted. Lower is stranger."""
    return (falls + dim) / (predicted + dim)


def is_explained(least_surprise: Array) -> Array:
    return abs(least_surprise - 1) < _EXPLAINED
