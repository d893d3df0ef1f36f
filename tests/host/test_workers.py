"""`workers` and `timeout`, on real processes that sleep, crash and start others."""

import concurrent.futures as futures
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time

import psutil
import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses signals and sessions")


def simulator(folder, trouble=None):
    """A bowl whose first call starts two children, and then gets into `trouble`."""

    def fun(x):
        (folder / f"{os.getpid()}.pid").touch()
        try:
            (folder / "once").mkdir()
        except FileExistsError:
            return (x[0] - 1) ** 2 + (x[1] + 1) ** 2
        for options in {"close_fds": False}, {}:  # the first holds the worker's pipes open
            (folder / f"{subprocess.Popen(['sleep', '600'], **options).pid}.pid").touch()
        return trouble() if trouble else 2.0

    return fun


def survivors(folder):
    pids = [int(path.stem) for path in folder.glob("*.pid")]
    assert len(pids) >= 3

    def lives(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return list(filter(lives, pids))


def test_workers_take_a_lambda_and_give_the_serial_result(solve, assert_same):
    fun = lambda x, centre: ((x - centre) ** 2).sum()  # noqa: E731
    options = {"budget": 40, "args": (1.0,)}
    assert_same(solve(fun, workers=2, **options), solve(fun, **options))


def test_what_the_workers_started_ends_with_the_call(solve, tmp_path):
    assert solve(simulator(tmp_path), budget=20, workers=2, max_in_flight=2).num_failed == 0
    assert not survivors(tmp_path)


def test_a_hang_is_killed_with_its_children_and_fails_once(solve, tmp_path, caplog):
    def hang():
        child = subprocess.Popen(["sleep", "600"], start_new_session=True)
        (tmp_path / f"{child.pid}.pid").touch()
        child.wait()

    alive = []
    watch = lambda so_far: alive.append(len(survivors(tmp_path)))  # noqa: E731
    result = solve(simulator(tmp_path, hang), budget=20, timeout=3, callback=watch)
    assert (result.num_evals, result.num_failed, result.success) == (20, 1, True)
    assert set(alive) == {1}  # the new worker
    assert "longer than timeout=3 seconds" in caplog.text


@pytest.mark.parametrize(
    "crash", [lambda: os.kill(os.getpid(), signal.SIGKILL), lambda: sys.exit(3)]
)
def test_a_dead_worker_is_replaced_and_fails_once(solve, tmp_path, crash, assert_same):
    options = {"budget": 20, "workers": 2, "checkpoint": tmp_path / "run.jsonl"}
    result = solve(simulator(tmp_path, crash), **options)
    assert (result.num_evals, result.num_failed, result.success) == (20, 1, True)
    assert not survivors(tmp_path)
    assert_same(solve(simulator(tmp_path), **options), result)


def test_ctrl_c_ends_all_processes(solve, tmp_path):
    parent = os.getpid()

    def interrupt():
        os.kill(parent, signal.SIGINT)
        time.sleep(600)

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            solve(simulator(tmp_path, interrupt), workers=1)
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert caught.value.result.num_evals == 0
    assert not survivors(tmp_path)


@pytest.mark.slow
def test_workers_die_with_a_script_that_is_killed(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import os, pathlib, subprocess, time, jax\n"
        "from liso_jax import host\n"
        "def fun(x):\n"
        "    for pid in os.getpid(), os.getppid(), subprocess.Popen(['sleep', '600']).pid:\n"
        "        pathlib.Path(f'{pid}.pid').touch()\n"
        "    os.kill(parent, 9)\n"
        "    time.sleep(600)\n"
        "parent = os.getpid()\n"
        "host.minimize(fun, 0.0, key=jax.random.key(0), budget=9, workers=1)\n"
    )
    assert subprocess.run([sys.executable, script], cwd=tmp_path).returncode == -signal.SIGKILL
    for _ in range(600):
        if not survivors(tmp_path):
            break
        time.sleep(0.1)
    assert not survivors(tmp_path)


def test_workers_inherit_64_bit_mode(solve, x64):
    assert solve(lambda x: int(os.environ["JAX_ENABLE_X64"]), budget=2, workers=1).fun == 1


def test_a_function_that_no_worker_can_load_is_reported(solve):
    class Unloadable:
        def __reduce__(self):
            return int, ("licence",)

    with pytest.raises(futures.BrokenExecutor, match=r"could not load fun.*licence"):
        solve(lambda x, _: 0.0, args=(Unloadable(),), workers=1)


def test_an_executor_abandons_a_late_evaluation(solve, bowl):
    fun, first, release = bowl(), threading.Lock(), threading.Event()

    def hangs_once(x):
        return release.wait() if first.acquire(blocking=False) else fun(x)

    with futures.ThreadPoolExecutor(2) as pool:
        try:
            result = solve(hangs_once, budget=30, executor=pool, timeout=1)
        finally:
            release.set()
    assert (result.num_evals, result.num_failed, len(fun.calls)) == (30, 1, 29)


def test_an_executor_whose_workers_all_hang_counts_as_broken(solve):
    release = threading.Event()
    with futures.ThreadPoolExecutor(1) as pool:
        try:
            with pytest.raises(futures.BrokenExecutor, match="Every worker") as caught:
                solve(lambda x: release.wait(), executor=pool, timeout=0.1)
        finally:
            release.set()
    assert caught.value.result.num_failed == caught.value.result.num_evals >= 1


@pytest.mark.parametrize("timeout", [None, 60])
def test_a_broken_pool_raises_with_the_work_so_far(solve, timeout):
    def kill_the_worker(so_far):
        seen.append(so_far)
        os.kill(pid, signal.SIGKILL)

    seen = []
    with futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pid = pool.submit(os.getpid).result()
        with pytest.raises(futures.BrokenExecutor, match="With workers=") as caught:
            solve(sum, executor=pool, timeout=timeout, callback=kill_the_worker)
    assert caught.value.result.num_evals == seen[0].num_evals > 0
    assert caught.value.result.fun == seen[0].fun


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"workers": 0}, "workers must be at least 1"),
        ({"workers": True}, "workers must be a whole number"),
        ({"workers": 2, "executor": futures.Executor()}, "not both"),
        ({"timeout": 0}, "more than 0 seconds"),
        ({"timeout": float("nan")}, "more than 0 seconds"),
        ({"timeout": "3"}, "number of seconds"),
        ({"workers": 1, "args": (threading.Lock(),)}, "cannot be sent to a worker"),
    ],
)
def test_bad_values_are_refused_before_any_evaluation(solve, tmp_path, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve(simulator(tmp_path), checkpoint=tmp_path / "run.jsonl", **options)
    assert not list(tmp_path.iterdir())
