"""Losses, known deviations, missing data, reports and derived quantities, in both drivers."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from fit_cases import DATA, DRIVERS, KEY, START, TIMES, assert_is_right, decay, reference

import liso_jax as liso
from liso_jax import host

in_both_drivers = pytest.mark.parametrize("driver", DRIVERS)
NAMED = {"size": 4.0, "rate": 1.0, "level": 0.5}
HOLES = np.arange(len(TIMES)) % 2 == 1


def fitted(driver, data=DATA, start=START, **options):
    module, xp = DRIVERS[driver]

    def residuals(p, data):
        return decay([p[name] for name in NAMED] if isinstance(p, dict) else p, xp=xp) - data

    return module.least_squares(residuals, start, key=KEY, args=(data,), **options)


def by_scipy(data=DATA, **options):
    return scipy.optimize.curve_fit(lambda t, *p: decay(p, t), TIMES, data, START, **options)


@pytest.mark.slow
@in_both_drivers
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy"])
def test_a_robust_loss_is_scipys(driver, loss):
    data = DATA + 3.0 * np.isin(np.arange(len(DATA)), [3, 17, 30])
    options = {"loss": loss, "f_scale": 0.1}
    x, covariance = by_scipy(data, method="trf", ftol=1e-12, **options)
    fit = fitted(driver, data, **options)
    assert_is_right(fit, x, np.diag(covariance) ** 0.5)
    cost = scipy.optimize.least_squares(lambda p: decay(p) - data, x, **options).cost
    assert fit.fun == pytest.approx(2 * cost, rel=1e-4)
    np.testing.assert_allclose(fit.residuals, decay(np.array(fit.x)) - data, atol=1e-5)


@pytest.mark.slow
@in_both_drivers
def test_absolute_sigma_leaves_the_covariance_unscaled(driver):
    covariance = by_scipy(absolute_sigma=True)[1]
    np.testing.assert_allclose(
        fitted(driver, absolute_sigma=True).covariance, covariance, rtol=0.01
    )


@pytest.mark.slow
@in_both_drivers
@pytest.mark.parametrize("is_masked", [False, True])
def test_missing_data_are_left_out_and_are_no_degrees_of_freedom(driver, is_masked):
    data = np.ma.array(DATA, mask=HOLES) if is_masked else np.where(HOLES, np.nan, DATA)
    options = {} if is_masked else {"nan_policy": "omit"}
    fit = fitted(driver, data, **options)
    expected = reference(lambda p: (decay(p) - DATA)[~HOLES], START)
    assert_is_right(fit, *expected)
    np.testing.assert_array_equal(np.isnan(fit.residuals), HOLES)
    assert "20, and 20 missing" in fit.report()
    assert_is_right(fitted(driver, data, resume=fit, budget=60, **options), *expected)


@pytest.mark.slow
def test_each_fit_of_a_vmap_has_its_own_missing_data():
    data = np.where([HOLES, ~HOLES, HOLES | ~HOLES], np.nan, DATA)
    fits = jax.vmap(functools.partial(fitted, "compiled", nan_policy="omit"))(data)
    for place, kept in enumerate([~HOLES, HOLES]):
        expected = reference(lambda p, kept=kept: (decay(p) - DATA)[kept], START)
        assert_is_right(jax.tree.map(lambda leaf, place=place: leaf[place], fits), *expected)
    assert fits.status[2] == liso.Status.NOTHING_FINITE
    np.testing.assert_allclose(
        fits.propagate(lambda p: p[1])[1][:2], fits.standard_error[:2, 1], 1e-3
    )
    with pytest.raises(ValueError, match="holds 3 fits"):
        fits.report()


@pytest.mark.slow
def test_a_journal_keeps_what_is_missing_and_knows_its_loss(tmp_path):
    options = {"nan_policy": "omit", "checkpoint": tmp_path / "fit.jsonl"}
    data = np.where(HOLES, np.nan, DATA)
    first, again = (fitted("host", data, loss="huber", **options) for _ in range(2))
    assert again.report() == first.report()
    with pytest.raises(ValueError, match="loss"):
        fitted("host", data, loss="huber", f_scale=0.5, **options)


@in_both_drivers
def test_the_report_goes_by_name_and_a_band_has_its_closed_form(driver):
    fit, (x, covariance) = fitted(driver, start=NAMED), by_scipy()
    assert (fit.status, fit.num_evals < 50) == (liso.Status.CONVERGED, True)
    rows = {
        row[0]: row[1:]
        for row in map(str.split, fit.report().replace(", ", ",").splitlines())
        if row
    }
    errors = np.diag(covariance) ** 0.5
    np.testing.assert_allclose(
        np.float64([rows[name] for name in NAMED]).T, [x, errors], rtol=0.005
    )
    assert float(rows["level,rate"][0]) == pytest.approx(
        covariance[1, 2] / errors[1:].prod(), abs=0.002
    )
    assert float(rows["reduced"][1]) == pytest.approx(((decay(x) - DATA) ** 2).sum() / 37, rel=1e-4)
    assert "Success" in rows

    value, error = fit.propagate(lambda p: {"band": decay([p[name] for name in NAMED])})
    fall = np.exp(-x[1] * TIMES)
    slopes = np.array([fall, -x[0] * TIMES * fall, 1 + 0 * fall])
    np.testing.assert_allclose(value["band"], decay(x), rtol=1e-4)
    np.testing.assert_allclose(
        error["band"], np.diag(slopes.T @ covariance @ slopes) ** 0.5, rtol=0.01
    )


@pytest.mark.slow
def test_a_product_can_be_known_where_its_factors_are_not():
    start, known = {"a": 1.0, "b": 2.0, "c": 7.0}, DATA.std(ddof=1) / len(DATA) ** 0.5
    fit = host.least_squares(lambda p: p["a"] * p["b"] - DATA, start, key=KEY, fixed={"c": True})
    _, errors = fit.propagate(lambda p: np.array([p["a"] * p["b"], p["a"], p["c"]]))
    np.testing.assert_allclose(errors, [known, np.inf, 0], rtol=1e-3)
    assert fit.success
    assert "not fixed by the data" in fit.report()


@pytest.mark.slow
@in_both_drivers
def test_fewer_residuals_than_parameters_give_an_answer_and_say_so(driver):
    fit = DRIVERS[driver][0].least_squares(lambda p: p[0] + p[1] ** 2 - 3, np.ones(2), key=KEY)
    assert fit.fun < 1e-10
    assert np.isinf(fit.standard_error).all()
    assert "more residuals than parameters" in fit.message


@in_both_drivers
@pytest.mark.parametrize(
    "options",
    [{"loss": "l1"}, {"f_scale": 0}, {"f_scale": -1.0}, {"f_scale": "1"}, {"nan_policy": "drop"}],
    ids=str,
)
def test_a_bad_keyword_is_named(driver, options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        fitted(driver, **options)


@pytest.mark.slow
def test_an_image_is_fitted_in_chunks_as_its_pixels_are_alone():
    sizes = jnp.linspace(1, 9, 9 * 30).reshape(9, 30, 1)
    data = sizes * DATA

    def of_row(row, level):
        return jax.vmap(lambda each: fitted("compiled", each, START + level).x)(row)

    found = jax.vmap(of_row)(data, jnp.linspace(0, 0.1, 9))
    np.testing.assert_allclose(found, by_scipy()[0] * sizes ** np.array([1, 0, 1]), rtol=1e-3)


def test_a_masked_array_that_jax_cannot_take_points_to_args():
    data = np.ma.array(DATA, mask=HOLES)
    with pytest.raises(ValueError, match="masked array in args"):
        liso.least_squares(lambda p: decay(p, xp=jnp) - data, START, key=KEY)


@pytest.mark.slow
def test_the_bar_of_a_fit_without_a_budget_has_room_for_its_evaluations(capsys):
    fit = liso.least_squares(lambda x: x - jnp.arange(3.0), 0.0, key=KEY, progress=True)
    totals = re.findall(r"\d/(\d+) \[", capsys.readouterr().err)
    assert min(map(int, totals)) >= fit.num_evals > 1
