"""The changes to a plan that are tried, and their width.

`benchmarks/control.py --ablation` shows what each constant is worth.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._math import linalg, sampling

_FADE = 3.5  # e-folds over the horizon: an action is revised often, and matters most when next
_FADE_STEPS = 20  # the shortest horizon it was tuned on: a shorter one has too few revisions
_SCATTER = 1.0  # of log(scale / width): once for a whole draw, and again for each coordinate
_GROWTH = 1.0  # added to the log-width, since an average gains from wider draws than one draw does
_WIDE_SHARE = 0.125  # of the draws ignore the width, so that another way is always in sight
_WIDEST = 3.0  # sigmas: by default 3/4 of the range, so that draws often reach the bounds
_NARROWEST = 1e-5  # sigmas: about a hundred times the resolution of float32


def smooth_noise(key: jax.Array, shape: tuple[int, ...], dtype: Any, smoothness: Any) -> jax.Array:
    """Normal noise whose power falls as `frequency ** -smoothness` along the first axis, time."""
    horizon = shape[0]
    index = np.arange(horizon)
    waves = np.cos(np.pi * np.outer(index + 0.5, index) / horizon) * np.where(index, 2**0.5, 1)
    fade = jnp.exp(-_FADE * jnp.asarray(index / max(horizon, _FADE_STEPS), dtype))
    amplitudes = jnp.asarray(index + 1, dtype) ** jnp.asarray(-smoothness / 2, dtype)
    basis = fade[:, None] * waves.astype(dtype) * amplitudes / jnp.linalg.norm(amplitudes)
    white = sampling.normal(key, shape, dtype)
    return linalg.matmul(basis, white.reshape(horizon, -1)).reshape(shape)


def draw_scales(key: jax.Array, width: jax.Array, count: int) -> jax.Array:
    """A scale for each coordinate of each draw, `(dim, count)`, so that costs can rank scales."""
    scatter = jnp.exp(_SCATTER * sampling.normal(key, (1 + len(width), count), width.dtype, 1))
    is_wide = np.arange(1, count + 1, dtype=width.dtype) <= _WIDE_SHARE * count
    centres = jnp.where(is_wide, _WIDEST, width[:, None] * scatter[0])
    return jnp.minimum(centres * scatter[1:], _WIDEST)


def adapt_width(width: jax.Array, scales: jax.Array, weights: jax.Array) -> jax.Array:
    """Moves the width to the scales that did well. Weight short of 1 holds it where it is."""
    change = linalg.matmul(jnp.log(scales / width[:, None]) + _GROWTH, weights)
    return jnp.clip(width * jnp.exp(change), _NARROWEST, _WIDEST)
