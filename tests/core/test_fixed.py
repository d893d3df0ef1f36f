"""`fixed`, and dicts that name only some of x0's keys."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from cases import KEY, QUICK, drive, once
from toy_environments import Steer

import liso_jax as liso
from liso_jax import experiments, host, rl
from liso_jax.interop import scipy_method

X0 = {"rate": 0.5, "w": np.array([0.0, 3.0, 0.0]), "n": 4}
FIXED = {"w": np.array([False, True, False]), "n": True}
both_drivers = pytest.mark.parametrize("driver", [liso, host], ids=["compiled", "host"])


def coupled(x):
    """With w[1] and n held, it is least where rate = n / 4 and each free w is w[1] / 3."""
    return (x["rate"] - x["n"] / 4) ** 2 + ((x["w"] - x["w"][1] / 3) ** 2).sum()


def assert_at_minimum(x):
    assert (x["n"], x["w"][1], np.asarray(x["n"]).dtype.kind) == (4, 3, "i")
    np.testing.assert_allclose([x["rate"], *x["w"]], [1, 1, 3, 1], atol=0.1)


def solve(driver, fun=coupled, **options):
    options = {"key": KEY, "budget": 1001, "method": QUICK, "fixed": FIXED} | options
    return driver.minimize(fun, X0, **options)


@both_drivers
def test_fixed_entries_stay_in_the_answer_and_the_history(driver):
    result = solve(driver)
    assert_at_minimum(result.x)
    assert_at_minimum(result.best_x)
    assert (result.history.x["w"][:, 1] == 3).all()


@both_drivers
def test_they_go_with_known_points_resume_and_a_checkpoint(driver, tmp_path):
    points = {"rate": [1.0, 1.0], "w": [[1.0, 3.0, 1.0], [0.0, 0.0, 0.0]], "n": [4, 4]}
    result = solve(driver, known=(points, [4.0, 0.0]), budget=21)
    assert (result.fun, result.x["w"].tolist()) == (4, [1, 3, 1])
    options = {"resume": result, "checkpoint": tmp_path / "run", "budget": 21}
    assert solve(driver, **options).fun == solve(driver, once(coupled), **options).fun == 4
    other = {"w": np.array([True, False, False]), "n": True}
    with pytest.raises(ValueError, match="another x0"):
        solve(driver, resume=result, fixed=other)
    solve(driver, checkpoint=tmp_path / "plain", budget=21)
    with pytest.raises(ValueError, match="fixed"):
        solve(driver, checkpoint=tmp_path / "plain", budget=21, fixed=other)


def test_a_table_of_the_evaluations_has_them(tmp_path):
    solve(host, checkpoint=tmp_path / "run", budget=21, log_scale={"rate": True})
    table = host.read_evaluations(tmp_path / "run")
    assert (set(table["n"]), set(table["w[1]"])) == ({4}, {3})
    assert len(set(table["w[2]"])) > 10


def test_a_fixed_entry_can_be_vmapped_and_differentiated():
    def least(held):
        fun = lambda x: (x[0] - x[1]) ** 2 + x[1] ** 3  # noqa: E731
        options = {"key": KEY, "budget": 300, "fixed": [False, True]}
        return liso.minimize(fun, jnp.array([0.0, held]), **options).fun

    values, slopes = jax.vmap(jax.value_and_grad(least))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose([values, slopes], [[1, 8], [3, 12]], rtol=1e-3)


@pytest.mark.slow
@both_drivers
def test_a_fit_counts_only_its_free_parameters(driver):
    t, y = np.arange(6.0), np.array([5.1, 2.9, 1.9, 1.1, 0.6, 0.5])
    xp = jnp if driver is liso else np
    residuals = lambda p: p["a"] * xp.exp(-p["b"] * t) + p["c"] - y  # noqa: E731
    start = {"a": 1.0, "b": 0.5, "c": 1.0}
    fit = driver.least_squares(residuals, start, key=KEY, budget=60, fixed={"b": True})
    x, covariance = scipy.optimize.curve_fit(lambda t, a, c: a * np.exp(-t / 2) + c, t, y)
    np.testing.assert_allclose([fit.x["a"], fit.x["c"]], x, rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(fit.covariance[::2, ::2], covariance, rtol=1e-2)
    assert (fit.x["b"], fit.standard_error["b"], *fit.covariance[1]) == (0.5, 0, 0, 0, 0)


@pytest.mark.slow
@both_drivers
def test_a_posterior_is_conditional_on_them(driver):
    density = lambda x: -((x[0] - x[1]) ** 2) / 2 - x[1] ** 2  # noqa: E731
    options = {"key": KEY, "budget": 2000, "fixed": [False, True]}
    found = driver.posterior(density, np.array([0.0, 2.0]), **options)
    np.testing.assert_allclose([found.mean, found.std], [[2, 2], [1, 0]], atol=0.05)
    assert found.log_evidence == pytest.approx(np.log(2 * np.pi) / 2 - 4, abs=0.03)
    assert (found.draws[:, 1] == 2).all()


def test_in_ask_and_tell():
    state = drive(QUICK, jax.vmap(coupled), X0, 50, budget=1000, fixed=FIXED)[0]
    assert_at_minimum(QUICK.estimate(state))


@pytest.mark.slow
def test_in_a_study_and_in_scipy():
    problem = experiments.Problem(coupled, X0, fixed=FIXED, spread=1.0)
    study = experiments.compare({"m": QUICK}, {"p": problem}, key=KEY, budget=1000, num_seeds=2)
    np.testing.assert_allclose(study._records.best[..., -1], 4, atol=0.02)
    options = {"method": scipy_method, "options": {"fixed": [False, True]}}
    result = scipy.optimize.minimize(scipy.optimize.rosen, [1.0, 4.0], **options)
    least = scipy.optimize.minimize_scalar(lambda a: scipy.optimize.rosen([a, 4]), bounds=(0, 3))
    np.testing.assert_allclose(result.x, [least.x, 4], atol=1e-4)


@pytest.mark.slow
def test_in_policy_search():
    params = {"w": jnp.array([0.0, 0.5]), "gain": 2.0, "name": "linear"}
    options = {"key": KEY, "budget": 1000, "normalize_observations": False}
    options["fixed"] = {"w": [False, True], "gain": True}
    training = rl.train(Steer(), lambda p, x: p["gain"] * p["w"].sum() * x, params, **options)
    trained = training.policy.params
    assert (trained["gain"], trained["w"][1]) == (2, 0.5)
    assert trained["w"][0] == pytest.approx(-1, abs=0.1)


@both_drivers
def test_a_dict_may_name_only_some_keys(driver):
    def fun(x):
        return (x["a"] + 1) ** 2 + (x["k"] - 2.4) ** 2 + (x["net"]["r"] - 0.01) ** 2

    result = driver.minimize(
        fun,
        {"a": 1.0, "k": 0.0, "net": {"r": 1.0, "unused": -7.0}},
        key=KEY,
        budget=1000,
        method=liso.CovarianceLiso(sigma={"k": 2.0}),
        bounds=({"a": 0.0}, {"net": {"r": 2.0}}),
        integrality={"k": True},
        log_scale={"net": {"r": True}},
        fixed={"net": {"unused": True}},
    )
    np.testing.assert_allclose(jax.tree.leaves(result.x), [0, 2, 0.01, -7], atol=2e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed": True}, "nothing to search"),
        ({"fixed": {"rat": True}}, r"fixed\['rat'\] is extra"),
        ({"fixed": {"rate": 0.3}}, "True or False"),
        ({"bounds": ({"w": [0, 0, 1]}, None)}, r"x0\['w'\]\[2\] = 0 is outside"),
    ],
)
def test_bad_values_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        solve(host, pytest.fail, **options)
