"""`resume`, `known`, `callback` and Ctrl-C."""

import itertools
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from cases import METHODS, once

import liso_jax as liso
from liso_jax import host

KEY = jax.random.key(0)
FOLLOWER = liso.AdaptiveRandomSearch(0.2, batch_size=5)
AVERAGING = liso.AdaptiveLiso(sigma=0.5, batch_size=20)
GRID = [host.Integer(1, 5), host.Integer(1, 5)]
SPACE = {"rate": host.Real(1e-5, 0.1, log=True), "cell": host.Categorical(["gru", "lstm"]), "n": 5}


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def loss(p):
    return (math.log10(p["rate"]) + 3) ** 2 + (p["cell"] == "gru")


def test_twelve_short_calls_do_about_as_well_as_a_long_one(solve):
    def evaluations(budget, seed):
        result, options = None, {"key": jax.random.key(seed), "budget": budget, "target": 1e-10}
        while result is None or result.status == liso.Status.BUDGET_SPENT:
            result = solve(valley, (-1.2, 1.0), resume=result, **options)
        np.testing.assert_allclose(result.x, 1, atol=1e-4)
        return result.num_evals

    long = np.median([evaluations(10_000, seed) for seed in range(7)])
    assert np.median([evaluations(int(long // 12), seed) for seed in range(7)]) < 1.5 * long


@pytest.mark.parametrize("method", [None, AVERAGING], ids=["default", "averaging"])
def test_the_counts_and_the_best_point_carry_over(solve, method):
    calls, result = [], None

    def fun(x):
        calls.append((tuple(x), math.nan if len(calls) % 7 == 0 else -valley(x)))
        return calls[-1][1]

    for call in range(1, 4):
        result = solve(fun, budget=41, method=method, resume=result, optimize=host.maximize)
        result = pickle.loads(pickle.dumps(result))
        best = np.nanargmax([value for _, value in calls])
        assert (tuple(result.best_x), result.best_fun) == calls[best]
        assert (result.num_evals, result.num_failed) == (41 * call, math.ceil(41 * call / 7))
        assert 41 * (call - 1) < result.history.num_evals[0]
    checks_and_closings = 41, 42, 82, 83, 123
    samples = [x for number, (x, _) in enumerate(calls, 1) if number not in checks_and_closings]
    assert len(set(samples)) == 118


def test_an_average_under_noise_goes_on(solve):
    rng, result = np.random.default_rng(0), None
    for _ in range(12):
        result = solve(lambda x: x @ x + rng.normal(), (3.0, 3.0), stochastic=True, resume=result)
    assert result.x @ result.x < 0.02


def test_no_point_of_a_grid_is_paid_for_again_in_a_later_call():
    calls, result = [], None
    options = {"key": KEY, "budget": 7, "method": liso.RandomSearch(1.0, batch_size=5)}
    options["known"] = [[1, 5], [1, 5]], [2.0, math.nan]
    for _ in range(12):
        own, is_first = [], result is None
        result = host.minimize(lambda p: own.append(p) or sum(p), GRID, resume=result, **options)  # noqa: B023
        calls += own[0 if is_first else 1 :]  # a later call begins by checking the best point
        options["known"] = None
    assert sorted(map(tuple, calls)) == sorted(itertools.product(range(1, 6), repeat=2))[:-1]
    assert (result.num_evals, result.fun, result.status) == (24 + 11, 2, liso.Status.CONVERGED)


@pytest.mark.parametrize(("upper", "expected"), [(0.5, [0.5, -1]), (9, [1, -1])])
def test_resuming_with_other_bounds(solve, bowl, upper, expected):
    fun = bowl()
    result = solve(fun, bounds=(-5, upper), budget=600, resume=solve(bowl()))
    assert max(np.max(fun.calls), *result.best_x) <= upper
    np.testing.assert_allclose(result.x, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"x0": (0.0, 0.0, 0.0)}, "another x0"),
        ({"method": None}, "from AdaptiveLiso in host.minimize, but this call is CovarianceLiso"),
        ({"method": liso.AdaptiveLiso(0.5, batch_size=20, keep_samples=True)}, "does not fit"),
        ({"optimize": host.maximize}, r"is AdaptiveLiso in host\.maximize"),
        ({"optimize": liso.minimize}, "is AdaptiveLiso in minimize"),
        ({"stochastic": True}, "with noise"),
        ({"resume": "run.jsonl"}, "use checkpoint"),
    ],
)
def test_a_result_of_another_kind_is_refused(solve, change, words):
    options = {"method": AVERAGING, "budget": 21}
    with pytest.raises((TypeError, ValueError), match=words):
        solve(lambda x: x[0], **options | {"resume": solve(valley, **options)} | change)


def test_a_result_for_other_ranges_is_refused():
    options = {"key": KEY, "budget": 6, "method": FOLLOWER}
    result = host.minimize(loss, SPACE, **options)
    with pytest.raises(ValueError, match=r"another x0.*pass them as known"):
        host.minimize(pytest.fail, SPACE | {"rate": host.Real(0, 1)}, resume=result, **options)


@pytest.mark.parametrize("word", ["resume", "known"])
def test_with_a_checkpoint(solve, bowl, assert_same, tmp_path, word):
    one, other = (solve(bowl(), budget=budget) for budget in (20, 30))
    if word == "known":
        one, other = ([[[0.5, 0.5]], [value]] for value in (2.5, 2.6))
    options = {"budget": 40, "checkpoint": tmp_path / "run.jsonl"}
    with pytest.raises(KeyboardInterrupt):
        solve(bowl(interrupt_at=17), **options, **{word: one})
    for changed in (other, None):
        with pytest.raises(ValueError, match=f"another problem: {word}"):
            solve(pytest.fail, **options, **{word: changed})
    fun = bowl()
    assert_same(solve(fun, **options, **{word: one}), solve(bowl(), budget=40, **{word: one}))
    assert len(fun.calls) == 1 + 40 - 17


@pytest.mark.parametrize("word", ["resume", "known"])
def test_a_function_that_has_changed(solve, caplog, word):
    class Model:
        y = 1.0

        def loss(self, x):
            return np.sum((x - self.y) ** 2)

    first = solve((model := Model()).loss)
    earlier = {"resume": first, "known": ([first.x], [first.fun])}[word]
    solve(model.loss, budget=310, **{word: earlier})
    assert caplog.text == ""
    model.y = 4.0
    np.testing.assert_allclose(solve(model.loss).x, 4, atol=1e-3)
    np.testing.assert_allclose(solve(model.loss, budget=320, **{word: earlier}).x, 4, atol=1e-3)
    assert "If fun has changed" in caplog.text


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(method, id=name, marks=[] if "covariance" in name else pytest.mark.slow)
        for name, method in METHODS.items()
    ],
)
@pytest.mark.parametrize("budget", [1, 700])
def test_a_known_point_costs_nothing_and_can_be_the_answer(solve, method, budget):
    calls, lucky = [], (-4.0, 3.0)

    def fun(x):
        calls.append(tuple(x))
        return 9.0 if calls[-1] == lucky else -x @ x

    values = np.ma.array([0, 9, 99, math.nan, 99], mask=[0, 0, 1, 0, 0])
    known = [(0, 0), lucky, (1, 1), (2, 2), (6, 0)], values
    result = solve(fun, method=method, budget=budget, known=known, optimize=host.maximize)
    assert (tuple(result.x), result.fun, result.best_fun) == (lucky, 9, 9)
    assert (result.num_evals, len(calls), result.num_failed) == (budget, budget, 0)
    assert not set(calls[1:-1]) & set(known[0])  # the first checks the best of them
    assert np.abs(calls).max() <= 5


