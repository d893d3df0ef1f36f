"""`read_evaluations`, against what the function saw."""

import datetime
import itertools
import math
from pathlib import Path

import jax
import numpy as np
import pytest
from checkpoint_lines import entries, head_of, line_of

import liso_jax as liso
from liso_jax import host

DATA = Path(__file__).parent / "data"


def test_a_space_is_read_by_name_and_in_its_own_units(tmp_path):
    space = {
        "net": {"it's": host.Real(1e-5, 1e-1, log=True), "epochs": 5},
        "value": host.Integer(1, 10),
        "kind": host.Categorical(["64", 64, (8, 8), None, math.sin]),
    }
    seen, path = [], tmp_path / "run.jsonl"

    def score(p):
        seen.append((p["kind"], p["net"]["it's"], p["value"], float(len(seen))))
        return seen[-1][-1]

    method = liso.RandomSearch(batch_size=20)
    host.maximize(score, space, key=jax.random.key(0), budget=41, method=method, checkpoint=path)
    table = host.read_evaluations(path)
    assert list(table) == [
        "kind",
        "net.it's",
        "value",
        "value_",
        "failed",
        "error",
        "seconds",
        "ended",
    ]
    rows = list(zip(*list(table.values())[:4], strict=True))
    assert rows == [("sin" if kind is math.sin else kind, *rest) for kind, *rest in seen]
    assert len(set(table["kind"])) == 5


def test_failures_constraints_and_times(solve, tmp_path, monkeypatch):
    clock, seen, path = itertools.count(0, 2.5), [], tmp_path / "run.jsonl"

    def fun(x):
        seen.append(x)
        if len(seen) == 3:
            raise ArithmeticError("no convergence")
        return math.nan if len(seen) == 4 else x @ x

    limit = liso.Constraint(lambda x: x[0] + x[1], lower=1, upper=np.inf)
    with monkeypatch.context() as patch:
        patch.setattr("time.perf_counter", lambda: next(clock))
        patch.setattr("time.time", lambda: 86_400.25)
        solve(fun, budget=30, constraints=limit, checkpoint=path)
    table = host.read_evaluations(path)
    np.testing.assert_array_equal(np.column_stack([table["x[0]"], table["x[1]"]]), seen)
    np.testing.assert_array_equal(table["constraint[0]"], np.sum(seen, 1))
    np.testing.assert_array_equal(table["violation"], np.maximum(1 - np.sum(seen, 1), 0))
    assert np.flatnonzero(table["failed"]).tolist() == [2, 3]
    assert table["error"][2:4].tolist() == ["ArithmeticError: no convergence", None]
    assert set(table["seconds"]) == {2.5}
    assert set(table["ended"].tolist()) == {datetime.datetime(1970, 1, 2, 0, 0, 0, 250_000)}


def test_it_reads_a_run_under_way_and_skips_half_a_line(solve, tmp_path):
    path, counts = tmp_path / "run.jsonl", []

    def fun(x):
        counts.append(len(host.read_evaluations(path)["x[0]"]))
        return x @ x

    solve(fun, budget=15, checkpoint=path)
    assert counts == list(range(15))
    path.write_bytes(content := path.read_bytes() + b'{"crc32": "12')
    assert len(host.read_evaluations(path)["value"]) == 15
    assert path.read_bytes() == content


def test_a_closing_evaluation_that_ends_a_leg_is_listed_once():
    """Release 0.3.0 stored it twice, where it showed a known value wrong."""
    path = Path(__file__).parents[1] / "data" / "0.3.0" / "wrong_known.jsonl"
    assert len(host.read_evaluations(path)["value"]) == len(entries(path)) - 3


def test_the_check_of_a_known_value_is_listed(solve, bowl, tmp_path):
    fun, path = bowl(), tmp_path / "run.jsonl"
    solve(fun, budget=20, known=([[3.0, 3.0]], [-1.0]), target=-0.5, checkpoint=path)
    assert len(host.read_evaluations(path)["value"]) == len(fun.calls) == 20


@pytest.mark.parametrize("name", ["busy_pool", "constrained", "finished", "space"])
def test_files_of_earlier_releases_open(name):
    table, lines = host.read_evaluations(path := DATA / f"{name}_v1.jsonl"), entries(path)[2:]
    np.testing.assert_array_equal(table["value"], [float(line["value"]) for line in lines])
    assert np.isnan(table["seconds"]).all()
    assert np.isnat(table["ended"]).all()
    if name == "space":  # the run began in the middle of each range
        first = [table[name][0] for name in ("depth", "dropout", "kind", "rate")]
        assert first == [6, 0.25, "gru", pytest.approx(1e-3)]


def test_other_files_are_refused(tmp_path):
    with pytest.raises(FileNotFoundError):
        host.read_evaluations(path := tmp_path / "run.jsonl")
    assert not list(tmp_path.iterdir())
    problem = line_of(entries(DATA / "finished_v1.jsonl")[1])
    for text, words in [
        ("x,value\n1,2\n", "not a liso_jax checkpoint"),
        (head_of(2) + problem, "line 3 of 3 is missing"),
        (head_of(2) + problem + line_of({"x": [1.0] * 9, "value": 1}), "line 3 lacks"),
    ]:
        path.write_text(text)
        with pytest.raises(ValueError, match=words):
            host.read_evaluations(path)
