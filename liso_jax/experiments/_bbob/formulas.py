"""The shapes of the functions. Each takes a point less the minimizer, and is least, 0, at zero."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from liso_jax._math.linalg import matmul

SCHWEFEL_OPTIMUM = 4.2096874637
LUNACEK_OPTIMUM = 2.5


def ramp(dim: int) -> np.ndarray:
    """From 0 at the first coordinate to 1 at the last."""
    return np.linspace(0, 1, dim)


def penalty(x: Array, limit: float = 5.0) -> Array:
    """f_pen: the squared distance from the box."""
    return jnp.sum(jnp.maximum(jnp.abs(x) - limit, 0) ** 2)


def _oscillate(z: Array) -> Array:
    """T_osz: smooth ripples at every scale."""
    log = jnp.log(jnp.where(z == 0, 1, jnp.abs(z)))
    first, second = jnp.where(z > 0, 10, 5.5), jnp.where(z > 0, 7.9, 3.1)
    return z * jnp.exp(0.049 * (jnp.sin(first * log) + jnp.sin(second * log)))


def _skew(z: Array, beta: float) -> Array:
    """T_asy: steeper on the positive side."""
    positive = jnp.where(z > 0, z, 1)
    return z * jnp.exp(beta * ramp(len(z)) * jnp.sqrt(positive) * jnp.log(positive))


def _ripples(z: Array) -> Array:
    return 10 * jnp.sum(1 - jnp.cos(2 * jnp.pi * z))


def _valleys(z: Array) -> Array:
    """Rosenbrock's terms, for `z` less the minimizer."""
    return 100 * (z[:-1] * (z[:-1] + 2) - z[1:]) ** 2 + z[:-1] ** 2


def sphere(y: Array) -> Array:
    return jnp.sum(y * y)


def ellipsoid(y: Array, inner: Array, weights: Array) -> Array:
    return jnp.sum(weights * _oscillate(matmul(inner, y)) ** 2)


def rastrigin(y: Array, inner: Array, outer: Array) -> Array:
    z = matmul(outer, _skew(_oscillate(matmul(inner, y)), 0.2))
    return _ripples(z) + sphere(z)


def bueche_rastrigin(y: Array, scales: Array) -> Array:
    is_steep = (y > 0) & (np.arange(len(y)) % 2 == 0)
    z = jnp.where(is_steep, 10, 1) * scales * _oscillate(y)
    return _ripples(z) + sphere(z)


def slope(y: Array, slopes: Array) -> Array:
    return jnp.sum(jnp.maximum(-slopes * y, 0))


def attractive_sector(y: Array, inner: Array, signs: Array) -> Array:
    z = matmul(inner, y)
    return _oscillate(sphere(jnp.where(z * signs > 0, 100, 1) * z)) ** 0.9


def step_ellipsoid(y: Array, inner: Array, outer: Array) -> Array:
    z = matmul(inner, y)
    steps = jnp.where(jnp.abs(z) > 0.5, jnp.floor(z + 0.5), jnp.floor(10 * z + 0.5) / 10)
    return 0.1 * jnp.maximum(jnp.abs(z[0]) / 1e4, sphere(matmul(outer, steps)))


def rosenbrock(y: Array, inner: Array) -> Array:
    return jnp.sum(_valleys(matmul(inner, y)))


def bent_cigar(y: Array, inner: Array) -> Array:
    z = matmul(inner, _skew(matmul(inner, y), 0.5))
    return z[0] ** 2 + 1e6 * sphere(z[1:])


def sharp_ridge(y: Array, inner: Array) -> Array:
    z = matmul(inner, y)
    return z[0] ** 2 + 100 * jnp.sqrt(sphere(z[1:]))


def different_powers(y: Array, inner: Array) -> Array:
    return jnp.sqrt(jnp.sum(jnp.abs(matmul(inner, y)) ** (2 + 4 * ramp(len(y)))))


def weierstrass(y: Array, inner: Array, outer: Array) -> Array:
    z, k = matmul(outer, _oscillate(matmul(inner, y))), np.arange(12.0)
    # As 3^k is odd, cos(2 pi 3^k (z + 1/2)) + 1 = 2 sin^2(pi 3^k z).
    waves = 2 * 0.5**k * jnp.sin(np.pi * 3**k * z[:, None]) ** 2
    return 10 * (jnp.sum(waves) / len(y)) ** 3


def schaffer(y: Array, inner: Array, outer: Array) -> Array:
    z = matmul(outer, _skew(matmul(inner, y), 0.5))
    squares = z[:-1] ** 2 + z[1:] ** 2
    return jnp.mean(jnp.sqrt(jnp.sqrt(squares)) * (1 + jnp.sin(50 * squares**0.1) ** 2)) ** 2


def griewank_rosenbrock(y: Array, inner: Array, height: Array) -> Array:
    terms = _valleys(matmul(inner, y))
    return height * jnp.mean(terms / 4000 + 1 - jnp.cos(terms))


def schwefel(y: Array, inner: Array) -> Array:
    z = 100 * (matmul(inner, y) + SCHWEFEL_OPTIMUM)
    waves = jnp.mean(z * jnp.sin(jnp.sqrt(jnp.abs(z))))
    return 0.01 * (penalty(z, 500.0) + 418.9828872724339 - waves)


def gallagher(y: Array, inner: Array, peaks: Array, scales: Array, heights: Array) -> Array:
    distances = jnp.sum(scales * (matmul(inner, y)[:, None] - peaks) ** 2, 0)
    highest = jnp.exp(jnp.max(jnp.log(heights / 10) - distances / (2 * len(y))))
    return _oscillate(10 - 10 * highest) ** 2


def katsuura(y: Array, inner: Array) -> Array:
    dim, powers = len(y), 2.0 ** np.arange(1, 33)
    scaled = powers * matmul(inner, y)[:, None]
    teeth = jnp.sum(jnp.abs(scaled - jax.lax.floor(scaled + 0.5)) / powers, 1)
    logs = jnp.log1p(np.arange(1.0, dim + 1) * teeth)
    return 10 / dim**2 * jnp.expm1(10 / dim**1.2 * jnp.sum(logs))


def lunacek(y: Array, inner: Array, signs: Array) -> Array:
    dim, z = len(y), 2 * signs * y
    size = 1 - 1 / (2 * (dim + 20) ** 0.5 - 8.2)
    apart = LUNACEK_OPTIMUM + ((LUNACEK_OPTIMUM**2 - 1) / size) ** 0.5
    return jnp.minimum(sphere(z), dim + size * sphere(z + apart)) + _ripples(matmul(inner, z))
