"""`has_aux` and constraints from `aux`, on a simulator that lists its runs."""

import dataclasses
import math
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from cases import once

import liso_jax as liso
from liso_jax import host

# On the bowl around (1, -1), these leave (0.5, -0.25) as the minimum.
WALLS = liso.Constraint(lambda aux: aux["x"] * [0.5, -1], upper=0.25, from_aux=True)


class Simulator:
    def __init__(self, fails=lambda run: False, interrupt_at=None):
        self.runs, self.fails, self.interrupt_at = [], fails, interrupt_at

    def __call__(self, x):
        if len(self.runs) == self.interrupt_at:
            raise KeyboardInterrupt
        self.runs.append(x)
        if self.fails(len(self.runs)):
            raise ArithmeticError("no mesh")
        return (x[0] - 1) ** 2 + (x[1] + 1) ** 2, {"x": np.array(x), "solver": self}


@pytest.mark.parametrize("options", [{}, {"stochastic": True}, {"target": 0.1}])
def test_aux_is_the_answers_and_costs_nothing(solve, bowl, options):
    fun = Simulator()
    result, plain = (
        solve(fun, budget=60, has_aux=True, **options),
        solve(bowl(), budget=60, **options),
    )
    assert result.aux["solver"] is fun
    assert list(result.aux["x"]) == list(result.x) == list(plain.x)
    assert len(fun.runs) == result.num_evals == plain.num_evals
    assert plain.aux is None


@pytest.mark.slow
def test_aux_without_a_closing_evaluation(solve):
    seen = []
    options = {"budget": 60, "has_aux": True, "callback": seen.append}
    seen.append(solve(Simulator(fails=lambda run: run == 60), **options))
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(Simulator(interrupt_at=45), constraints=WALLS, **options)
    seen.append(caught.value.result)
    options["budget"] = 8
    grid, key = [host.Integer(0, 2)] * 2, jax.random.key(0)
    seen.append(host.minimize(fun := Simulator(), grid, key=key, **options))
    assert len(set(map(tuple, fun.runs))) == len(fun.runs)
    seen.append(host.minimize(Simulator(), grid, key=key, resume=seen[-1], **options))
    assert [list(each.aux["x"]) for each in seen] == [list(each.x) for each in seen]


@pytest.mark.parametrize("failures", [0, 2])
def test_a_constraint_from_aux_takes_no_second_simulation(solve, failures, tmp_path, assert_same):
    fun = Simulator(fails=lambda run: run <= failures)
    options = {"has_aux": True, "constraints": WALLS, "checkpoint": tmp_path / "run.jsonl"}
    result = solve(fun, **options)
    assert (len(fun.runs), result.num_evals, result.num_failed) == (300, 300, failures)
    np.testing.assert_allclose(result.x, [0.5, -0.25], atol=1e-3)
    replayed = solve(fun, **options)
    assert len(fun.runs) == 300 + 1
    assert_same(replayed, dataclasses.replace(result, aux={"x": result.x, "solver": None}))


@pytest.mark.parametrize("stop", [1, 40])
def test_a_broken_run_goes_on_from_its_file(solve, tmp_path, stop):
    options = {"budget": 80, "has_aux": True, "constraints": WALLS}
    whole = solve(unbroken := Simulator(), **options)
    fun, options["checkpoint"] = Simulator(interrupt_at=stop), tmp_path / "run.jsonl"
    with pytest.raises(KeyboardInterrupt):
        solve(fun, **options)
    fun.interrupt_at = None
    assert solve(fun, **options).fun == whole.fun
    del fun.runs[stop]  # it checked the file
    np.testing.assert_array_equal(fun.runs, unbroken.runs)


@pytest.mark.slow
def test_under_noise_a_constraint_from_aux_holds(solve):
    fun, rng = Simulator(), np.random.default_rng(0)

    def noisy(x):
        value, aux = fun(x)
        return value + rng.normal(0, 0.01), aux

    options = {"has_aux": True, "constraints": WALLS, "stochastic": True}
    result = solve(noisy, resume=solve(noisy, **options), **options)
    assert (result.success, result.num_evals, len(fun.runs)) == (True, 600, 600)
    np.testing.assert_allclose(result.aux["x"], [0.5, -0.25], atol=0.05)


def test_resume_and_known_cost_no_simulation(solve):
    fun, options = Simulator(), {"has_aux": True, "constraints": WALLS, "budget": 20}
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(Simulator(interrupt_at=10), **options)
    assert solve(fun, resume=caught.value.result, **options).num_evals == 10 + len(fun.runs) == 30
    points = np.array([[1.0, -1.0], [0.5, -0.25], [0.0, 0.0]])
    for levels in points * [0.5, -1], [points * [0.5, -1]]:
        result = solve(fun := Simulator(), known=(points, [0, 0.8125, 2], levels), **options)
        assert len(fun.runs) == 20
        assert list(result.x) == list(result.aux["x"]) == [0.5, -0.25]


