"""A checkpoint opens for the problem that it was written for, and for no other."""

import dataclasses
import datetime
import functools
import os
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from cases import once
from scipy import sparse

import liso_jax as liso
from liso_jax import host
from liso_jax._store.digest import digest


@dataclasses.dataclass(slots=True)
class Settings:
    _depth: int


def cycle(n):
    node = SimpleNamespace(n=n)
    node.parent = node
    return node


# Each builds an object from 1 or 2.
KINDS = {
    "string": str,
    "path": lambda n: Path(f"data{n}.csv"),
    "date": lambda n: datetime.date(2020, 1, n),
    "set": lambda n: {"a", "b", "c", str(n)},
    "key of a dict": lambda n: {str(n): 0, 3: 0},
    "table": lambda n: pd.DataFrame({"a": [0.5, n], "b": ["x", None]}),
    "column's name": lambda n: pd.DataFrame({f"a{n}": [0.5]}),
    "index": lambda n: pd.Series([0.5], [n]),
    "shape": lambda n: np.zeros((n, 3 - n)),
    "mask": lambda n: np.ma.array([1, 2], mask=[n == 1, False]),
    "complex": lambda n: np.array([n * 1j]),
    "words": lambda n: np.array([str(n)]),
    "sparse": lambda n: sparse.csr_array([[0, n]]),
    "random key": jax.random.key,
    "object": Settings,
    "cycle": cycle,
    "method": lambda n: Settings(n).__eq__,
    "closure": lambda n: lambda x: x + n,
    "lambda": lambda n: (lambda x: x + 1) if n == 1 else (lambda x: x - 1),
    "partial": lambda n: functools.partial(max, n),
    "ufunc": lambda n: np.sin if n == 1 else np.cos,
    "jitted": lambda n: jax.jit(lambda x: x + n),
    "beside a lock": lambda n: {"lock": threading.Lock(), "name": str(n)},
}


@pytest.mark.parametrize("kind", KINDS)
def test_other_args_are_refused(solve, assert_same, tmp_path, kind):
    make, options = KINDS[kind], {"checkpoint": tmp_path / "run.jsonl", "budget": 3}
    result = solve(lambda x, _: x[0], args=(make(1),), **options)
    assert_same(solve(once(lambda x, _: x[0]), args=(make(1),), **options), result)
    with pytest.raises(ValueError, match="another problem: args"):
        solve(pytest.fail, args=(make(2),), **options)


@pytest.mark.slow
def test_digests_are_the_same_in_another_process():
    script = (
        f"import runpy; module = runpy.run_path({__file__!r})\n"
        "print([module['digest'](make(1)) for make in module['KINDS'].values()])"
    )
    environment = os.environ | {"PYTHONHASHSEED": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    theirs = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert theirs == f"{[digest(make(1)) for make in KINDS.values()]}\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "name", "make"),
    [
        (liso.CovarianceLiso, "optimizer", lambda n: optax.adam(0.1 * n)),
        (liso.CovarianceLiso, "optimizer", lambda n: optax.adam(0.1) if n == 1 else None),
        (liso.RandomSearch, "proposal", lambda n: liso.Uniform() if n == 1 else liso.Gaussian()),
    ],
)
def test_another_setting_of_the_method_is_refused(solve, tmp_path, method, name, make):
    def interrupt(x):
        raise KeyboardInterrupt

    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            solve(interrupt, method=method(**{name: make(1)}), checkpoint=tmp_path / "run.jsonl")
    with pytest.raises(ValueError, match=f"another problem: method.{name}"):
        solve(pytest.fail, method=method(**{name: make(2)}), checkpoint=tmp_path / "run.jsonl")


@pytest.mark.parametrize("wrap", [lambda data: data, lambda data: host.Categorical([data, None])])
def test_another_object_in_a_space_is_refused(tmp_path, wrap):
    options = {"key": jax.random.key(0), "budget": 3, "checkpoint": tmp_path / "run.jsonl"}
    options["method"] = liso.RandomSearch(batch_size=2)
    host.minimize(len, [host.Real(0, 1), wrap(np.zeros(2))], **options)
    with pytest.raises(ValueError, match=r"another problem: x0\[1\]"):
        host.minimize(pytest.fail, [host.Real(0, 1), wrap(np.ones(2))], **options)


def test_args_that_the_function_itself_changes_are_the_same_problem(solve, tmp_path):
    def fun(x, log, rng):
        log.append(rng.random())
        return x[0]

    log, options = [], {"checkpoint": tmp_path / "run.jsonl"}
    for budget in (5, 10, 15):
        solve(fun, args=(log, np.random.default_rng(budget)), budget=budget, **options)
    assert len(log) == 15 + 4  # two earlier closing evaluations, and two checks
    log.append(0.5)
    with pytest.raises(ValueError, match="another problem"):
        solve(pytest.fail, args=(log, np.random.default_rng(0)), **options)
