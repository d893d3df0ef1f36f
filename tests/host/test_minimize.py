import logging
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen

import liso_jax as liso
from liso_jax import host
from liso_jax._api.arguments import default_method

KEY = jax.random.key(0)
OPTIMUM = np.array([1.0, -1.0])
AVERAGING = liso.AdaptiveLiso(sigma=0.5, batch_size=20)


def sphere(x, centre=OPTIMUM):
    return np.sum((x - centre) ** 2)


def test_reaches_float64_accuracy_and_leaves_jax_in_32_bits(solve):
    seen = set()

    def fun(x):
        seen.add((type(x), x.dtype, jax.config.jax_enable_x64))
        return sphere(x, OPTIMUM * math.pi)

    result = solve(fun, budget=600)
    assert seen == {(np.ndarray, np.dtype("float64"), False)}
    assert not jax.config.jax_enable_x64
    assert isinstance(result, liso.Result)
    assert result.success
    np.testing.assert_allclose(result.x, OPTIMUM * math.pi, rtol=0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [default_method(None), liso.AdaptiveLiso(batch_size=6, alpha=liso.paper_schedule(1.0, 2))],
    ids=["default", "schedule"],
)
def test_is_the_public_ask_and_tell_loop(solve, method):
    with jax.enable_x64(True):
        state = method.init(np.zeros(2), budget=24, bounds=(-5, 5))
        told = 0
        for step in range(4):
            batch, state = method.ask(jax.random.fold_in(KEY, step), state)
            state, info = method.tell(state, batch, np.array([*map(sphere, np.asarray(batch.x))]))
            told += len(batch.x)
        expected = np.asarray(method.estimate(state))
    result = solve(sphere, method=method, budget=told + 1)
    np.testing.assert_allclose(result.x, expected, rtol=1e-7)
    assert result.history.best_fun[-1] == pytest.approx(float(info.best_fun), rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("budget", [1, 2, 5, 7, 50])
def test_budget_is_used_to_its_end(solve, bowl, budget):
    fun = bowl()
    result = solve(fun, budget=budget)
    assert len(fun.calls) == result.num_evals == budget
    assert result.best_fun == min(sphere(np.array(x)) for x in fun.calls)
    assert result.fun == sphere(result.x)


def test_history_follows_the_calls(solve, bowl):
    fun = bowl()
    history = solve(fun).history
    best_so_far = np.minimum.accumulate([sphere(np.array(x)) for x in fun.calls])
    np.testing.assert_array_equal(history.best_fun, best_so_far[history.num_evals - 1])
    assert history.num_evals[-1] == 299
    assert history.x.shape == (64, 2)


def test_a_new_budget_start_or_function_compiles_nothing(solve, caplog):
    solve(sphere)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        solve(lambda x: x[0], x0=(1.0, 2.0), budget=77, bounds=(-3, 9), key=jax.random.key(4))
    assert caplog.text == ""


def test_maximize_reports_the_function_s_own_sign(solve):
    result = solve(lambda x: 5 - sphere(x, 2), optimize=host.maximize)
    np.testing.assert_allclose(result.x, 2, atol=1e-4)
    np.testing.assert_allclose([result.fun, result.best_fun, result.history.best_fun[-1]], 5)


def test_target_stops_the_run(solve):
    result = solve(lambda x: 5 - sphere(x), optimize=host.maximize, target=4.99)
    assert result.status == liso.Status.TARGET_REACHED
    assert result.fun == 5 - sphere(result.x) >= 4.99
    assert result.num_evals < 150


def test_noisy_answer_beats_the_luckiest_point(solve):
    rng = np.random.default_rng(0)
    result = solve(lambda x: sphere(x) + rng.normal(), stochastic=True, budget=3000)
    assert sphere(result.x) < min(0.02, sphere(result.best_x))


@pytest.mark.parametrize("masked", [np.ma.masked, np.ma.array([0.0], mask=True), [np.ma.masked]])
def test_a_masked_value_is_a_failure(solve, assert_same, masked):
    result = solve(lambda x: masked if x[0] > 0 else sphere(x))
    assert_same(result, solve(lambda x: math.nan if x[0] > 0 else sphere(x)))


def test_keys(solve, assert_same):
    assert_same(solve(sphere, budget=9), solve(sphere, budget=9, key=jax.random.PRNGKey(0)))
    # From a corner, so that the best point is a drawn one and not the start.
    corner = (5.0, 5.0)
    answers = {
        tuple(solve(sphere, corner, budget=6, key=jax.random.key(i)).best_x) for i in range(8)
    }
    assert len(answers) == 8


def test_args_are_passed_and_the_function_may_change_its_point(solve, assert_same):
    def destructive(x, centre):
        x -= centre
        return np.sum(x**2)

    assert_same(solve(destructive, args=(OPTIMUM,)), solve(sphere))


@pytest.mark.parametrize("failure", [math.nan, math.inf, 1e38])
def test_failed_values_weigh_nothing(solve, failure):
    values = []

    def fun(x):
        values.append(failure if x[0] > 0 else sphere(x, -1))
        return values[-1]

    result = solve(fun, budget=600)
    np.testing.assert_allclose(result.x, -1, atol=1e-3)
    assert result.num_failed == np.sum(~np.isfinite(values))
    assert any(value is failure for value in values)


def test_exceptions_count_as_failed_and_the_first_is_shown(solve, assert_same, caplog):
    def fun(x):
        return sphere(x, -1) if x[0] <= 0 else 1 / 0

    result = solve(fun)
    assert result.num_failed > 1
    assert caplog.text.count("Traceback") == 1
    assert "ZeroDivisionError" in caplog.text
    assert_same(result, solve(lambda x: sphere(x, -1) if x[0] <= 0 else math.nan))


@pytest.mark.parametrize("budget", [1, 3, 300])
def test_a_first_batch_that_all_raises_raises_its_first_error(solve, budget):
    errors = []

    def fun(x):
        errors.append(KeyError("typo"))
        raise errors[-1]

    with pytest.raises(KeyError) as caught:
        solve(fun, budget=budget)
    assert caught.value is errors[0]
    assert len(errors) < 20


def test_nothing_finite_and_unbounded_are_statuses(solve):
    never = solve(lambda x: math.nan, budget=40)
    assert (never.success, never.status, never.num_failed) == (
        False,
        liso.Status.NOTHING_FINITE,
        40,
    )
    unbounded = solve(lambda x: -math.inf if x[0] > 0.5 else sphere(x))
    assert unbounded.status == liso.Status.UNBOUNDED
    assert unbounded.best_x[0] > 0.5
    assert np.isfinite(unbounded.x).all()


def test_a_first_batch_of_nan_is_a_normal_run(solve):
    calls = iter(range(1000))
    result = solve(lambda x: math.nan if next(calls) < 10 else sphere(x))
    assert (result.success, result.num_failed) == (True, 10)
    np.testing.assert_allclose(result.x, OPTIMUM, atol=1e-3)


@pytest.mark.parametrize("change", [lambda f: 1e-8 * f, lambda f: 1e8 * f, lambda f: f + 1e6])
@pytest.mark.parametrize("method", [None, AVERAGING], ids=["default", "averaging"])
def test_units_of_f_do_not_matter(solve, change, method):
    changed = solve(lambda x: change(sphere(x)), method=method)
    np.testing.assert_allclose(changed.x, solve(sphere, method=method).x, atol=1e-4)


@pytest.mark.parametrize("fun", [lambda x: 3, lambda x: math.floor(x[0])], ids=["flat", "stairs"])
def test_no_signal(solve, fun):
    result = solve(fun)
    assert result.status == (liso.Status.ALL_EQUAL if fun([0]) else liso.Status.BUDGET_SPENT)
    assert (np.abs(result.x) <= 5).all()


@pytest.mark.parametrize(
    ("lower", "upper"),
    [([0.9, 1], [1, 240]), ([1, 1], [1, 9]), ([0.95, -np.inf], [np.inf, 4])],
    ids=["unequal", "pinned", "one-sided"],
)
def test_the_function_never_sees_a_point_outside(solve, bowl, lower, upper):
    fun = bowl()
    result = solve(fun, x0=(1.0, 2.0), bounds=(lower, upper), budget=600)
    assert ((lower <= np.array(fun.calls)) & (np.array(fun.calls) <= upper)).all()
    np.testing.assert_allclose(result.x, np.clip(OPTIMUM, lower, upper), atol=1e-3)


def test_scipy_s_pairs_are_pointed_out(solve):
    with pytest.raises(ValueError, match=r"two ways.*SciPy's"):
        solve(sphere, (0.0, 1.0), bounds=[(0, 1), (0, 10)], budget=2)
    with pytest.raises(ValueError, match=r"SciPy's.*\[0, 0\].*\[1, 10\]"):
        solve(pytest.fail, (0.5, 0.5), bounds=[(0, 1), (0, 10)])


def test_bounds_that_stand_for_none(solve):
    result = solve(rosen, (-1.2, 1.0), bounds=(-1e10, 1e10), budget=3000)
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


@pytest.mark.slow
def test_a_tolerance_does_not_stop_it_on_flat_ground(solve):
    method = liso.CovarianceLiso(sigma=0.05, xtol=1e-6, ftol=1e-12)
    result = solve(lambda x: min(sphere(x, 3), 4), method=method, budget=3000)
    assert result.status == liso.Status.CONVERGED
    np.testing.assert_allclose(result.x, 3, atol=1e-4)


def test_optimum_on_a_bound(solve):
    assert solve(np.sum, x0=(0.5, 0.5), bounds=(0, 1), budget=600).fun < 1e-9


def test_two_equal_minima(solve):
    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + x[1] ** 2

    assert abs(solve(wells, bounds=(-2, 2)).x[0]) == pytest.approx(1, abs=1e-3)
    averaged = solve(wells, bounds=(-2, 2), budget=3000, method=liso.Liso(alpha=5.0))
    assert averaged.status == liso.Status.BETWEEN_BASINS


@pytest.mark.parametrize(
    ("x0", "like"),
    [
        (0.0, np.float64(0)),
        (np.zeros(1), np.zeros(1)),
        ([0, 0], [np.float64(0)] * 2),
        (
            {"w": jnp.zeros((1, 2)), "b": None, "c": 0.0},
            {"w": np.zeros((1, 2), np.float32), "b": None, "c": np.float64(0)},
        ),
    ],
    ids=["float", "(1,)", "ints", "dict"],
)
def test_structure_shapes_and_dtypes_come_back(x0, like):
    def kinds(tree):
        return jax.tree.map(lambda leaf: (type(leaf), leaf.shape, leaf.dtype), tree)

    def fun(x):
        assert kinds(x) == kinds(like)
        return sum(np.sum((leaf - 1) ** 2) for leaf in jax.tree.leaves(x))

    result = host.minimize(fun, x0, key=KEY, budget=300, method=liso.AdaptiveRandomSearch(0.3, 10))
    assert kinds(result.x) == kinds(result.best_x) == kinds(like)
    assert result.num_failed == 0
    assert result.fun < 0.05


@pytest.mark.slow
def test_float32_far_from_the_origin():
    x0, method = np.full(2, 1e4 + 0.2, np.float32), liso.AdaptiveLiso(sigma=0.1, batch_size=20)
    result = host.minimize(lambda x: sphere(x, 1e4), x0, key=KEY, budget=3000, method=method)
    assert result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, 1e4, rtol=0, atol=5e-3)


