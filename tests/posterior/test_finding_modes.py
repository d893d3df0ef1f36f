"""The search for modes, in both drivers: far ones, equal ones and a narrow one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import liso_jax as liso
from benchmarks.problems import densities
from liso_jax import host

pytestmark = pytest.mark.slow
KEYS = jax.random.split(jax.random.key(0), 10)


def solve(driver, log_density, dim, count, budget=None):
    """`log_density` takes a point and its array module."""
    options = {"x0": np.zeros(dim, np.float32), "budget": budget or 2000 * dim}
    if driver is host:
        return [
            host.posterior(lambda x: log_density(x, np), key=key, **options) for key in KEYS[:2]
        ]
    run = jax.jit(lambda key: liso.posterior(lambda x: log_density(x, jnp), key=key, **options))
    return [run(key) for key in KEYS[:count]]


def mixture_model(count):
    """Of data in `count` clusters, whose means are unordered."""
    means = 3.0 * np.arange(count) - 1.5 * (count - 1)
    data = np.repeat(means, 30) + 0.7 * np.random.default_rng(0).normal(size=30 * count)

    def log_density(x, xp):
        terms = -((data[:, None] - x) ** 2)
        peak = terms.max(1)
        return (peak + xp.log(xp.exp(terms - peak[:, None]).sum(1))).sum() - (x * x).sum() / 200

    return log_density


@pytest.mark.parametrize("driver", [liso, host])
def test_a_regression_whose_mode_is_thousands_of_deviations_away(driver):
    random = np.random.default_rng(0)
    columns = 100 * (0.01 * random.normal(size=(120, 5)) + random.normal(size=(120, 1)))
    data = columns @ np.linspace(-100, 200, 5) + random.normal(size=120)
    mean = np.linalg.lstsq(columns, data, rcond=None)[0]
    std = np.diag(np.linalg.inv(columns.T @ columns)) ** 0.5
    assert abs(mean / std).max() > 800
    for found in solve(driver, lambda x, xp: -((columns @ x - data) ** 2).sum() / 2, 5, 5, 12_000):
        assert found.success, found.message
        assert abs((found.mean - mean) / std).max() < 0.05
        np.testing.assert_allclose(found.std, std, rtol=0.03)


@pytest.mark.parametrize("driver", [liso, host])
def test_six_equal_modes_are_all_found(driver):
    for found in solve(driver, mixture_model(3), 3, 10):
        assert found.success, found.message
        orders = np.argsort(found.draws)[:, :2] @ [3, 1]
        shares = np.bincount(orders, found.weights, 9)[[1, 2, 3, 5, 6, 7]]
        np.testing.assert_allclose(shares, 1 / 6, atol=0.02)


def test_24_equal_modes_are_no_success_until_the_budget_finds_them_all():
    for found in solve(liso, mixture_model(4), 4, 10):
        assert not found.success
        assert "new ones still turned up" in found.message
    (found,) = solve(liso, mixture_model(4), 4, 1, 80_000)
    shares = np.bincount(np.argsort(found.draws) @ [64, 16, 4, 1], found.weights)
    np.testing.assert_allclose(np.sort(shares)[-24:], 1 / 24, atol=0.01)


def test_a_narrow_second_peak_is_found_in_most_runs():
    centre = 6 * densities.rotation(8)[1]

    def log_density(x, xp):
        return xp.logaddexp(-(x * x).sum() / 2, 8 * np.log(2) - 2 * ((x - centre) ** 2).sum())

    runs = solve(liso, log_density, 8, 10)
    assert sum(run.success & (abs(run.mean - centre / 2).max() < 0.1) for run in runs) >= 6


def test_a_search_that_is_still_climbing_says_so_and_not_improper():
    def valley(x, xp):
        return -1e4 * (x[1] - (x[0] - 30) ** 2 / 10) ** 2 - (x[0] - 100) ** 2

    for found in solve(liso, valley, 2, 3, 1200):
        assert not found.success
        assert "search for modes ran short" in found.message
        assert "improper" not in found.message