@pytest.mark.slow
def test_both_kinds_of_constraint_keep_their_order_on_an_executor(solve, tmp_path):
    def fun(x, shift):
        return math.nan if x[0] < -1 else (x @ x, x[1] + shift)

    limits = [
        liso.Constraint(lambda aux: aux + 0, 11, np.inf, from_aux=True),
        liso.Constraint(lambda x, shift: x[0], 2, np.inf),
    ]
    options = {"args": (10,), "has_aux": True, "checkpoint": tmp_path / "run.jsonl"}
    with ThreadPoolExecutor(2) as pool:
        result = solve(fun, constraints=limits, executor=pool, **options)
    np.testing.assert_allclose([*result.x, result.aux], [2, 1, 11], atol=1e-2)
    table = host.read_evaluations(options["checkpoint"])
    expected = np.where(table["failed"], np.nan, table["x[1]"] + 10)
    np.testing.assert_array_equal([table["constraint[0]"], table["aux"]], [expected, expected])
    np.testing.assert_array_equal(table["constraint[1]"], table["x[0]"])


def test_aux_comes_back_from_workers(solve):
    fun = lambda x: (x @ x, {"x": x, "report": lambda: "done"})  # noqa: E731
    result = solve(fun, budget=20, has_aux=True, constraints=WALLS, workers=1)
    assert (list(result.aux["x"]), result.aux["report"]()) == (list(result.x), "done")


@dataclasses.dataclass
class Mesh:
    cells: int


def odd_outputs(x):
    loop = []
    loop.append(loop)
    kept = {"text": "é", "inf": -math.inf, "pair": (1, [True]), "keys": {1: 2, "$": 3}}
    changed = {"mesh": Mesh(np.int8(3)), "field": np.zeros(1001), "loop": loop, "other": print}
    return x @ x, kept | changed | {"grid": np.eye(2, dtype=np.float32)}


@pytest.mark.parametrize("stored", [None, "aux_v1.jsonl"])
def test_a_checkpoint_keeps_the_plain_part(solve, tmp_path, stored):
    limit = liso.Constraint(lambda aux: aux["grid"][0], upper=2, from_aux=True)
    path = tmp_path / "run.jsonl"
    options = {"budget": 2, "has_aux": True, "constraints": limit, "checkpoint": path}
    if stored:
        shutil.copy(Path(__file__).parent / "data" / stored, path)
    else:
        solve(odd_outputs, **options)
    aux = solve(once(odd_outputs), **options).aux
    np.testing.assert_array_equal(aux.pop("grid"), np.eye(2, dtype=np.float32), strict=True)
    kept = {"text": "é", "inf": -math.inf, "pair": (1, [True]), "keys": {1: 2, "$": 3}}
    assert aux == kept | {"mesh": {"cells": 3}, "field": None, "loop": [None], "other": None}
    table = host.read_evaluations(path)
    assert (list(table["aux.mesh.cells"]), list(table["aux.text"])) == ([3, 3], ["é", "é"])
    assert (table["seconds"] >= 0).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"has_aux": False}, "needs has_aux=True"),
        ({"has_aux": "yes"}, "True or False"),
        ({"known": ([[0.0, 0.0]], [2.0])}, "constraint_values"),
        ({"known": ([[0.0, 0.0]], [2.0], [1.0, 2.0, 3.0])}, "known: constraint_values must"),
        ({"known": ([[0.0, 0.0]], [2.0], [1.0]), "constraints": None}, "has no constraints"),
        ({"method": liso.Liso()}, "cannot honour"),
        ({"budget": 1}, "at least 2"),
        ({"resume": "run.jsonl"}, "resume must be"),
    ],
)
def test_bad_values_are_refused_before_any_evaluation(solve, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve(fun := Simulator(), **{"has_aux": True, "constraints": WALLS} | options)
    assert not fun.runs


def test_wrong_outputs_are_named(solve, bowl):
    with pytest.raises(TypeError, match="must return a pair"):
        solve(bowl(), has_aux=True)
    with pytest.raises(TypeError, match="pass has_aux=True"):
        solve(Simulator())
    with pytest.raises(KeyError, match=r"called as fun\(aux\)"):
        solve(lambda x: (0.0, {}), has_aux=True, constraints=WALLS)
