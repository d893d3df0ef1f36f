"""COCO's three kinds of noise. Each disturbs the gap to the minimum, and may be moderate."""

import jax
import jax.numpy as jnp
from jax import Array

_LAST_TARGET = 1e-8  # below it there is no noise, and above it noise cannot feign it


def gaussian(gap: Array, key: Array, dim: int, is_severe: Array) -> Array:
    beta = jnp.where(is_severe, 1, 0.01)
    return _above_last_target(gap, gap * jnp.exp(beta * jax.random.normal(key, (), gap.dtype)))


def uniform(gap: Array, key: Array, dim: int, is_severe: Array) -> Array:
    beta = jnp.where(is_severe, 1, 0.01)
    down, up = jax.random.uniform(key, (2,), gap.dtype)
    growth = jnp.maximum(1e9 / jnp.maximum(gap, _LAST_TARGET), 1) ** (beta * (0.49 + 1 / dim) * up)
    return _above_last_target(gap, gap * down**beta * growth)


def cauchy(gap: Array, key: Array, dim: int, is_severe: Array) -> Array:
    alpha, chance = jnp.where(is_severe, 1, 0.01), jnp.where(is_severe, 0.2, 0.05)
    luck, angle = jax.random.uniform(key, (2,), gap.dtype)
    outlier = jnp.where(luck < chance, jnp.tan(jnp.pi * angle), 0)
    return _above_last_target(gap, gap + alpha * jnp.maximum(1000 + outlier, 0))


def _above_last_target(gap: Array, noisy: Array) -> Array:
    return jnp.where(gap < _LAST_TARGET, gap, noisy + 1.01 * _LAST_TARGET)


KINDS = {"gaussian": gaussian, "uniform": uniform, "cauchy": cauchy}
