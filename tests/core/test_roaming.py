"""Many noisy coordinates: scouts, and wide batches."""

import jax
import jax.numpy as jnp
import pytest
from cases import KEY, bowl

import liso_jax as liso


def answers(fun, *args, budget, batch_size=None):
    def solve(key, *args):
        method = liso.CovarianceLiso(sigma=0.1, batch_size=batch_size)
        options = {"budget": budget, "method": method, "stochastic": True, "args": args}
        return liso.minimize(fun, jnp.zeros(40), key=key, **options).x

    return jax.jit(jax.vmap(solve))(jax.random.split(KEY, 6), *args)


def test_scouts_find_a_far_basin_and_are_not_fooled_by_outliers():
    def fun(x, key, is_real):
        """A trough, with a prize that lies far away or else comes by chance."""
        wins = jnp.where(is_real, x[0] > 2, (jax.random.uniform(key) < 0.01) & (x @ x > 16))
        return (x.mean() - 0.1) ** 2 - 1000.0 * wins

    x = answers(fun, jnp.arange(6) < 3, budget=4000)
    assert (x[:3, 0] > 2).all()
    assert (jnp.abs(x[3:]) < 1).all()


@pytest.mark.slow
def test_the_long_steps_of_a_wide_batch_settle():
    x = answers(lambda x, key: bowl(x) + jax.random.normal(key), budget=40 * 512, batch_size=512)
    assert (jax.vmap(bowl)(x) < 0.2).all()  # from 40, under unit noise
