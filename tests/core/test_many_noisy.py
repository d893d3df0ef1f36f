"""Many noisy coordinates: weights on ranks, and the success rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, bowl
from scipy import stats

import liso_jax as liso
from liso_jax._math import ranks
from liso_jax._math.success_rule import Evidence, Pace, SuccessRule

VALUES = jnp.array([3.0, 1.0, jnp.inf, 1.0, -2.0, 7.0, 0.0, 2.0])
IS_SAMPLE = jnp.arange(8) < 6


def answers(fun, *args, budget, batch_size=None, **options):
    def solve(key, *args):
        method = liso.CovarianceLiso(sigma=0.1, batch_size=batch_size)
        given = {"budget": budget, "method": method, "stochastic": True, "args": args}
        return liso.minimize(fun, jnp.zeros(40), key=key, **given, **options).x

    return jax.jit(jax.vmap(solve))(jax.random.split(KEY, 6), *args)


def test_the_weights_are_exponential_in_scipy_s_ranks():
    expected = np.exp(-4 * stats.rankdata(VALUES[:6]) / 6)
    found = ranks.laplace_weights(VALUES, IS_SAMPLE)
    np.testing.assert_allclose(found, [*expected / expected.sum(), 0, 0], rtol=1e-5)
    assert not ranks.centred(ranks.laplace_weights(jnp.ones(8), IS_SAMPLE), IS_SAMPLE).any()


def test_the_success_rate_is_mann_and_whitney_s_statistic():
    expected = stats.mannwhitneyu(VALUES[6:], VALUES[:6]).statistic / 12
    assert ranks.success_rate(VALUES, IS_SAMPLE, ~IS_SAMPLE) == pytest.approx(expected)
    assert ranks.success_rate(jnp.ones(8), IS_SAMPLE, ~IS_SAMPLE) == 0.5
    assert jnp.isnan(ranks.success_rate(VALUES, IS_SAMPLE, jnp.zeros(8, bool)))


def test_a_plateau_widens_the_search_tenfold_and_no_more():
    rule, zeros = SuccessRule.of(32, 1), jnp.zeros(3)
    pace, widths = Pace.start(zeros), jnp.ones(3)
    for _ in range(15):
        pace, step, log_growth = rule.step(pace, Evidence(zeros, zeros, 0.5), zeros[0], widths)
        widths *= jnp.exp(log_growth)
    np.testing.assert_allclose(widths, 10, rtol=1e-5)
    assert not step.any()


def test_shared_noise_cancels_and_a_far_minimum_is_reached():
    def fun(x, key, centre):
        return bowl(x, centre) + 10 * jax.random.normal(key)

    centres = jnp.array([1.0, 1000.0]).repeat(3)  # ten and ten thousand sigmas away
    x = answers(fun, centres, budget=12_000, common_random_numbers=True)
    assert (jax.vmap(bowl)(x, centres) < 1e-2).all()


def test_draws_that_disagree_do_not_throw_a_network_about():
    def loss(x, key):
        """Of a network of 16 units, on one point of a plane. At the start it is 1.4 on average."""
        point = jax.random.uniform(key, (2,), minval=-1) * jnp.array([1, 2])
        output = 3 * jnp.tanh(jnp.tanh(point @ x[:32].reshape(2, 16) + x[32:48]) @ x[48:])
        return (output + point[1] + point[0] / 2) ** 2

    def last_loss(key):
        x0 = jnp.append(jax.random.normal(key, (32,)) / 2, jnp.zeros(32))
        options = {"stochastic": True, "common_random_numbers": True}
        method = liso.CovarianceLiso(sigma=0.1)
        x = liso.minimize(loss, x0, key=key, budget=4096, method=method, **options).x
        return jax.vmap(loss, (None, 0))(x, jax.random.split(KEY, 100)).mean()

    assert np.median(jax.jit(jax.vmap(last_loss))(jax.random.split(KEY, 7))) < 0.3


@pytest.mark.slow
def test_the_long_steps_of_a_wide_batch_settle():
    x = answers(lambda x, key: bowl(x) + jax.random.normal(key), budget=40 * 512, batch_size=512)
    assert (jax.vmap(bowl)(x) < 0.2).all()  # from 40, under unit noise