def test_values_finer_than_the_points_dtype():
    x0, method = np.zeros(2, np.float32), liso.AdaptiveLiso(sigma=0.5, batch_size=20)
    result = host.minimize(lambda x: 1e9 + sphere(x), x0, key=KEY, budget=3000, method=method)
    np.testing.assert_allclose(result.x, OPTIMUM, atol=0.05)


@pytest.mark.slow
def test_fifty_thousand_coordinates():
    x0 = np.ones(50_000)
    result = host.minimize(np.sum, x0, key=KEY, budget=65)
    assert result.best_fun < x0.sum()
    with pytest.raises(ValueError, match="GB"):
        host.minimize(np.sum, x0, key=KEY, budget=65, method=liso.Liso(batch_size=10**8))


@pytest.mark.parametrize("wrap", [np.atleast_1d, np.float32, jnp.asarray, round])
def test_any_one_number_is_a_value(solve, wrap):
    result = solve(lambda x: wrap(sphere(x)), budget=20)
    assert result.fun == np.asarray(wrap(sphere(result.x))).item()


@pytest.mark.parametrize(
    ("value", "message"),
    [(np.zeros(2), "shape"), (None, "returned None"), ("1", "one real"), (np.complex64(1), "real")],
)
def test_anything_else_is_an_error(solve, value, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(lambda x: value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, -1)}, r"x0\[0\]"),
        ({"bounds": (None, [1, -1])}, r"x0\[1\] = 0 is outside"),
        ({"bounds": ([0, 0, 0], 1)}, "does not match"),
        ({"budget": 0}, "budget"),
        ({"key": 0}, "key"),
        ({"method": "cma"}, "method"),
        ({"args": 3}, "args"),
        ({"executor": 4}, "Executor"),
        ({"max_in_flight": 4}, "needs an executor"),
        ({"max_in_flight": 0}, "max_in_flight"),
        ({"checkpoint": True}, "path"),
        ({"target": "low"}, "target"),
        ({"target": 0, "stochastic": True}, "lucky"),
    ],
)
def test_bad_arguments_are_refused_before_any_call(solve, bowl, options, message):
    fun = bowl()
    with pytest.raises((TypeError, ValueError), match=message):
        solve(fun, **options)
    assert not fun.calls


def test_tracing_points_to_the_compiled_driver(solve):
    with pytest.raises(TypeError, match=r"liso_jax\.minimize"):
        jax.jit(lambda key: solve(sphere, key=key))(KEY)


def test_progress_bar(solve, capsys):
    solve(sphere, budget=40)
    assert capsys.readouterr().err == ""
    result = solve(lambda x: sphere(x) if x[0] > 0 else math.nan, budget=40, progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert "40/40" in last
    assert f"best={result.best_fun:.6g}, failed={result.num_failed}" in last
