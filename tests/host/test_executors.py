import itertools
import math
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)

import jax
import numpy as np
import pytest
from cases import once
from checkpoint_lines import entries

import liso_jax as liso
from benchmarks.studies import busy_pool
from liso_jax import host


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_threads_run_at_once_and_change_nothing(solve, bowl, assert_same):
    barrier, calls, inner = threading.Barrier(2, timeout=60), iter(range(1000)), bowl()

    def fun(x):
        if next(calls) < 2:
            barrier.wait()
        return inner(x) if x[0] < 2 else 1 / 0

    with ThreadPoolExecutor(3) as executor:
        result = solve(fun, executor=executor)
    assert_same(result, solve(lambda x: inner(x) if x[0] < 2 else math.nan))


def test_an_interruption_keeps_the_evaluations_under_way(solve, bowl, assert_same, tmp_path):
    path, calls, first, second = tmp_path / "run.jsonl", iter(range(1000)), bowl(), bowl()
    interrupted = threading.Event()

    def fun(x):
        call = next(calls)
        if call == 1:
            interrupted.set()
            raise KeyboardInterrupt
        if call == 0:
            interrupted.wait(60)
            threading.Event().wait(0.2)
        return first(x)

    with ThreadPoolExecutor(2) as executor, pytest.raises(KeyboardInterrupt):
        solve(fun, executor=executor, checkpoint=path, budget=40)
    assert_same(solve(second, checkpoint=path, budget=40), solve(bowl(), budget=40))
    assert first.calls
    assert len(first.calls) + len(second.calls) == 1 + 40


@pytest.mark.parametrize("saves", [False, True])
def test_cancelled_futures_end_the_run(solve, tmp_path, saves):
    executor, path = ThreadPoolExecutor(1), tmp_path / "run.jsonl" if saves else None
    submit, submitted, is_queued = executor.submit, itertools.count(1), threading.Event()

    def counting_submit(*call):
        future = submit(*call)
        if next(submitted) == 5:
            is_queued.set()
        return future

    def fun(x):
        is_queued.wait(60)
        executor.shutdown(wait=False, cancel_futures=True)
        return 1.0

    executor.submit = counting_submit
    with pytest.raises(CancelledError):
        solve(fun, executor=executor, checkpoint=path, method=liso.RandomSearch(batch_size=5))
    if saves:
        assert [entry["value"] for entry in entries(path)[2:]] == [1.0]


def test_a_busy_pool_does_not_wait_for_a_slow_point(solve, bowl):
    calls, inner, others_are_done = itertools.count(1), bowl(), threading.Event()
    places, crowd = threading.Semaphore(4), threading.Barrier(4, timeout=60)

    def fun(x):
        call = next(calls)
        assert places.acquire(blocking=False)
        if call <= 4:
            crowd.wait()
        if call == 2:
            assert others_are_done.wait(60)
        if call == 200:
            others_are_done.set()
        places.release()
        return inner(x)

    with ThreadPoolExecutor(8) as executor:
        result = solve(fun, executor=executor, max_in_flight=4, budget=600)
    assert (result.num_evals, result.num_failed, len(inner.calls)) == (600, 0, 600)
    np.testing.assert_allclose(result.x, [1, -1], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [None, 128])
def test_the_slowest_point_can_be_the_answer(solve, assert_same, tmp_path, batch_size):
    calls, others_are_done, lucky = itertools.count(1), threading.Event(), []

    def fun(x):
        if (call := next(calls)) == 12:
            lucky.append(tuple(x))
            assert others_are_done.wait(60)
        if call == 299:
            others_are_done.set()
        return -1.0 if tuple(x) in lucky else x @ x

    options = {"method": liso.CovarianceLiso(batch_size=batch_size), "x0": (1.0, 2.0)}
    options["checkpoint"] = tmp_path / "run.jsonl"
    with ThreadPoolExecutor(4) as executor:
        result = solve(fun, executor=executor, max_in_flight=4, **options)
    assert (result.fun, result.best_fun, result.num_evals) == (-1, -1, 300)
    assert_same(solve(once(lambda x: result.fun), **options), result)


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [None, 128])
def test_a_busy_pool_needs_few_more_evaluations(batch_size):
    method, ratios = liso.CovarianceLiso(batch_size=batch_size), []
    batch, _ = method.ask(jax.random.key(0), method.init(np.zeros(10), budget=1))
    for fun in busy_pool.problems(10).values():
        waiting = busy_pool.cost(fun, 10, method, batch_size=len(batch.x))
        ratios.append(busy_pool.cost(fun, 10, method, max_in_flight=8)[0] / waiting[0])
    assert np.exp(np.log(ratios).mean()) <= 1.3


