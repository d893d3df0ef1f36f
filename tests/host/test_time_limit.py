"""`max_seconds` on the host, on a clock that the function moves."""

import itertools
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import psutil
import pytest

from liso_jax import Status, host


@pytest.fixture
def slow(bowl, set_clock):
    """Each call takes a second."""
    set_clock(lambda: len(fun.calls))
    return (fun := bowl())


def test_it_ends_with_the_best_so_far_and_can_be_resumed(solve, bowl, slow):
    result = solve(slow, budget=10**9, max_seconds=20)
    assert (result.status, result.success, result.num_evals) == (Status.OUT_OF_TIME, True, 20)
    assert tuple(result.x) == min(slow.calls, key=bowl())
    assert result.fun == bowl()(result.x)
    assert solve(slow, resume=result, max_seconds=7).num_evals == len(slow.calls) == 27


def test_calls_on_a_checkpoint_add_up_to_an_unbroken_run(solve, bowl, slow, tmp_path, assert_same):
    options = {"budget": 50, "max_seconds": 20, "checkpoint": tmp_path / "run.jsonl"}
    results = [solve(slow, **options) for _ in range(3)]
    assert [each.num_evals for each in results] == [20, 40, 50]
    assert_same(results[-1], solve(bowl(), budget=50))


def test_under_noise_the_answer_is_still_evaluated(solve, slow):
    result = solve(slow, stochastic=True, max_seconds=20)
    assert (result.status, result.num_evals) == (Status.OUT_OF_TIME, 21)
    assert tuple(result.x) == slow.calls[-1]


def test_free_repeats_on_a_grid_take_time_too(set_clock):
    set_clock(itertools.count().__next__)
    space = [host.Integer(0, 10**6)] * 2
    result = host.minimize(sum, space, key=jax.random.key(0), budget=10**9, max_seconds=2000)
    assert (result.status, result.x) == (Status.OUT_OF_TIME, [0, 0])


def test_a_hang_in_an_executor_does_not_hold_the_limit(solve, slow):
    release = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        try:
            fun = lambda x: slow(x) if len(slow.calls) < 8 else release.wait(600 + 0 * slow(x))  # noqa: E731
            result = solve(fun, executor=pool, max_seconds=9)
        finally:
            release.set()
    assert (result.status, result.num_evals, result.num_failed) == (Status.OUT_OF_TIME, 8, 0)
    assert len(slow.calls) == 9


def test_a_worker_that_hangs_is_killed_at_the_limit(solve, tmp_path, set_clock):
    def hang(x):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(600)

    set_clock(lambda: len(os.listdir(tmp_path)))
    result = solve(hang, workers=1, max_seconds=1)
    assert (result.status, result.success, result.num_evals) == (Status.OUT_OF_TIME, False, 0)
    assert not psutil.pid_exists(int(*os.listdir(tmp_path)))


def test_a_bad_value_is_refused_before_any_evaluation(solve, slow):
    with pytest.raises(ValueError, match="max_seconds must be more than 0"):
        solve(slow, max_seconds=-1)
    assert not slow.calls
