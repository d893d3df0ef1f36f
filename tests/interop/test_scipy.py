import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import optimize

from liso_jax.interop import scipy_method

START = [-1.2, 1.0]
WIDE = [(-5, 5)] * 2


def minimize(fun=optimize.rosen, x0=START, bounds=WIDE, **arguments):
    return optimize.minimize(fun, x0, method=scipy_method, bounds=bounds, **arguments)


def test_no_options_gives_float64_accuracy():
    calls = []

    def fun(x):
        calls.append((x.dtype, jax.config.jax_enable_x64))
        return optimize.rosen(x)

    result = optimize.minimize(fun, [0, 0, 0, 0], method=scipy_method)
    assert isinstance(result, optimize.OptimizeResult)
    assert (result.success, result.status, result.nfev) == (True, 0, len(calls))
    np.testing.assert_allclose(result.x, 1, rtol=0, atol=1e-8)
    assert result.fun == optimize.rosen(result.x) < 1e-16
    assert set(calls) == {(np.dtype("float64"), False)}
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (-np.inf, None)],
        np.array([[-2, 0.5], [-2, 2]]),
        optimize.Bounds([-np.inf, 0], [0.5, np.inf]),
        optimize.Bounds(-2, 0.5),
        [(-2, 0.5)],
        [(0.25, 0.25), (None, None)],
    ],
)
def test_bounds_agree_with_l_bfgs_b(bounds):
    result = minimize(x0=[0.25, 0.25], bounds=bounds)
    expected = optimize.minimize(
        optimize.rosen, [0.25, 0.25], jac=optimize.rosen_der, bounds=bounds, tol=1e-14
    )
    assert result.success
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e6)])
def test_args_and_the_units_of_f(scale, shift):
    result = minimize(lambda x, a, b: a * optimize.rosen(x) + b, args=(scale, shift))
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-3 if shift else 1e-7)


def test_a_function_that_also_returns_its_gradient():
    result = minimize(lambda x: (optimize.rosen(x), optimize.rosen_der(x)), jac=True)
    np.testing.assert_array_equal(result.x, minimize().x)


def test_callbacks():
    points, values = [], []
    result = minimize(callback=points.append)
    assert len(points) == result.nit
    np.testing.assert_array_equal(points[-1], result.x)

    def stop(intermediate_result):
        values.append(intermediate_result.fun)
        assert intermediate_result.fun == optimize.rosen(intermediate_result.x)
        if len(values) == 3:
            raise StopIteration

    stopped = minimize(callback=stop)
    assert (stopped.success, stopped.status, stopped.nit, stopped.fun) == (False, 99, 3, values[-1])


def test_limits_and_tolerance(capsys):
    spent = minimize(options={"maxfev": 25, "disp": True})
    assert (spent.success, spent.status, spent.nfev) == (False, 1, 25)
    assert "Raise maxfev" in capsys.readouterr().out
    short = minimize(options={"maxiter": 4})
    assert (short.success, short.status, short.nit) == (False, 2, 4)
    assert minimize(tol=1e-3).nfev < minimize().nfev
    assert minimize(options={"seed": 1, "maxfev": 25}).fun != spent.fun


@pytest.mark.slow
def test_zero_tolerance_searches_on_for_the_global_minimum():
    def rastrigin(x):
        return np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x))

    result = minimize(rastrigin, [3.0, 3.0], tol=0, options={"maxfev": 6000})
    assert (result.success, result.nfev) == (True, 6000)
    assert result.fun < 1e-6


def test_failures():
    half = minimize(lambda x: np.nan if x[0] > 0 else np.sum((x + 1) ** 2), [0.0, 0.0])
    np.testing.assert_allclose(half.x, -1, atol=1e-7)
    never = minimize(lambda x: np.nan, options={"maxfev": 50})
    assert not never.success
    assert "finite" in never.message
    with pytest.raises(ZeroDivisionError):
        minimize(lambda x: 1 / 0 if x[0] > 0 else optimize.rosen(x))


def test_a_constant_ends_early():
    result = minimize(lambda x: 1.0)
    assert not result.success
    assert result.nfev < 1000
    assert "values were equal" in result.message


@pytest.mark.parametrize("tol", [None, 1e-3])
@pytest.mark.parametrize("seed", range(3))
def test_flat_ground_around_the_start_is_left(tol, seed):
    options = {"sigma": 0.5, "seed": seed}
    bounds = [(-20, 20)] * 2
    result = minimize(
        lambda x: min(np.sum((x - 10) ** 2), 49), bounds=bounds, tol=tol, options=options
    )
    assert result.success
    np.testing.assert_allclose(result.x, 10, atol=1e-2)