@pytest.mark.slow
def test_sixty_known_points_all_but_solve_a_quadratic():
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]

    def fun(x):
        return np.sum(((x - 1) @ turn * np.logspace(0, 1.5, 6)) ** 2, axis=-1)

    def gap(seed):
        points = np.random.default_rng(seed).normal(0, 2, (60, 6))
        options = {"key": jax.random.key(seed), "budget": 28, "known": (points, fun(points))}
        return host.minimize(fun, np.zeros(6), **options).fun  # 28 points only just fix a fit

    assert np.median([gap(seed) for seed in range(9)]) < 1e-6 * fun(np.zeros(6))


def test_known_points_that_reach_the_target_end_the_run(solve, bowl):
    result = solve(bowl(), known=([[1, -1]], [0]), target=0)
    assert (result.num_evals, result.status) == (1, liso.Status.TARGET_REACHED)


@pytest.mark.parametrize("table", [dict, pd.DataFrame])
def test_known_points_of_a_search_space(table, caplog):
    points = {"rate": [1e-3, 1e-3, 1.0, 1e-4], "cell": ["lstm", "rnn", "gru", "gru"]}
    known = table(points), [0, -1, -1, 2]
    result = host.minimize(loss, SPACE, key=KEY, budget=6, method=FOLLOWER, known=known)
    assert result.x == {"rate": pytest.approx(1e-3), "cell": "lstm", "n": 5}
    assert "2 of the 4 known points lie outside" in caplog.text


