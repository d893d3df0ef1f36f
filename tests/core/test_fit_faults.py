"""Fits that are easy to get wrong, in both drivers: odd units, jitter, failures and limits."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from fit_cases import (
    DATA,
    DRIVERS,
    KEY,
    NOISE,
    START,
    TIMES,
    assert_is_right,
    decay,
    peak,
    reference,
)

import liso_jax as liso
from liso_jax import host

pytestmark = pytest.mark.slow
X, ERRORS = reference(lambda p: decay(p) - DATA, START)
CALLS = [("compiled", None), ("compiled", 300), ("host", None)]
in_each_way = pytest.mark.parametrize(("driver", "budget"), CALLS)


def fitted(driver, model, start, t, data, **options):
    """Calls that differ only in their arrays share a program."""
    module, xp = DRIVERS[driver]
    return module.least_squares(
        lambda p, t, data: model(p, t, xp) - data, start, key=KEY, args=(t, data), **options
    )


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_fit_that_has_not_converged_is_no_success(driver):
    for budget, words in (15, "a budget of at least 21"), (22, "aise the budget"):
        fit = fitted(driver, decay, np.array([0.1, 30, -9]), TIMES, DATA, budget=budget)
        assert (fit.success, fit.status) == (False, liso.Status.NOT_CONVERGED)
        assert words in fit.message


@in_each_way
@pytest.mark.parametrize(
    ("dtype", "centre", "unit"),
    [
        (np.float32, 6563, 1),
        (np.float64, 2_459_000, 1),
        (np.float32, 0, 1e-17),
        (np.float32, 0, 1e-21),
    ],
)
def test_a_peak_is_found_far_from_zero_and_in_small_units(driver, budget, dtype, centre, unit):
    t = dtype(centre + np.linspace(-4, 4, len(NOISE)))
    data = dtype(unit * (peak([3, centre, 0.8], t.astype(float)) + 0.05 * NOISE))
    start = dtype([2 * unit, centre + 0.5, 1])
    with jax.enable_x64(dtype == np.float64):
        fit = fitted(driver, peak, start, t, data, budget=budget)
    assert_is_right(fit, *reference(lambda p: peak(p, t.astype(float)) - data, start), within=0.1)


@in_each_way
@pytest.mark.parametrize("level", [1e-10, -1e-17, 1e-30])
def test_a_start_near_zero_is_as_good_as_zero(driver, budget, level):
    assert_is_right(
        fitted(driver, decay, np.array([4, 1, level]), TIMES, DATA, budget=budget), X, ERRORS
    )


@in_each_way
def test_a_line_is_fitted_from_a_slope_of_next_to_nothing(driver, budget):
    line = scipy.stats.linregress(TIMES, DATA)
    fit = fitted(
        driver,
        lambda p, t, _: p[0] * t + p[1],
        np.array([1e-17, 1e-17]),
        TIMES,
        DATA,
        budget=budget,
    )
    assert_is_right(fit, [line.slope, line.intercept], [line.stderr, line.intercept_stderr])


def counts(p, tolerance=1e-3):
    def growth(_, y):
        return p[0] * y[0] - p[1] * y[0] * y[1], p[3] * y[0] * y[1] - p[2] * y[1]

    times = np.linspace(0, 15, 30)
    settings = {"t_eval": times, "rtol": tolerance, "atol": tolerance / 1000}
    return scipy.integrate.solve_ivp(
        growth, (0, 15), np.array([10, 5], p.dtype), **settings
    ).y.ravel()


@pytest.mark.parametrize("budget", [None, 600])
@pytest.mark.parametrize("seed", range(3))
def test_the_jitter_of_an_adaptive_solver_sets_the_differences(seed, budget):
    truth = np.array([1.1, 0.4, 0.4, 0.1])
    data = counts(truth, 1e-9) + 0.5 * np.random.default_rng(seed).normal(size=60)
    fit = host.least_squares(
        lambda p: counts(p) - data, truth * [1.1, 0.9, 0.95, 1.05], key=KEY, budget=budget
    )
    x, errors = reference(lambda p: counts(p, 1e-8) - data, truth)
    assert fit.fun < 1.03 * ((counts(x, 1e-8) - data) ** 2).sum()
    np.testing.assert_allclose(fit.standard_error, errors, rtol=0.15)
    # Its jumps can move the minimum by a standard error, and then only a tighter solver can help.
    assert fit.success or "solver's tolerance" in fit.message
    fit = host.least_squares(lambda p: counts(p, 1e-5) - data, fit.x, key=KEY, budget=budget)
    assert_is_right(fit, x, errors, within=0.2, rtol=0.05)


@pytest.mark.parametrize("budget", [None, 300])
@pytest.mark.parametrize("digits", [3, 6])
def test_a_simulator_that_prints_few_digits_is_fitted(digits, budget):
    fit = host.least_squares(lambda p: decay(p).round(digits) - DATA, START, key=KEY, budget=budget)
    assert_is_right(fit, X, ERRORS, within=0.3, rtol=0.05)


def noisy_fits(failures, count=27, **options):
    def residuals(p, key, failures):
        noise, luck = jax.random.split(key)
        gaps = decay(p, xp=jnp) - DATA + 0.05 * jax.random.normal(noise, TIMES.shape)
        return jnp.where(jax.random.uniform(luck) < failures, jnp.nan, gaps)

    fit = functools.partial(liso.least_squares, residuals, START, stochastic=True, **options)
    fits = jax.vmap(lambda key: fit(key=key, args=(failures,)))(jax.random.split(KEY, count))
    errors = ERRORS * (1 + 40 * 0.05**2 / ((decay(X) - DATA) ** 2).sum()) ** 0.5
    return fits, errors


@pytest.mark.parametrize(("failures", "least_share"), [(0.0, 0.9), (0.1, 0.7), (0.3, 0.5)])
def test_failures_at_random_do_not_shrink_the_errors(failures, least_share):
    fits, errors = noisy_fits(failures, budget=1000)
    assert fits.success.mean() > least_share
    np.testing.assert_allclose(fits.standard_error[fits.success] / errors, 1, atol=0.15)
    np.testing.assert_allclose((fits.x[fits.success] - X) / errors, 0, atol=0.7)


@pytest.mark.parametrize("budget", [None, 1000])
def test_noise_logarithms_and_wide_bounds_go_together(budget):
    fits, errors = noisy_fits(0.0, 40, budget=budget, log_scale=True, bounds=(1e-3, 100))
    assert fits.success.mean() > 0.8
    np.testing.assert_allclose((fits.x - X) / errors, 0, atol=1.5)


@pytest.mark.parametrize("budget", [None, 500])
def test_an_ill_conditioned_fit_is_right_or_names_float32(budget):
    named = 0
    for low in -1, 0, 0.5, 1, 1.5:
        design = np.float32(np.vander(np.linspace(low, 2, 200), 6))
        data = np.float32(design @ np.ones(6) + 0.01 * np.random.default_rng(0).normal(size=200))
        fit = fitted(
            "compiled", lambda p, design, _: design @ p, np.zeros(6), design, data, budget=budget
        )
        if "float32" in fit.message:
            named += 1
        else:
            assert_is_right(
                fit, *reference(lambda p, a=design, b=data: a @ p - b, np.ones(6)), 1 / 3, 0.1
            )
    assert 0 < named < 4


@in_each_way
@pytest.mark.parametrize("limits", [(0.7, 0.7), (0.7, np.inf), (-9.0, np.inf)], ids=str)
def test_errors_are_those_on_the_active_constraints(driver, budget, limits):
    data, holds = 0.5 * TIMES + 1 + 0.3 * NOISE, limits[0] == 0.7
    limit = liso.Constraint(lambda p, *_: p[0], *limits)
    fit = fitted(
        driver,
        lambda p, t, _: p[0] * t + p[1],
        np.ones(2),
        TIMES,
        data,
        constraints=limit,
        budget=budget,
    )
    line, rest = scipy.stats.linregress(TIMES, data), data - 0.7 * TIMES
    x = [0.7, rest.mean()] if holds else [line.slope, line.intercept]
    errors = [0, scipy.stats.sem(rest)] if holds else [line.stderr, line.intercept_stderr]
    assert fit.success, fit.message
    np.testing.assert_allclose(fit.x, x, atol=2e-3)
    np.testing.assert_allclose(fit.standard_error, errors, rtol=0.005)


def test_a_constraint_may_fix_what_the_data_cannot():
    limit = liso.Constraint(lambda p, *_: p[0] - 2 * p[1], 0.0, 0.0)
    fit = fitted(
        "compiled", lambda p, t, _: p[0] + p[1], np.ones(2), TIMES, DATA, constraints=limit
    )
    assert_is_right(
        fit, DATA.mean() * np.array([2, 1]) / 3, scipy.stats.sem(DATA) * np.array([2, 1]) / 3
    )


def test_restarts_keep_the_sign_of_each_start():
    seen = []
    fit = host.least_squares(
        lambda p: seen.append(p) or decay(p * [1, -1, 1]) - DATA,
        START * [1, -1, 1],
        key=KEY,
        budget=1500,
    )
    assert_is_right(fit, X * [1, -1, 1], ERRORS)
    assert np.ptp(seen, axis=0).min() > 0.5
    assert (np.sign(seen) == [1, -1, 1]).all()


@pytest.mark.parametrize("failure", [np.array(np.nan), np.array([np.inf]), np.ma.masked], ids=repr)
@pytest.mark.parametrize("call", [1, 4])
def test_a_bare_failure_is_one_failed_evaluation(failure, call):
    calls = iter(range(1, 1000))
    fit = host.least_squares(
        lambda p: failure if next(calls) == call else decay(p) - DATA, START, key=KEY
    )
    assert fit.num_failed == 1
    assert_is_right(fit, X, ERRORS)


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_bound_of_zero_goes_with_logarithms(driver):
    assert_is_right(
        fitted(driver, decay, START, TIMES, DATA, log_scale=True, bounds=(0, None)), X, ERRORS
    )


@in_each_way
def test_exact_data_are_a_success_and_a_plateau_is_not(driver, budget):
    fit = fitted(driver, decay, START, TIMES, decay(X), budget=budget)
    assert fit.success, fit.message
    np.testing.assert_allclose(fit.x, X, rtol=1e-5)
    fit = fitted(
        driver,
        peak,
        np.array([1, 900, 0.1]),
        TIMES,
        DATA,
        budget=budget,
        bounds=tuple(np.array([[0, 800, 0.01], [9, 1e3, 1]])),
    )
    assert not fit.success
    assert "plateau" in fit.message


@in_each_way
def test_two_equal_decays_are_not_taken_for_a_minimum(driver, budget):
    def two(p, t, xp=np):
        return p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t)

    data = two([1, 0.3, 2, 3], TIMES) + 0.01 * NOISE
    fit = fitted(driver, two, np.ones(4), TIMES, data, budget=budget)
    assert fit.fun < 1.2 * (0.01**2 * NOISE @ NOISE)
    assert fit.success
