"""`log_scale` on the host."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import liso_jax as liso
from liso_jax import host

KEY = jax.random.key(0)
OPTIONS = {"key": KEY, "bounds": (1e-9, 3e4), "log_scale": True}
X0 = np.array([0.1, 7.0])


class Gap:
    """Least at (1e-6, 1e5), which is beyond the upper bound."""

    def __init__(self):
        self.calls = []

    def __call__(self, x):
        self.calls.append(x.copy())
        return np.sum(np.log(x / [1e-6, 1e5]) ** 2)


def test_the_function_the_result_and_the_table_have_natural_units(tmp_path):
    seen, path = [], tmp_path / "run.jsonl"
    fun = Gap()
    result = host.minimize(fun, X0, budget=500, checkpoint=path, callback=seen.append, **OPTIONS)
    assert (result.x[0], result.x[1]) == (pytest.approx(1e-6, rel=1e-5), 3e4)
    np.testing.assert_allclose([seen[-1].x, result.history.x[-1]], [result.x] * 2, rtol=1e-4)
    table = host.read_evaluations(path)
    np.testing.assert_array_equal(np.c_[table["x[0]"], table["x[1]"]], fun.calls)
    assert 1e-9 <= np.min(fun.calls) < np.max(fun.calls) <= 3e4
    again = host.minimize(fun := Gap(), X0, budget=500, checkpoint=path, **OPTIONS)
    assert (len(fun.calls), again.x.tolist()) == (1, result.x.tolist())


def test_the_start_comes_back_exactly():
    assert host.minimize(Gap(), X0, budget=1, **OPTIONS).x.tolist() == X0.tolist()


@pytest.mark.parametrize("draws_differ", [False, True])
def test_a_stored_checkpoint_goes_on(tmp_path, draws_differ, other_draws):
    """It holds 20 evaluations."""
    if draws_differ:
        other_draws()
    path = shutil.copy(Path(__file__).parent / "data" / "log_scale_v1.jsonl", tmp_path)
    table = host.read_evaluations(path)
    points = np.c_[table["x[0]"], table["x[1]"]]
    np.testing.assert_allclose(table["value"], list(map(Gap(), points)))
    result = host.minimize(fun := Gap(), X0, budget=500, checkpoint=path, **OPTIONS)
    assert len(fun.calls) == 1 + 481  # the stored closing evaluation is no sample
    np.testing.assert_allclose(result.x, [1e-6, 3e4], rtol=1e-4)


@pytest.mark.parametrize("other", [None, [True, False]])
def test_another_log_scale_takes_neither_a_checkpoint_nor_a_result(tmp_path, other):
    first = host.minimize(Gap(), X0, budget=20, checkpoint=tmp_path / "run", **OPTIONS)
    for earlier in {"resume": first}, {"checkpoint": tmp_path / "run"}:
        with pytest.raises(ValueError, match="log_scale"):
            host.minimize(Gap(), X0, budget=40, **OPTIONS | earlier | {"log_scale": other})


def test_known_points_and_resume(caplog):
    points = np.array([[1e-6, 3e4], [1e-6, np.nextafter(3e4, 1e5)], [-1, 1]])
    known = points, [Gap()(points[0]), 0.0, 0.0]
    first = host.minimize(Gap(), X0, budget=20, known=known, **OPTIONS)
    assert "2 of the 3 known points" in caplog.text
    np.testing.assert_allclose(first.x, points[0], rtol=1e-14)
    result = host.minimize(Gap(), X0, budget=20, resume=first, **OPTIONS)
    np.testing.assert_allclose(result.x, points[0], rtol=1e-14)


def test_a_search_space_has_its_own_logarithms():
    with pytest.raises(ValueError, match=r"log=True\): leave log_scale out"):
        host.minimize(abs, host.Real(1, 2), key=KEY, budget=9, log_scale=True)


@pytest.mark.slow
def test_no_whole_point_is_paid_for_twice_and_a_constraint_sees_it(caplog):
    calls = []

    def gain(x):
        calls.append(tuple(x))
        return -np.sum(np.log(x / [3, 700]) ** 2)

    options = {"key": KEY, "bounds": (0.5, 5000), "integrality": True, "log_scale": True}
    known = np.array([[3, 600], [3.5, 700]]), [-(np.log(6 / 7) ** 2), 0.0]
    limit = liso.Constraint(lambda x: x[1], upper=650)
    result = host.maximize(
        gain, np.array([50, 50]), budget=600, known=known, constraints=limit, **options
    )
    assert "1 of the 2 known points" in caplog.text
    assert (result.x.tolist(), result.x.dtype) == ([3, 650], np.int64)
    assert len(set(calls)) == len(calls)
    assert np.min(calls) >= 1
