"""Few noisy coordinates: wells, separate basins, and noise that is far from Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY

import liso_jax as liso

DIM, SEEDS = 4, 9


def well(x, key):
    """Far narrower than sigma, in a plateau."""
    return -1 / (1 + 4 * jnp.sum((x - 1) ** 2)) + 1e-3 * jax.random.normal(key)


def two_basins(x, key):
    """The start lies in the shallower, which is steep and keeps most first runs."""
    near, far = 200 * jnp.sum((x + 0.2) ** 2) + 3, 200 * jnp.sum((x - 1) ** 2)
    return jnp.minimum(near, far) + jax.random.normal(key)


def swamped(x, key):
    """Each value is multiplied by up to ten thousand."""
    return jnp.sum((x - 1) ** 2) * 10 ** (4 * jax.random.uniform(key))


FUNCTIONS = [well, two_basins, swamped]


@jax.jit
def answers(index):
    def fun(x, key):
        return jax.lax.switch(index, FUNCTIONS, x, key)

    def solve(key):
        options = {"budget": 20_000, "method": liso.CovarianceLiso(2.0), "stochastic": True}
        return liso.minimize(fun, jnp.zeros(DIM), key=key, **options).x

    return jax.vmap(solve)(jax.random.split(KEY, SEEDS))


@pytest.mark.slow
@pytest.mark.parametrize(("fun", "error"), [(well, 0.01), (two_basins, 0.05), (swamped, 0.01)])
def test_most_runs_find_the_minimum(fun, error):
    errors = np.abs(answers(FUNCTIONS.index(fun)) - 1).max(1)
    assert np.median(errors) < error


@pytest.mark.slow
def test_a_challenger_does_not_win_by_a_lucky_batch():
    def shifted(x, key):
        return jnp.sum((x - 1) ** 2) + 10 * jax.random.normal(key)

    def path(key):
        options = {"budget": 12_000, "stochastic": True, "common_random_numbers": True}
        return liso.minimize(shifted, jnp.zeros(DIM), key=key, **options).history.x

    late = np.array(jax.vmap(path)(jax.random.split(KEY, SEEDS)))[:, -10:]
    assert np.abs(late - 1).max() < 0.05
