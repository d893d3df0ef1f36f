import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import pytest
from cases import once

import liso_jax as liso


def failing(fun, is_down):
    calls = itertools.count(1)

    def call(x):
        call.count = number = next(calls)
        if is_down(number):
            raise ConnectionError("the licence server is down")
        return fun(x)

    return call


@pytest.mark.parametrize("method", [None, liso.AdaptiveLiso(sigma=0.5, batch_size=20)])
def test_an_outage_stops_the_run_and_costs_no_budget(solve, bowl, assert_same, tmp_path, method):
    options = {"checkpoint": tmp_path / "run.jsonl", "method": method}
    for sound in (
        20,
        0,
        1 + 7,
    ):  # it is still down at the second call, and again in the third
        fun = failing(bowl(), lambda call, sound=sound: call > sound)
        with pytest.raises(ConnectionError, match="mend the cause"):
            solve(fun, **options)
        assert fun.count < 60
    mended, expected = bowl(), solve(bowl(), method=method)
    assert_same(solve(mended, **options), expected)
    assert len(mended.calls) == 1 + 300 - 27
    assert_same(solve(once(bowl()), **options), expected)


def test_an_outage_in_a_busy_pool(solve, bowl, assert_same, tmp_path):
    with ThreadPoolExecutor(4) as pool:
        options = {"checkpoint": tmp_path / "run.jsonl", "executor": pool, "max_in_flight": 4}
        fun = failing(bowl(), lambda call: call > 20)
        with pytest.raises(ConnectionError):
            solve(fun, **options)
        assert fun.count < 100
        result = solve(bowl(), **options)
        assert_same(solve(once(bowl()), **options), result)
    assert result.num_evals == 300
    assert result.num_failed < 4  # a call that was overtaken by a later, sound one


def test_an_outage_too_late_to_detect_is_mended_too(solve, bowl, assert_same, tmp_path):
    options = {"checkpoint": tmp_path / "run.jsonl", "budget": 30}
    assert not solve(failing(bowl(), lambda call: call > 25), **options).success
    assert_same(solve(bowl(), **options), solve(bowl(), budget=30))


def test_a_function_that_raises_nearly_everywhere_is_no_outage(solve, assert_same, tmp_path):
    calls = []

    def fun(x):
        calls.append(tuple(x))
        return math.sqrt(0.1 - x @ x) if calls[-1] not in calls[:5] else 1.0

    options = {"checkpoint": tmp_path / "run.jsonl", "method": liso.RandomSearch(batch_size=5)}
    result = solve(fun, **options)
    assert result.success
    assert result.num_evals == len(calls) == 300
    assert 1 < len(calls) - len(set(calls)) < 10  # the probes, and the closing evaluation
    assert_same(solve(once(fun), **options), result)
