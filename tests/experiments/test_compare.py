"""What `compare` records."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from study_cases import Broken, March, bowl, compare

import liso_jax as liso
from liso_jax.experiments import Problem, _compare, bbob, error_curves, sphere

RANDOM = liso.RandomSearch(1.0, batch_size=4)


def test_records_are_exact_within_a_batch_and_end_with_the_budget():
    study = compare({"slow": March(0.9), "quick": March(0.5)}, {"bowl": bowl()})
    assert study.best.shape == (2, 1, 3, len(study.num_evals))
    assert (study.num_evals[0], study.num_evals[-1]) == (1, 30)
    np.testing.assert_allclose(study.best[0, 0, 0], 2 * 0.81**study.num_evals, rtol=1e-5)
    for hits, rate in zip(study.hits[:, 0, 0], (0.81, 0.25), strict=True):
        needed = np.maximum(np.ceil(np.log(study.targets / 2) / np.log(rate)), 1)
        np.testing.assert_array_equal(hits, np.where(needed <= 30, needed, np.inf))
    assert study.table().ert == {"bowl": {"slow": np.inf, "quick": 14}}


def test_the_score_is_the_share_of_targets_over_budgets():
    study = compare({"m": March(0.9)}, {"bowl": bowl()})
    gaps = 2 * 0.81 ** np.geomspace(20, 30, 40).round()
    assert study.scores == pytest.approx((gaps[:, None] <= np.logspace(2, -8, 51)).mean())


def test_every_method_meets_the_same_starts_and_each_seed_its_own():
    study = compare({"a": March(0.5), "b": March(0.25)}, {"bowl": bowl(spread=0.5)})
    starts = study.best[:, 0, :, 0] / [[0.25], [0.0625]]
    np.testing.assert_allclose(starts[0], starts[1], rtol=1e-6)
    assert len(set(starts[0])) == 3


def test_runs_do_not_depend_on_how_the_study_is_cut(monkeypatch):
    whole = compare({"r": RANDOM}, {"other": bowl(), "bowl": bowl()}, num_seeds=11).best[0, 1]
    assert len(set(whole[:, -1])) == 11
    np.testing.assert_array_equal(compare({"r": RANDOM}, {"bowl": bowl()}).best[0, 0], whole[:3])
    monkeypatch.setattr(_compare, "_takes_seeds_in_turn", lambda: False)  # as on an accelerator
    side_by_side = compare({"r": RANDOM}, {"bowl": bowl()}, num_seeds=11, chunk_size=4)
    np.testing.assert_allclose(side_by_side.best[0, 0], whole, rtol=1e-4)


def test_a_sweep_over_many_functions_is_one_program(compilations):
    methods = {sigma: liso.RandomSearch(sigma, batch_size=5) for sigma in (0.5, 1.0, 2)}
    problems = bbob(2, (1, 2), functions=(1, 2, 5, 8))
    compare({"r": RANDOM}, {"bowl": bowl()})
    compilations.clear()
    study = compare(methods, problems)
    assert len(compilations) == 1
    assert study.methods == ("0.5", "1.0", "2")
    tiny = compare({"r": liso.RandomSearch(1e-9, batch_size=5)}, {"b": bowl()}).best
    assert tiny == pytest.approx(2)


def test_each_problem_of_a_shared_program_is_its_own():
    def shifted(offset):
        return Problem(lambda x: sphere(x) + offset, jnp.ones(2))

    problems = {"a": shifted(1.0), "abs": Problem(jnp.sum, jnp.ones(2)), "b": shifted(7.0)}
    np.testing.assert_allclose(compare({"m": March()}, problems).best[0, :, 0, 0], [1.5, 1, 7.5])


def test_a_new_callback_is_never_mistaken_for_an_earlier_one():
    def problem(c):
        def fun(x):
            like = jax.ShapeDtypeStruct((), x.dtype)
            return jax.pure_callback(lambda y: y.sum(-1) + c, like, x, vmap_method="expand_dims")

        return Problem(fun, jnp.ones(2))

    for _ in range(2):
        study = compare({"m": March()}, {c: problem(c) for c in (1, 3)})
        np.testing.assert_allclose(study.best[0, :, 0, 0], [2, 4])


def test_pytrees_bounds_failed_values_and_no_minimum():
    def fun(x, shift):
        return jnp.where(x["a"] > 0.3, jnp.nan, x["a"] + x["b"].sum() + shift)

    problem = Problem(fun, {"a": 1.0, "b": jnp.ones(2)}, bounds=(0.1, 2), args=(5.0,))
    study = compare({"quick": March(0.5), "slow": March(0.95)}, {"mine": problem})
    np.testing.assert_allclose(study.best[0, 0, 0, [0, 1, -1]], [np.inf, 5.75, 5.3], rtol=1e-6)
    assert study.scores[0].min() == 1 > study.scores[1].max()
    assert "best value that any run found" in str(study.table())


def test_a_noisy_problem_is_scored_at_the_answer():
    class Stays(March):
        def answer(self, context, memory):
            return 2 * context.x0

    def fun(x, key):
        return sphere(x) + jax.random.normal(key)

    noisy = {"x0": jnp.ones(2), "stochastic": True, "minimum": 0.0}
    problems = {"exact": Problem(fun, noiseless=sphere, **noisy), "mean": Problem(fun, **noisy)}
    exact, mean = compare({"m": Stays()}, problems).best[0]
    assert (exact == 8).all()
    assert mean == pytest.approx(8, abs=0.4)


@pytest.mark.slow
def test_only_feasible_points_count_and_one_on_a_limit_is_feasible():
    limit = liso.Constraint(lambda x: 0.1 * x[0] + 0.1 * x[1] + 0.1 * x[2], upper=0.9)
    problem = Problem(
        lambda x: sphere(x - 9), jnp.zeros(3), constraints=limit, integrality=True, sigma=3.0
    )
    with pytest.warns(UserWarning, match="cannot honour constraints"):
        study = compare({"ours": liso.CovarianceLiso(), "r": RANDOM}, {"p": problem}, budget=2000)
    assert (study.best[0, 0, :, -1] == 108).all()
    with pytest.raises(ValueError, match="Use compare"):
        error_curves(RANDOM, problem, key=jax.random.key(0), budget=8)


def test_a_failure_is_recorded_and_the_study_goes_on():
    with pytest.warns(UserWarning, match="'broken' failed on 'three'.*not in three"):
        study = compare({"broken": Broken(), "fine": March()}, {"three": bowl(3), "two": bowl()})
    assert list(study.failures) == [("broken", "three")]
    np.testing.assert_array_equal(np.isnan(study.best).any((2, 3)), [[True, False], [False, False]])
    assert (study.scores[0, 0] == 0).all()
    assert "broken failed on three" in str(study.table())


def test_memory_does_not_grow_with_the_budget(capsys):
    study = compare({"m": March()}, {"bowl": bowl()}, budget=2 * 10**9, progress=True)
    assert study.best.shape[-1] <= 100
    assert (study.hits[..., -1] == 14).all()
    assert "3/3" in capsys.readouterr().err


def in_another_process(code, **env):
    start = "from study_cases import *; import numpy as np\n"
    env = (
        os.environ
        | env
        | {"PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])}
    )
    subprocess.run([sys.executable, "-c", start + code], env=env, check=True, timeout=300)


@pytest.mark.slow
def test_a_mesh_changes_no_run():
    code = """
