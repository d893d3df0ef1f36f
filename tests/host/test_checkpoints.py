import json
import math
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from cases import once
from checkpoint_lines import entries, line_of

import liso_jax as liso
from liso_jax import host

DATA = Path(__file__).parent / "data"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "new folder" / "run.jsonl"


@pytest.fixture
def interrupted(solve, bowl, path):
    """Leaves a run of budget 60 at `path`, stopped after 33 evaluations, and returns those."""
    fun = bowl(interrupt_at=33)
    with pytest.raises(KeyboardInterrupt):
        solve(fun, budget=60, checkpoint=path)
    return fun.calls


@pytest.mark.parametrize("method", [None, liso.AdaptiveLiso(sigma=0.5, batch_size=20)])
def test_interrupted_before_every_evaluation(solve, bowl, assert_same, path, method):
    unbroken, calls = bowl(), []
    expected = solve(unbroken, budget=45, method=method)
    for call in range(44):
        fun = bowl(interrupt_at=1 + (call > 0))  # the first checks the file
        with pytest.raises(KeyboardInterrupt):
            solve(fun, budget=45, method=method, checkpoint=path)
        calls += fun.calls[-1:]
    for _ in range(2):  # the second finds the run finished
        fun = bowl()
        assert_same(solve(fun, budget=45, method=method, checkpoint=path), expected)
        calls += fun.calls[1:]
    assert calls == unbroken.calls
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.slow
def test_killed_process(solve, bowl, assert_same, path):
    script = """
import os, shutil, sys, jax, numpy as np
from liso_jax import AdaptiveRandomSearch, host
jax.config.update("jax_disable_most_optimizations", True)
calls = iter(range(99))
def fun(x):
    if next(calls) == 33:
        shutil.copy(sys.argv[1], sys.argv[1] + ".backup")  # which must not release the lock
        if not hasattr(os, "fork") or os.fork() == 0:  # a worker, which outlives the kill
            print("waiting", flush=True)
        sys.stdin.read()
        os._exit(0)
    return (x[0] - 1) ** 2 + (x[1] + 1) ** 2
host.minimize(
    fun, np.zeros(2), key=jax.random.key(0), budget=60, bounds=(-5, 5), checkpoint=sys.argv[1],
    method=AdaptiveRandomSearch(batch_size=10),
)
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script, path], **pipes) as process:
        try:
            assert process.stdout.readline() == "waiting\n"
            with pytest.raises(ValueError, match="in use"):
                solve(bowl(), budget=60, checkpoint=path)
        finally:
            process.kill()
            process.wait()
        fun = bowl()
        options = {"budget": 60, "method": liso.AdaptiveRandomSearch(batch_size=10)}
        assert_same(solve(fun, checkpoint=path, **options), solve(bowl(), **options))
    assert len(fun.calls) == 1 + 60 - 33


def test_a_second_thread_is_refused(solve, bowl, path):
    def fun(x):
        with ThreadPoolExecutor(1) as pool:
            refusals.append(pool.submit(solve, bowl(), budget=2, checkpoint=path).exception())
        return 0.0

    refusals = []
    solve(fun, budget=2, checkpoint=path)
    assert ["in use" in str(error) for error in refusals] == [True, True]


@pytest.mark.parametrize("written", [1, 30, -1, None])
def test_a_write_cut_short_costs_only_that_line(
    solve, bowl, assert_same, path, interrupted, written, monkeypatch
):
    for clock in "time.time", "time.perf_counter":  # each line holds their readings
        monkeypatch.setattr(clock, lambda: 1.0)
    before = path.read_bytes()
    expected = solve(bowl(), budget=60, checkpoint=path)
    after = path.read_bytes()
    next_line = after[len(before) :].splitlines(keepends=True)[0]
    path.write_bytes(before + next_line[:written])
    fun = bowl()
    assert_same(solve(fun, budget=60, checkpoint=path), expected)
    assert len(fun.calls) == 1 + 60 - 33 - (written is None)
    assert path.read_bytes() == after


def test_failures_and_infinities_are_stored(solve, assert_same, path):
    outcomes = iter([lambda: math.nan, lambda: 1 / 0, lambda: math.inf, lambda: -math.inf])
    options = {"budget": 20, "checkpoint": path, "optimize": host.maximize}
    first = solve(lambda x: next(outcomes, x.sum)(), **options)
    assert [entry["value"] for entry in entries(path)[2:6]] == ["nan", "nan", "inf", "-inf"]
    assert_same(solve(once(np.sum), **options), first)


def test_a_first_batch_that_raised_is_tried_again(solve, bowl, assert_same, path):
    with pytest.raises(ZeroDivisionError):
        solve(lambda x: 1 / 0, budget=30, checkpoint=path)
    expected = solve(bowl(), budget=30)
    assert_same(solve(bowl(), budget=30, checkpoint=path), expected)
    assert_same(solve(once(bowl()), budget=30, checkpoint=path), expected)


def test_a_larger_budget_continues_the_run(solve, bowl, assert_same, path):
    solve(bowl(), budget=30, checkpoint=path)
    fun = bowl()
    assert_same(solve(fun, budget=80, checkpoint=path), solve(bowl(), budget=80))
    assert len(fun.calls) == 1 + 80 - 29


def test_earlier_lines_are_never_rewritten(solve, bowl, path, interrupted):
    before = path.read_bytes().splitlines()
    solve(bowl(), budget=60, checkpoint=path)
    assert path.read_bytes().splitlines()[1 : len(before)] == before[1:]
    head, _, *evaluations = entries(path)
    assert (head["version"], head["entries"], len(evaluations)) == (1, 61, 60)
    assert [tuple(entry["x"]) for entry in evaluations[:33]] == interrupted


def test_damage_anywhere_is_refused(solve, path, interrupted):
    good = path.read_bytes()
    lines = good.splitlines(keepends=True)
    places = [*range(0, len(good), 37), len(good) - 1]
    damaged = [good[:end] for end in places[1:]]
    damaged += [good[:i] + bytes([good[i] ^ 1]) + good[i + 1 :] for i in places]
    damaged += [b"".join(lines[:-1]), b"".join(lines[:5] + lines[6:]), b"[1]", b"\x80\x04pickle"]
    for content in damaged:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"run\.jsonl is damaged"):
            solve(pytest.fail, budget=60, checkpoint=path)
        assert path.read_bytes() == content


def test_a_later_version_is_refused(solve, path, interrupted):
    path.write_bytes(path.read_bytes().replace(b'"version": 1', b'"version": 2'))
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        solve(pytest.fail, budget=60, checkpoint=path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": (0.0, 1.0)}, "another problem: x0"),
        ({"x0": (0.0, 0.0, 0.0)}, "another problem: x0"),
        ({"bounds": None}, "another problem: bounds"),
        ({"key": jax.random.key(1)}, "another problem: key"),
        ({"method": liso.Liso()}, "another problem: method"),
        ({"optimize": host.maximize}, "another problem: direction"),
        ({"args": (np.ones(3),)}, "another problem: args"),
        ({"stochastic": True}, "another problem: noisy"),
        ({"budget": 33}, "at least 34"),
    ],
)
def test_another_problem_is_refused(solve, path, interrupted, change, message):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        solve(pytest.fail, **{"budget": 60, "checkpoint": path} | change)
    assert path.read_bytes() == before


def test_a_directory_is_refused(solve, tmp_path):
    with pytest.raises(ValueError, match="directory"):
        solve(pytest.fail, checkpoint=tmp_path)


@pytest.mark.parametrize("budget", [34, 36, 60])
def test_points_of_another_release_still_count(
    solve, bowl, assert_same, path, interrupted, caplog, budget
):
    head, *rest = path.read_text().splitlines(keepends=True)
    rest[10] = line_of(json.loads(rest[10]) | {"x": [1.0, -1.0], "value": 0.0})
    rest[11] = line_of(json.loads(rest[11]) | {"value": "nan"})
    path.write_text("".join([head, *rest]))
    fun = bowl()
    result = solve(fun, budget=budget, checkpoint=path)
    assert "33 samples still count" in caplog.text
    assert len(fun.calls) == 1 + budget - 33
    assert not set(fun.calls[1:]) & set(interrupted)
    assert (result.num_evals, result.num_failed, result.fun) == (budget, 1, 0)
    assert result.x.tolist() == result.best_x.tolist() == [1, -1]
    assert_same(solve(once(bowl()), budget=budget, checkpoint=path), result)


@pytest.mark.parametrize("word", [None, "resume", "known"])
def test_other_draws_lose_no_evaluation_and_pay_for_none_twice(
    solve, bowl, assert_same, path, other_draws, caplog, word
):
    first, second, options = bowl(interrupt_at=33), bowl(), {"checkpoint": path}
    options |= {word: solve(bowl(), budget=9)} if word == "resume" else {}
    options |= {word: ([[4.0, 4.0]], [34.0])} if word == "known" else {}
    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
        solve(first, executor=pool, max_in_flight=4, **options)
    other_draws()
    result = solve(second, **options)
    del second.calls[0]  # it checked the file
    assert f"{33 - (word is not None)} samples still count" in caplog.text
    assert len(first.calls + second.calls) == 300 == result.num_evals - 9 * (word == "resume")
    assert not set(first.calls) & set(second.calls[:-1])
    assert result.fun == min(map(bowl(), first.calls + second.calls)) < 1e-6
    assert_same(solve(once(bowl()), **options), result)
    assert caplog.text.count("still count") == 1


def loss(p):
    return (math.log10(p["rate"]) + 3) ** 2 + (p["depth"] - 3.4) ** 2 * len(p["kind"])


SPACE = {
    "rate": host.Real(1e-5, 1e-1, log=True),
    "depth": host.Integer(1, 10),
    "kind": host.Categorical(["gru", "lstm", "attention"]),
    "dropout": host.Real(0, 0.5),
    "epochs": 5,
}


# The files in data/ were written by release 0.1.0. Never write them again.
def test_version_1_file_of_an_interrupted_run(tmp_path, default_batch_size):
    path, calls = shutil.copy(DATA / "space_v1.jsonl", tmp_path), []
    stored = [entry["value"] for entry in entries(Path(path))[2:]]
    options = {"key": jax.random.key(1), "budget": 40, "checkpoint": path}
    result = host.minimize(lambda p: calls.append(p) or loss(p), SPACE, **options)
    assert (len(stored), len(calls), result.num_evals) == (25, 1 + 15, 40)
    assert result.best_fun == min(stored + [loss(p) for p in calls]) == loss(result.best_x)
    assert host.minimize(once(loss), SPACE, **options).x == result.x
    with pytest.raises(ValueError, match="another problem: x0"):
        host.minimize(loss, SPACE | {"depth": host.Integer(1, 11)}, **options)


@pytest.mark.parametrize("draws_differ", [False, True])
def test_version_1_file_of_a_finished_run(tmp_path, other_draws, draws_differ):
    if draws_differ:
        other_draws()
    path = Path(shutil.copy(DATA / "finished_v1.jsonl", tmp_path))
    *samples, closing = entries(path)[2:]
    values = {tuple(entry["x"]): float(entry["value"]) for entry in [*samples, closing]}
    result = host.maximize(
        once(lambda x, *_: values[x["a"], *x["b"]]),
        {"a": 0.0, "b": np.ones(1)},
        key=jax.random.key(2),
        budget=16,
        method=liso.AdaptiveLiso(sigma=0.5, batch_size=5),
        bounds=(-1, None),
        args=(np.arange(3), "label"),
        checkpoint=path,
    )
    assert [result.x["a"], *result.x["b"]] == closing["x"]
    assert result.fun == closing["value"]
    assert result.num_failed == sum(entry["value"] == "nan" for entry in samples) > 0
    assert path.read_bytes() == (DATA / "finished_v1.jsonl").read_bytes()


@pytest.mark.parametrize("draws_differ", [False, True])
def test_version_1_file_with_every_optional_field(solve, tmp_path, other_draws, draws_differ):
    """Written by a busy pool that had an outage, went on, and was interrupted."""
    if draws_differ:
        other_draws()
    path, calls = Path(shutil.copy(DATA / "busy_pool_v1.jsonl", tmp_path)), []
    stored = [entry["value"] for entry in entries(path)[2:] if "raised" not in entry]
    options = {"key": jax.random.key(3), "budget": 24, "checkpoint": path, "x0": (1.0, 1.0)}
    options["method"], data = liso.AdaptiveRandomSearch(batch_size=4), {"rows": np.arange(3.0)}
    values = {tuple(entry["x"]): float(entry["value"]) for entry in entries(path)[2:]}

    def fun(x, *_):
        calls.append(x)
        return values.get(tuple(x), 9.0)

    result = solve(fun, args=("label", data), **options)
    assert (len(calls), result.num_failed) == (1 + 24 - len(stored), 0)
    assert result.best_fun == min(stored)
    assert solve(once(fun), args=("label", data), **options).best_fun == min(stored)
    with pytest.raises(ValueError, match=r"another problem: args\[0\]"):
        solve(pytest.fail, args=("other", data), **options)
