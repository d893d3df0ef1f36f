"""Uniform and normal draws from a keyed counter hash, several times cheaper than Threefry.

Word i of a stream is `mix(mix(i + a) ^ b)`, where (a, b) is a bijection of the key and `mix` is a
32-bit xorshift-multiply permutation (constants: Chris Wellons's public-domain "lowbias32"). Only
32-bit integer operations are used, so the bits are the same on every device.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_GOLDEN = 0x9E3779B9
_SQRT_HALF_BITS = 0x3F3504F3
# sqrt(2) erfinv(x) / x as a rational function of -log2(1 - x^2), with a relative error of 1e-5.
# Unlike `erf_inv`, with its logarithm, root and branches, it compiles to one vectorised kernel.
_QUANTILE_TOP = (1.25330381, 0.295364156, 0.0372398106, 0.00281837229, 2.23531331e-06)
_QUANTILE_BOTTOM = (1.0, 0.0541027256, 0.0138126912, 0.000165225421)
_LOG2 = (1.44252095, -0.720396797, 0.488239392, -0.392537461, 0.242435343)
_MOST_ORTHOGONAL = 16
_FRAMES = 16
_NEARLY_ORTHOGONAL_DIM = 64  # above it, independent draws are close to right angles anyway


def _mix(word: jax.Array) -> jax.Array:
    word = (word ^ (word >> 16)) * np.uint32(0x7FEB352D)
    word = (word ^ (word >> 15)) * np.uint32(0x846CA68B)
    return word ^ (word >> 16)


def bits(key: jax.Array, shape: tuple[int, ...], stream: int = 0) -> jax.Array:
    """Random 32-bit words. Each `stream` of one key is independent of the others."""
    words = jax.random.key_data(key)
    a, b = words[0], words[1]
    for extra in range(2, words.shape[0]):
        a, b = b, a ^ _mix(words[extra] + b)
    # Feistel rounds: keys as close as key(0) and key(1) must give unrelated streams.
    for round_ in range(3):
        a, b = b, a ^ _mix(b + np.uint32(_GOLDEN * (3 * stream + round_ + 1) % 2**32))
    counter = jax.lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    return _mix(_mix(counter + a) ^ b)


def uniform(key: jax.Array, shape: tuple[int, ...], dtype: Any, stream: int = 0) -> jax.Array:
    """Uniform draws strictly inside (0, 1)."""
    kept = 32 if dtype == np.float64 else 23
    return ((bits(key, shape, stream) >> (32 - kept)).astype(dtype) + 0.5) * 2.0**-kept


def normal(key: jax.Array, shape: tuple[int, ...], dtype: Any, stream: int = 0) -> jax.Array:
    """Standard normal draws, with the resolution of float32."""
    signed = jax.lax.bitcast_convert_type(bits(key, shape, stream), np.int32)
    centred = ((signed >> 7) | 1).astype(np.float32) * 2.0**-24
    depth = -_log2((1 - centred) * (1 + centred))
    z = centred * _polynomial(_QUANTILE_TOP, depth) / _polynomial(_QUANTILE_BOTTOM, depth)
    return z.astype(dtype)


def _log2(x: jax.Array) -> jax.Array:
    """The exponent of a positive float32, plus a polynomial in its mantissa."""
    shifted = jax.lax.bitcast_convert_type(x, np.int32) - _SQRT_HALF_BITS
    mantissa = jax.lax.bitcast_convert_type((shifted & 0x7FFFFF) + _SQRT_HALF_BITS, np.float32)
    return (shifted >> 23).astype(np.float32) + (mantissa - 1) * _polynomial(_LOG2, mantissa - 1)


def _polynomial(coefficients: tuple[float, ...], x: jax.Array) -> Any:
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def orthogonal_normal(key: jax.Array, shape: tuple[int, int], dtype: Any) -> jax.Array:
    """Columns that are each nearly standard normal, of which the last few are at right angles.

    They cover more directions than independent draws do. In place of a QR decomposition, which is
    two solver calls, one of a few stored frames gets random signs and a random reflection.
    """
    (dim, size), count = shape, min(*shape, _MOST_ORTHOGONAL)
    z = normal(key, shape, dtype)
    if dim > _NEARLY_ORTHOGONAL_DIM or count < 2:
        return z
    lengths, mirror = jnp.linalg.norm(z[:, -count:], axis=0), z[:, -1:]
    words = bits(key, (dim + 1,), stream=4)
    frame = (
        jnp.asarray(_frames(dim, count), dtype)
        .at[words[-1] % _FRAMES]
        .get(mode="promise_in_bounds")
    )
    frame = jnp.where(words[:-1, None] % 2 == 0, frame, -frame)
    frame -= 2 * mirror * (mirror * frame).sum(0) / lengths[-1] ** 2
    return jnp.concatenate([z[:, : size - count], frame * lengths], 1)


@functools.cache
def _frames(dim: int, count: int) -> np.ndarray:
    """Orthonormal columns, spread evenly. The legacy generator's numbers never change."""
    q, r = np.linalg.qr(np.random.RandomState(0).normal(size=(_FRAMES, dim, count)))
    return q * np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None]
