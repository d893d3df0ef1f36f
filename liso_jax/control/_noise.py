"""The changes to a plan that are tried, and their width.

`python -m benchmarks control --ablation` shows what each constant is worth.
"""

from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.fft
import numpy as np

from liso_jax._math import linalg, sampling
from liso_jax._problem import checks

_FADE = 3.5  # e-folds over the horizon: an action is revised often, and matters most when next
_FADE_STEPS = 20  # the shortest horizon it was tuned on: a shorter one has too few revisions
_FAR_SHARE = 0.25  # of the draws end as the wide ones do, since a plan's end is new
_SCATTER = 1.0  # of log(scale / width): once for a whole draw, and again for each coordinate
_GROWTH = 1.0  # added to the log-width, since an average gains from wider draws than one draw does
_WIDE_SHARE = 0.125  # of the draws ignore the width, so that another way is always in sight
_WIDEST = 3.0  # sigmas: by default 3/4 of the range, so that draws often reach the bounds
_NARROWEST = 1e-5  # sigmas: about a hundred times the resolution of float32
_LONGEST_PRODUCT = 512  # steps: up to here a matrix of cosines is as fast as a Fourier transform


def smooth_noise(key: jax.Array, shape: tuple[int, ...], dtype: Any, smoothness: Any) -> jax.Array:
    """Normal noise whose power falls as `frequency ** -smoothness` along the first axis, time."""
    horizon = shape[0]
    xp: Any = np if checks.is_concrete(smoothness) else jnp
    amplitudes = xp.arange(1, horizon + 1, dtype=dtype) ** (xp.asarray(smoothness, dtype) / -2)
    amplitudes /= xp.linalg.norm(amplitudes)
    white = sampling.normal(key, shape, dtype).reshape(horizon, -1)
    if horizon > _LONGEST_PRODUCT:
        spectrum = horizon**0.5 * amplitudes[:, None] * white
        return jax.scipy.fft.idct(spectrum, axis=0, norm="ortho").reshape(shape)
    index = np.arange(horizon)
    waves = np.cos(np.pi * np.outer(index + 0.5, index) / horizon) * np.where(index, 2**0.5, 1)
    return linalg.matmul(waves.astype(dtype) * amplitudes, white).reshape(shape)


def is_at_bound(actions: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    return (actions <= lower) | (actions >= upper)


def envelope(scales: jax.Array, rests: jax.Array) -> jax.Array:
    """Each draw's scale at each step, `(horizon, dim, count)`. It starts at `scales`.

    It fades, but not over steps where the plan `rests` on a bound: what is left to choose there
    is when to reverse, and faded noise reaches no other bound. The last draws turn into wide
    ones on the way, to mend the end of a plan whose start needs a narrow width.
    """
    is_free = (~rests).astype(scales.dtype)[..., None]
    time = (is_free.cumsum(0) - is_free) / max(len(rests), _FADE_STEPS)
    count = scales.shape[1]
    near, far = jnp.split(scales, [count - int(_FAR_SHARE * count)], axis=1)
    far *= jnp.exp(jnp.log(_WIDEST / far) * time)
    near = jnp.broadcast_to(near, (len(rests), *near.shape))
    return jnp.concatenate([near, far], 2) * jnp.exp(-_FADE * time)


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
