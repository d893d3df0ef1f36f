"""Programs compiled for an H100. These need JAX's CUDA plugin and XLA_FLAGS="", but no GPU."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY

import liso_jax as liso
from liso_jax import control, experiments, rl

pytest.importorskip("jax_cuda13_plugin")

from benchmarks.h100 import programs
from benchmarks.h100.compiling import dispatched, jitted
from benchmarks.h100.counting import SCOPE, count, evaluation, precisions, totals

pytestmark = pytest.mark.slow

MATRIX = np.random.default_rng(0).normal(size=(200, 8)).astype("float32")
START = np.zeros(8, "float32")
QUICK = liso.RandomSearch(batch_size=64)


def found_in(function):
    (program,) = jitted(function, jnp.eye(64), jnp.int32(3))
    found = totals(program.as_text())
    return found["steps"], found["solver_calls"], found["waits"]


def test_each_count_is_of_what_it_names():
    def loop(trips, step):
        return lambda x: jax.lax.fori_loop(0, trips, lambda _, x: step(x), x)

    turn = evaluation(lambda x: jnp.sin(x) + x.T)
    assert found_in(lambda x, n: loop(5, turn)(x)) == (5, 0, 0)
    assert found_in(lambda x, n: loop(5, lambda x: jnp.linalg.cholesky(turn(x)))(x)) == (5, 5, 0)
    assert found_in(lambda x, n: loop(n, loop(5, turn))(x)) == (500, 0, 100)
    assert found_in(lambda x, n: loop(5, lambda x: loop(n, jnp.cos)(turn(x)))(x)) == (5, 0, 5)
    assert found_in(lambda x, n: jax.lax.cond(n > 0, jnp.linalg.cholesky, jnp.cos, x)) == (0, 1, 1)


@pytest.mark.parametrize("size", [64, 4096])  # XLA's own kernel, and cuBLAS
def test_tf32_is_found(size):
    for precision, expected in (None, 1), ("highest", 0):
        product = evaluation(functools.partial(jnp.matmul, precision=precision))
        found = count(jitted(product, *[jax.ShapeDtypeStruct((size, size), "float32")] * 2))
        assert found.tf32_products == expected


@evaluation
def residuals(x):
    return MATRIX @ x - 1


def squares(x):
    return jnp.sum(residuals(x) ** 2)


def minimize(key, fun=squares, **options):
    return liso.minimize(fun, START, key=key, budget=640, method=QUICK, **options)


def plan(key):
    planner = control.Planner(lambda x, u: residuals(x + u)[:8], lambda x, u: x.sum(), horizon=3)
    return planner.act(key, planner.init(START), START)


def curves(key):
    experiments.error_curves(QUICK, experiments.Problem(squares, START), key=key, budget=640)


def study(key):
    experiments.compare(
        {"a": QUICK}, {"b": experiments.Problem(squares, START)}, key=key, budget=640
    )


def constrained(key):
    limit = liso.Constraint(squares, upper=1.0)
    method = liso.CovarianceLiso(batch_size=64)
    return liso.minimize(jnp.sum, START, key=key, budget=640, method=method, constraints=limit)


def fit(key):
    return liso.least_squares(residuals, START, key=key, budget=640, method=QUICK)


def posterior(key):
    return liso.posterior(lambda x: -squares(x), START, key=key, budget=8000)


def users_precisions(compile, call):
    return {each for one in compile(call, KEY) for each in precisions(one.as_text(), SCOPE)}


def test_a_planner_s_model_avoids_tf32_unless_the_user_chose_it():
    assert users_precisions(jitted, plan) == {True}
    with jax.default_matmul_precision("tensorfloat32"):
        assert users_precisions(jitted, plan) == {False}


def test_a_policy_keeps_the_fast_default():
    def train(key):
        def act(params, observation):
            return jnp.tanh(evaluation(jnp.matmul)(MATRIX, params * observation[0])).sum()[None]

        return rl.train(programs.ENV, act, START, key=key, budget=640, method=QUICK)

    assert users_precisions(jitted, train) == {False}


def test_a_precision_that_the_user_chose_is_kept():
    def chosen(x):
        return evaluation(jnp.matmul)(MATRIX, x, precision="tensorfloat32").max()

    assert users_precisions(jitted, functools.partial(minimize, fun=chosen)) == {False}
    with jax.default_matmul_precision("tensorfloat32"):
        assert users_precisions(jitted, minimize) == {False}


@pytest.mark.parametrize(
    ("compile", "call"),
    [(jitted, call) for call in (minimize, constrained, fit, posterior)]
    + [(dispatched, call) for call in (minimize, curves, study)],
)
def test_the_user_s_function_avoids_tf32(compile, call):
    assert users_precisions(compile, call) == {True}


def test_a_plain_call_at_a_small_batch_seldom_waits_for_the_host():
    call = programs.search(liso.RandomSearch, 8, 10)
    assert count(dispatched(call, KEY)).waits <= 1 / 8


def test_the_memory_of_many_fits_is_linear_in_the_residuals():
    fits, points = 1024, 1000
    found = count(jitted(programs.many(fits, programs.fit(points)), KEY))
    assert found.kilobytes * 1000 < 50 * fits * points * 4  # a square would be 1,000 such copies
