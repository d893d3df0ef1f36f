"""Constraints and whole numbers on the host, alone and with its other features."""

import math
import multiprocessing
import shutil
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import liso_jax as liso
from liso_jax import host

DISC = liso.Constraint(np.linalg.norm, upper=0.5**0.5)  # the bowl's least value in it is 0.5
KEY = jax.random.key(0)


def test_the_answer_is_feasible_whatever_the_executor(solve, bowl, assert_same):
    fun = bowl()
    result = solve(fun, (4.0, 4.0), constraints=DISC)
    assert (result.success, result.violation, len(fun.calls)) == (True, 0, 300)
    np.testing.assert_allclose(result.x, [0.5, -0.5], atol=1e-3)
    with ThreadPoolExecutor(3) as pool:
        assert_same(solve(bowl(), (4.0, 4.0), constraints=DISC, executor=pool), result)
        busy = solve(bowl(), constraints=DISC, executor=pool, max_in_flight=3, budget=1000)
    assert busy.fun == pytest.approx(0.5, abs=1e-4)


def test_fun_may_raise_outside_but_not_everywhere(solve):
    def fun(x):
        return (x[0] - 1) ** 2 + (x[1] + 1) ** 2 + 0 * math.sqrt(0.5 - x @ x)

    result = solve(fun, (4.0, 4.0), constraints=DISC, budget=800)
    assert result.fun == pytest.approx(0.5, abs=1e-3)
    with pytest.raises(KeyError):
        solve(lambda x: {}["typo"], (4.0, 4.0), constraints=DISC)


@pytest.mark.slow
def test_levels_come_back_from_a_process_with_its_error():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        options = {"key": KEY, "budget": 400, "executor": pool}
        right = liso.Constraint(np.negative)
        result = host.minimize(math.sqrt, -3.0, constraints=right, **options)
    assert 0 <= result.x < 1e-4


def test_an_impossible_constraint_is_named(solve, bowl):
    result = solve(bowl(), (4.0, 4.0), constraints=liso.Constraint(np.linalg.norm, upper=-1))
    assert (result.success, result.status) == (False, liso.Status.INFEASIBLE)
    assert result.violation == pytest.approx(1, abs=1e-3)
    assert "constraints[0] (norm)" in result.message


@pytest.mark.slow
def test_known_points_resuming_and_a_checkpoint(solve, bowl, assert_same, tmp_path):
    known = [[1.0, -1.0], [0.25, -0.25]], [0.0, 1.125]
    first = solve(bowl(), constraints=DISC, known=known, budget=1)
    assert first.x.tolist() == [0.25, -0.25]
    options = {"constraints": DISC, "resume": first, "checkpoint": tmp_path / "run"}
    with pytest.raises(KeyboardInterrupt):
        solve(bowl(interrupt_at=100), **options)
    result = solve(rest := bowl(), **options)
    assert len(rest.calls) == 1 + 200
    assert_same(result, solve(bowl(), constraints=DISC, resume=first))
    assert result.fun == pytest.approx(0.5, abs=1e-5)
    with pytest.raises(ValueError, match="constraints"):
        solve(bowl(), **options | {"constraints": liso.Constraint(np.linalg.norm, upper=1)})
    with pytest.raises(ValueError, match="with constraints"):
        solve(bowl(), resume=first)


@pytest.mark.parametrize("draws_differ", [False, True])
def test_version_1_file_with_levels(solve, bowl, tmp_path, other_draws, draws_differ):
    """It holds 60 evaluations."""
    if draws_differ:
        other_draws()
    path = shutil.copy(Path(__file__).parent / "data" / "constrained_v1.jsonl", tmp_path)
    result = solve(fun := bowl(), constraints=DISC, checkpoint=path, budget=400)
    assert (len(fun.calls), result.violation) == (1 + 340, 0)
    assert result.fun == pytest.approx(0.5, abs=1e-4)


@pytest.mark.slow
def test_no_whole_point_is_paid_for_twice(bowl):
    fun = bowl()
    options = {"key": KEY, "budget": 300, "bounds": (-2.5, 2), "integrality": True}
    result = host.minimize(fun, np.zeros(2, np.int16), **options)
    assert (result.x.tolist(), result.x.dtype) == ([1, -1], np.int16)
    assert len(set(fun.calls)) == len(fun.calls) <= 25


@pytest.mark.slow
def test_a_search_space_under_a_constraint():
    costs = {"a": 3.0, "b": 1.0, "c": 0.0, "d": 2.0}
    space = {
        "width": host.Integer(1, 1000, log=True),
        "depth": host.Integer(1, 20),
        "kind": host.Categorical(list(costs)),
        "rate": host.Real(0, 1),
    }

    def loss(p):
        return 100 / p["width"] + 10 / p["depth"] + costs[p["kind"]] + (p["rate"] - 0.3) ** 2

    size = liso.Constraint(lambda p: p["width"] * p["depth"], upper=250)
    result = host.minimize(loss, space, key=KEY, budget=3000, constraints=size)
    assert result.fun == pytest.approx(
        min(100 / (250 // d) + 10 / d for d in range(1, 21)), abs=1e-4
    )


def test_undeclared_noise_is_reported(solve, bowl):
    rng, fun = np.random.default_rng(0), bowl()
    assert "stochastic=True" in solve(lambda x: fun(x) + rng.normal()).message
    assert "stochastic" not in solve(fun).message