def test_one_in_flight_is_the_plain_run(solve, bowl, assert_same):
    with ThreadPoolExecutor(2) as executor:
        assert_same(solve(bowl(), executor=executor, max_in_flight=1), solve(bowl()))


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, liso.AdaptiveRandomSearch(0.2, batch_size=5)])
@pytest.mark.parametrize("is_grid", [False, True])
def test_a_busy_pool_resumes_with_any_number_in_flight(
    assert_same, tmp_path, caplog, method, is_grid
):
    space = [host.Integer(-9999, 9999) if is_grid else host.Real(-20, 20)] * 2
    calls, numbers, pauses = [], itertools.count(1), np.random.default_rng(0).random(999) ** 8
    options = {"key": jax.random.key(0), "budget": 150, "checkpoint": tmp_path / "run.jsonl"}
    options["method"] = method

    def fun(p):
        if (number := next(numbers)) in (20, 40, 60, 80):
            raise KeyboardInterrupt
        time.sleep(0.02 * pauses[number])
        calls.append(tuple(p))
        return (p[0] - 3) ** 2 + p[1] ** 2

    with ThreadPoolExecutor(8) as pool:
        for count in (8, 3, None, 8):
            with pytest.raises(KeyboardInterrupt):
                host.minimize(fun, space, executor=pool, max_in_flight=count, **options)
        result = host.minimize(fun, space, executor=pool, max_in_flight=8, **options)
    assert len(calls) - 4 == result.num_evals > 100  # each later call checks the file
    assert not is_grid or len(set(calls)) == result.num_evals
    assert result.fun == min((a - 3) ** 2 + b**2 for a, b in calls)
    assert_same(host.minimize(once(lambda p: result.fun), space, **options), result)
    assert "another release" not in caplog.text