def test_a_history_is_in_the_form_of_known_points():
    space = [host.Integer(1, 9), host.Categorical([np.zeros(2), np.ones(2), None])]
    options = {"key": KEY, "method": FOLLOWER}
    fun = lambda p: p[0] + (p[1] is not space[1].choices[1])  # noqa: E731
    first = host.minimize(fun, space, budget=40, **options)
    known = first.history.x, first.history.best_fun
    result = host.minimize(once(fun), space, budget=1, known=known, **options)
    assert (result.x[0], result.x[1] is first.x[1], result.fun) == (first.x[0], True, first.fun)


@pytest.mark.parametrize("points", [[np.array([1, 3]), [2, 4]], np.array([[1, 2], [3, 4]])])
def test_known_points_of_a_tree_or_as_rows(points):
    options = {"key": KEY, "budget": 1, "method": FOLLOWER, "known": (points, [3, 7])}
    assert host.minimize(sum, [0.0, 0.0], **options).x == [1, 2]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"known": np.zeros((2, 2))}, "a pair"),
        ({"known": (np.zeros((3, 2)), [1, 2])}, "each of the 2 values"),
        ({"known": (np.zeros((2, 3)), [1, 2])}, r"shape \(2, 2\)"),
        ({"known": ([["a", "b"]], [1])}, "real numbers"),
        ({"known": (np.zeros((1, 2)), 1.0)}, "one real number a point"),
        ({"known": (np.zeros((1, 2)), [1j])}, "one real number a point"),
        ({"known": (np.zeros((2, 2)), np.zeros((2, 2)))}, "one real number a point"),
        ({"callback": True}, "callback"),
    ],
)
def test_bad_arguments(solve, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve(pytest.fail, **options)


def test_a_callback_sees_each_batch_and_changes_nothing(solve, bowl, assert_same):
    fun, seen, options = bowl(), [], {"method": FOLLOWER, "budget": 43}
    result = solve(fun, callback=lambda so_far: seen.append(so_far) or 17, **options)
    assert_same(result, solve(bowl(), **options))
    assert [so_far.num_evals for so_far in seen] == [*range(5, 41, 5), 42]
    for so_far in seen:
        assert so_far.fun == bowl()(so_far.x) == min(map(bowl(), fun.calls[: so_far.num_evals]))
        assert so_far.history.x.shape == (64, 2)


def test_under_noise_a_callback_sees_the_estimate(solve):
    seen = []
    result = solve(valley, stochastic=True, budget=50, callback=seen.append)
    assert np.isnan(seen[-1].fun)
    np.testing.assert_array_equal(seen[-1].x, result.x)


def test_a_callback_stops_the_run_and_a_checkpoint_goes_on(solve, bowl, assert_same, tmp_path):
    options = {"method": FOLLOWER, "budget": 60, "checkpoint": tmp_path / "run.jsonl"}
    options["callback"] = lambda so_far: so_far.num_evals >= 18
    with pytest.raises(KeyboardInterrupt):
        solve(bowl(interrupt_at=19), **options)
    result = solve(bowl(), **options)
    assert (result.num_evals, result.status, result.success) == (21, liso.Status.STOPPED, True)
    assert_same(solve(once(bowl()), **options), result)
    unbroken = solve(bowl(), method=FOLLOWER, budget=60)
    assert_same(solve(bowl(), **options | {"callback": None}), unbroken)


def test_a_callback_stops_a_busy_pool_once_and_for_all(solve, bowl):
    fun, replies = bowl(), iter([False, False, True])
    with ThreadPoolExecutor(8) as pool:
        result = solve(fun, executor=pool, max_in_flight=20, callback=lambda _: next(replies))
    assert (result.status, result.num_evals) == (liso.Status.STOPPED, len(fun.calls))
    assert result.best_fun == min(map(bowl(), fun.calls))
    assert len(fun.calls) < 100


@pytest.mark.parametrize("done", [0, 33])
def test_ctrl_c_hands_over_the_work_so_far(solve, bowl, done):
    fun = bowl(interrupt_at=done)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(fun)
    so_far = caught.value.result
    assert (so_far.num_evals, so_far.success) == (done, done > 0)
    assert so_far.fun == min(map(bowl(), fun.calls), default=math.inf)
    result = solve(bowl(), resume=so_far)
    assert result.num_evals == done + 300
    np.testing.assert_allclose(result.x, [1, -1], atol=1e-3)
