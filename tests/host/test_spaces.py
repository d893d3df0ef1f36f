import collections
import math

import jax
import numpy as np
import pytest
from cases import once
from hypothesis import given
from hypothesis import strategies as st

import liso_jax as liso
from liso_jax import host
from liso_jax.host import Categorical, Integer, Real

KEY = jax.random.key(0)
UNIFORM = liso.Liso(proposal=liso.Uniform(), alpha=0.0)


def test_mixed_space():
    space = {
        "rate": Real(1e-5, 1e-1, log=True),
        "net": {"depth": Integer(1, 10), "activation": Categorical([abs, math.tanh, None])},
        "dropout": Real(0, 0.5),
        "data": "mnist",
    }

    def loss(p):
        assert type(p["net"]["depth"]) is int
        assert 1 <= p["net"]["depth"] <= 10
        assert 1e-5 <= p["rate"] <= 1e-1
        assert p["data"] == "mnist"
        wrong = p["net"]["activation"] is not math.tanh
        return (
            (math.log10(p["rate"]) + 4) ** 2 + (p["net"]["depth"] - 3.4) ** 2 + p["dropout"] + wrong
        )

    result = host.minimize(loss, space, key=KEY, budget=1500)
    assert result.num_failed == 0
    assert result.x["net"] == {"depth": 3, "activation": math.tanh}
    assert result.x["rate"] == pytest.approx(1e-4, rel=0.01)
    assert result.x["dropout"] < 1e-3
    assert result.fun == loss(result.x)
    assert result.history.x["net"]["activation"][-1] is math.tanh
    assert result.history.x["net"]["depth"].dtype.kind == "i"


def test_a_log_range_is_averaged_in_log_space_and_integers_are_equally_likely():
    depths = collections.Counter()

    def flat(p):
        depths[p[1]] += 1
        return 0.0

    space = (Real(1e-5, 1e-1, log=True), Integer(1, 5))
    result = host.minimize(flat, space, key=KEY, budget=5000, method=UNIFORM)
    assert result.x == (pytest.approx(1e-3, rel=0.15), 3)
    assert sorted(depths) == [1, 2, 3, 4, 5]
    np.testing.assert_allclose(list(depths.values()), 1000, rtol=0.1)


def test_two_choices_and_ranges_of_one_value():
    space = [Categorical([(8, 8), (16,)]), Categorical(["only"])]
    result = host.maximize(lambda p: len(p[0]), space, key=KEY, budget=30)
    assert result.x == [(8, 8), "only"]
    pinned = host.minimize(sum, [Real(0.1, 0.1, log=True), Integer(7, 7)], key=KEY, budget=30)
    assert pinned.x == [0.1, 7]


GRID = [Integer(1, 5), Integer(1, 5)]


@pytest.mark.parametrize("budget", [8, 100])
def test_no_point_of_a_grid_is_paid_for_twice(tmp_path, assert_same, budget):
    calls, options = [], {"key": KEY, "budget": budget, "checkpoint": tmp_path / "run.jsonl"}

    def loss(p):
        calls.append(tuple(p))
        return (p[0] - 4) ** 2 + (p[1] - 1.2) ** 2

    result = host.minimize(loss, GRID, **options)
    assert len(set(calls)) == len(calls) == result.num_evals <= budget
    assert result.fun == min(map(loss, calls[:])) == loss(result.x)
    assert_same(host.minimize(once(loss), GRID, **options), result)
    if budget > 25:
        assert (result.x, result.status) == ([4, 1], liso.Status.CONVERGED)


def test_repeats_leave_the_budget_for_new_points_but_are_evaluated_under_noise():
    options = {"key": KEY, "budget": 26, "method": liso.RandomSearch(1.0, batch_size=5)}
    for stochastic in (False, True):
        calls = []
        host.minimize(
            lambda p, calls: calls.append(tuple(p)) or 0,
            GRID,
            args=(calls,),
            stochastic=stochastic,
            **options,
        )
        assert len(calls) == 25 + stochastic
        assert (len(set(calls)) == 25) != stochastic


@given(st.floats(1e-300, 1e300), st.floats(1e-300, 1e300), st.floats(0, 1), st.booleans())
def test_rounding_never_leaves_the_range(one, other, share, log):
    low, high = sorted([one, other])
    real = Real(low, high, log=log)
    assert low <= real._decode([share]) <= high
    assert (real._decode([0.0]), real._decode([1.0])) == (low, high)


@given(st.integers(1, 10**9), st.integers(0, 1000), st.booleans())
def test_every_integer_can_be_reached(low, offset, log):
    integer = Integer(low, low + 1000, log=log)
    assert integer._decode(integer._encode(low + offset)) == low + offset
    assert (integer._decode([0.0]), integer._decode([1.0])) == (low, low + 1000)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Real(1, 0), "must not exceed"),
        (lambda: Real(0, 1, log=True), "must be positive"),
        (lambda: Real(0, math.inf), "finite"),
        (lambda: Real("0", 1), "number"),
        (lambda: Integer(0.5, 3), "whole number"),
        (lambda: Integer(0, 3, log=True), "must be positive"),
        (lambda: Categorical([]), "empty"),
        (lambda: Categorical("relu"), "list"),
        (lambda: Categorical({"a", "b"}), "list"),
        (lambda: host.minimize(abs, Real(0, 1), key=KEY, budget=9, bounds=(0, 1)), "own ranges"),
        (
            lambda: host.minimize(sum, [Real(0, 1)], key=KEY, budget=9, method=liso.Liso([0.1])),
            "one number",
        ),
    ],
)
def test_bad_spaces(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