def test_processes(solve, assert_same, tmp_path):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert_same(solve(math.fsum, executor=executor, budget=40), solve(math.fsum, budget=40))
        with pytest.raises(Exception, match=r"pickle|local object"):  # as Python words it
            solve(lambda x: 0.0, executor=executor)
        with pytest.raises(TypeError, match="cannot pickle"):
            solve(max, args=(threading.Lock(),), executor=executor)

        # A dead pool is not the points' fault, so the checkpoint must not hold them as failed.
        options = {"key": jax.random.key(0), "budget": 9, "checkpoint": tmp_path / "run.jsonl"}
        method = {"method": liso.RandomSearch(batch_size=2)}
        with pytest.raises(BrokenExecutor):
            host.minimize(os._exit, host.Integer(1, 9), executor=executor, **options, **method)
    assert host.minimize(abs, host.Integer(1, 9), **options, **method).num_failed == 0


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    with (
        pytest.importorskip("dask").config.set({"distributed.scheduler.allowed-failures": 1}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
def test_dask_survives_a_killed_worker(solve, bowl, assert_same, client, tmp_path):
    def fun(x, marker):
        try:
            os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
        except FileExistsError:
            return (x[0] - 1) ** 2 + (x[1] + 1) ** 2
        os.kill(os.getpid(), 9)

    marker = tmp_path / "killed"
    result = solve(fun, args=(str(marker),), executor=client.get_executor(), budget=40)
    assert marker.exists()
    assert_same(result, solve(bowl(), budget=40))


@pytest.mark.slow
def test_dask_counts_a_point_that_kills_every_worker_as_failed(solve, bowl, client, caplog):
    preview = bowl()
    solve(preview, budget=20)
    fatal = preview.calls[2]

    def fun(x):
        return os._exit(1) if tuple(x) == fatal else np.sum(x**2)

    result = solve(fun, executor=client.get_executor(), budget=20)
    assert result.success
    # Dask may also blame a task that was waiting on the same workers.
    assert 1 <= result.num_failed <= 4
    assert "KilledWorker" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("timeout", [None, 60])
def test_dask_keeps_a_value_whose_worker_dies_once_it_is_fetched(
    solve, client, monkeypatch, timeout
):
    gather = client._gather

    async def gather_and_lose(tasks, *args, **options):
        values = await gather(tasks, *args, **options)
        client._handle_lost_data(tasks[0].key)
        return values

    monkeypatch.setattr(client, "_gather", gather_and_lose)
    options = {"executor": client.get_executor(), "timeout": timeout, "budget": 12}
    assert solve(lambda x: np.sum(x**2), **options).num_failed == 0


@pytest.mark.slow
@pytest.mark.parametrize("timeout", [None, 60])
def test_dask_evaluates_equal_points_apart(client, tmp_path, timeout):
    def fun(p, folder):
        os.close(tempfile.mkstemp(dir=folder)[0])
        return sum(p)

    space, executor = [host.Integer(1, 1), host.Integer(2, 2)], client.get_executor()
    options = {"key": jax.random.key(0), "budget": 12, "args": (str(tmp_path),), "timeout": timeout}
    assert host.minimize(fun, space, executor=executor, stochastic=True, **options).fun == 3
    assert len(list(tmp_path.iterdir())) == 12


@pytest.mark.skipif(sys.platform == "win32", reason="needs pthread_kill")
def test_ctrl_c_under_dask_keeps_the_evaluations_under_way(solve, client, tmp_path, caplog):
    def fun(x, folder):
        os.close(tempfile.mkstemp(dir=folder, prefix="begun")[0])
        while not os.path.exists(os.path.join(folder, "go")):
            time.sleep(0.01)
        return 1.0

    def press_ctrl_c():
        wait_until(lambda: any(tmp_path.glob("begun*")))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        wait_until(lambda: "Waiting to save" in caplog.text)
        (tmp_path / "go").touch()

    options = {"args": (str(tmp_path),), "checkpoint": tmp_path / "run.jsonl"}
    options["method"] = liso.RandomSearch(batch_size=5)
    with ThreadPoolExecutor(1) as user:
        user.submit(press_ctrl_c)
        with pytest.raises(KeyboardInterrupt):
            solve(fun, executor=client.get_executor(), **options)
    assert 1 <= len(entries(options["checkpoint"])[2:]) <= 2  # the others had not begun


@pytest.mark.slow
def test_a_busy_dask_cluster_survives_the_kill_of_its_driver(solve, client, tmp_path, caplog):
    script = """
import sys, time, distributed, jax, numpy as np
from liso_jax import AdaptiveRandomSearch, host
def fun(x):
    time.sleep(0.2 if int(x[0] * 1e4) % 10 == 0 else 0.02)
    return float(x @ x)
host.minimize(
    fun, np.zeros(2), key=jax.random.key(0), budget=10**6, bounds=(-5, 5), checkpoint=sys.argv[1],
    method=AdaptiveRandomSearch(batch_size=10), max_in_flight=2,
    executor=distributed.Client(sys.argv[2]).get_executor(),
)
"""
    path = tmp_path / "run.jsonl"
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command = [sys.executable, "-c", script, path, client.scheduler.address]
    with subprocess.Popen(command, env=environment) as process:
        try:
            wait_until(lambda: path.exists() and path.read_text().count("\n") > 50)
        finally:
            process.kill()
    stored = entries(path)[2:]
    assert [entry["index"] for entry in stored] != list(range(len(stored)))
    options = {"executor": client.get_executor(), "max_in_flight": 2, "checkpoint": path}
    options["method"] = liso.AdaptiveRandomSearch(batch_size=10)
    result = solve(lambda x: float(x @ x), budget=200, **options)
    *samples, _ = entries(path)[2:]
    assert samples[: len(stored)] == stored
    assert sorted(entry["index"] for entry in samples) == list(range(199))
    assert result.fun == min(entry["value"] for entry in samples)
    assert "another release" not in caplog.text


@pytest.mark.slow
def test_a_dask_client_is_pointed_to_its_executor(solve, client):
    with pytest.raises(TypeError, match="get_executor"):
        solve(math.fsum, executor=client)