given = {"r": liso.RandomSearch(1.0, batch_size=4)}, experiments.bbob(2, functions=(1, 8))
spread = compare(*given, num_seeds=7, mesh=jax.make_mesh((3,), ("seeds",)))
assert not spread.failures
np.testing.assert_allclose(spread.best, compare(*given, num_seeds=7).best, rtol=1e-4)
"""
    in_another_process(code, JAX_NUM_CPU_DEVICES="3")


@pytest.mark.slow
def test_batched_solvers_do_not_wait_for_each_other():
    code = """
def fun(x):
    return jnp.linalg.cholesky(jnp.eye(100) * (1 + x @ x) + 0.5).sum()
problems = {name: experiments.Problem(fun, jnp.ones(2)) for name in range(os.cpu_count() + 2)}
assert not compare({"m": March(batch_size=16)}, problems, budget=800).failures
"""
    in_another_process("import os\n" + code)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": [RANDOM]}, "methods must be a dict"),
        ({"methods": {}}, "methods is empty"),
        ({"methods": {"m": liso.CovarianceLiso}}, r"methods\['m'\]"),
        ({"methods": {1: RANDOM, "1": RANDOM}}, "read the same"),
        ({"problems": {"p": sphere}}, r"problems\['p'\]"),
        ({"problems": {"p": Problem(jnp.abs, jnp.ones(2))}}, r"(?s)scalar.*problems\['p'\]"),
        ({"problems": {"p": bowl(minimum=np.nan)}}, "minimum must be"),
        ({"problems": {"p": bowl(spread=-1)}}, "spread must be"),
        ({"problems": {"p": bowl(noiseless=sphere)}}, "stochastic=True"),
        ({"key": 0}, "key must be"),
        ({"budget": 0}, "budget must be"),
        ({"num_seeds": 0}, "num_seeds must be"),
        ({"num_seeds": 10**12}, "Lower num_seeds"),
        ({"targets": [0.0]}, "targets must be"),
        ({"mesh": 2}, "mesh must be"),
        ({"checkpoint": True}, "checkpoint must be"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare(**{"methods": {"r": RANDOM}, "problems": {"p": bowl()}} | options)