def test_bounds_that_stand_for_none():
    result = minimize(bounds=[(-1e10, 1e10)] * 2)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"constraints": {"type": "less", "fun": np.sum}}, "'eq' or 'ineq'"),
        ({"constraints": [optimize.LinearConstraint([1, 1], 2, 1)]}, "no number lies"),
        ({"bounds": [(0, 1)] * 3}, "3 pairs"),
        ({"bounds": (0, 1)}, r"list of \(low, high\)"),
        ({"bounds": [(-2, 2), (3, 2)]}, r"x0\[1\]"),
        ({"x0": [np.nan, 0]}, "finite"),
        ({"options": {"maxiter": np.nan}}, "maxiter"),
        ({"tol": -1}, "tol"),
        ({"options": {"maxfev": 0}}, "maxfev"),
        ({"x0": [1j, 0]}, "real"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(pytest.fail, **arguments)


def test_a_start_outside_the_bounds_is_clipped():
    with pytest.warns(optimize.OptimizeWarning, match="outside the bounds"):
        result = minimize(x0=[-9.0, 1.0], bounds=[(-5, None), (None, 5)])
    np.testing.assert_array_equal(result.x, minimize(x0=[-5, 1], bounds=[(-5, None), (None, 5)]).x)


@pytest.mark.filterwarnings("error")
def test_pairs_are_never_taken_for_a_slip():
    result = minimize(x0=[0, 1], bounds=[(0, 0), (1, 9)], options={"maxfev": 20})
    assert result.x[0] == 0
    with pytest.raises(ValueError, match="lower must not exceed") as caught:
        minimize(pytest.fail, bounds=[(0, -9), (1, 9)])
    assert "SciPy" not in str(caught.value)


def test_basinhopping_steps_outside_the_bounds():
    local = {"method": scipy_method, "bounds": [(0, 1)] * 2}
    with pytest.warns(optimize.OptimizeWarning, match="outside the bounds"):
        result = optimize.basinhopping(np.sum, [0.5, 0.5], 3, minimizer_kwargs=local, rng=0)
    assert result.fun == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"maxiter": np.inf},
        {"maxfev": np.inf},
        {"maxfev": 1e12, "maxiter": 9999.5},
        {"seed": np.random.default_rng(0)},
        {"seed": np.random.RandomState(0)},
    ],
)
def test_what_nelder_mead_accepts(options):
    result = minimize(lambda x: [optimize.rosen(x)], options=options)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


def test_no_seed_gives_another_run_each_time():
    runs = [minimize(x0=[5, -5], options={"seed": None, "maxfev": 30}) for _ in range(2)]
    assert runs[0].fun != runs[1].fun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("units", "height", "tol"),
    [
        ([1e-7, 1e-7], 1, 1e-6),
        ([1e-7, 1], 1, 1e-6),
        ([1e-11, 1], 1, None),
        ([1e-7, 1e-7], 1e-12, 1e-6),
        ([1, 1], 1e-12, 1e-6),
    ],
)
def test_neither_a_narrow_search_nor_level_values_stop_it_alone(units, height, tol):
    result = minimize(lambda x: height * np.sum((x / units - 3) ** 2), units, None, tol=tol)
    assert result.success
    np.testing.assert_allclose(result.x / units, 3, atol=1e-2)


def test_a_masked_value_is_a_failure():
    result = minimize(lambda x: np.ma.masked if x[0] > 0 else 1 + np.sum((x + 1) ** 2))
    assert result.fun == pytest.approx(1)


def test_an_unknown_option_warns_as_in_scipy():
    with pytest.warns(optimize.OptimizeWarning, match="gtol"):
        minimize(options={"gtol": 1, "maxfev": 5})


@pytest.mark.slow
def test_imports_without_optuna_or_scipy():
    script = """
import sys
sys.modules["optuna"] = None
import liso_jax.interop
assert "scipy.optimize" not in sys.modules
liso_jax.interop.LisoSampler
"""
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert 'pip install ".[optuna]"' in error


@pytest.mark.all_versions
@pytest.mark.slow
@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x, most: most - x.sum(), "args": (1,)},
        [{"type": "eq", "fun": lambda x: x.sum() - 1}],
        optimize.LinearConstraint([1, 2], -np.inf, 1),
        (optimize.NonlinearConstraint(lambda x: x @ x, 0.5, 1),),
    ],
)
def test_constraints_give_the_minimum_that_slsqp_finds(constraints):
    def fun(x, goal):
        return ((x - goal) ** 2).sum()

    options = {"args": (np.array([2, 1]),), "constraints": constraints}
    ours = optimize.minimize(fun, [3, 3], method=scipy_method, **options)
    theirs = optimize.minimize(fun, [3, 3], method="SLSQP", tol=1e-12, **options)
    assert ours.success
    assert ours.maxcv < 1e-8
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-5)


def test_constraints_that_cannot_be_met_are_no_success():
    never = optimize.NonlinearConstraint(lambda x: x @ x, -2, -1)
    options = {"constraints": never, "options": {"maxfev": 500}}
    result = optimize.minimize(optimize.rosen, [3, 3], method=scipy_method, **options)
    assert not result.success
    assert "constraints[0]" in result.message
    assert (result.maxcv, result.fun) == pytest.approx((1, 1), abs=1e-2)
