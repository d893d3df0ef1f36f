"""Two-point perturbations from seeds: MeZO's method (Malladi et al., 2023)."""

import functools

import jax
import jax.numpy as jnp

from liso_jax._math import sampling


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def _step(reward, params, key, epsilon, rate):
    leaves, structure = jax.tree.flatten(params)
    noise_key, key = jax.random.split(key)
    # Our own normals, which are several times cheaper than JAX's.
    noise = [sampling.normal(noise_key, a.shape, a.dtype, k) for k, a in enumerate(leaves)]

    def moved(length):
        return structure.unflatten(a + length * z for a, z in zip(leaves, noise, strict=True))

    ahead, behind = jax.lax.map(
        lambda length: reward(moved(length), key), epsilon * jnp.array([1, -1])
    )
    return moved(rate * (ahead - behind) / (2 * epsilon))


def maximize(reward, params, key, budget, epsilon, rate):
    """Each step sees a minibatch of its own, and spends two evaluations."""
    params = jax.tree.map(jnp.copy, params)
    for step in range(budget // 2):
        params = jax.block_until_ready(
            _step(reward, params, jax.random.fold_in(key, step), epsilon, rate)
        )
    return params
