"""A function is read afresh at each call, and compiled again only if it computes something else."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, QUICK, bowl
from toy_environments import ThreeSteps

import liso_jax as liso
from liso_jax import experiments, rl
from liso_jax._driver import compiling
from liso_jax._pytrees.traced import trace


class Model:
    y = 1.0

    def loss(self, x):
        return bowl(x, self.y)


def solve(fun, **options):
    return liso.minimize(fun, jnp.zeros(2), key=KEY, budget=2001, method=QUICK, **options).x


@pytest.mark.parametrize("kind", [int, float, lambda y: np.full(2, y, "float32")])
def test_a_change_in_what_the_function_reads_is_seen(kind):
    model = Model()
    for y in (1, 5):
        model.y = kind(y)
        np.testing.assert_allclose(solve(model.loss), y, atol=0.05)
        np.testing.assert_allclose(solve(lambda x, m: m.loss(x), args=(model,)), y, atol=0.05)


def test_so_it_is_in_error_curves():
    model = Model()
    for model.y in (1.0, 5.0):
        problem = experiments.Problem(model.loss, np.zeros(2), minimizer=model.y)
        curves = experiments.error_curves(QUICK, problem, key=KEY, budget=2000, num_seeds=2)
        assert curves.mean[-1] < 0.01


def test_so_it_is_in_policy_search(compilations):
    class Paying(ThreeSteps):
        def step(self, key, time, action):
            observation, time, reward, done = super().step(key, time, action)
            return observation, time, reward * self.pay, done

    env = Paying()
    for env.pay in (np.array([1.0]), np.array([5.0])):
        compilations.clear()
        training = rl.train(env, lambda p, x: p > 0, 0.0, key=KEY, budget=20, method=QUICK)
        returns = rl.evaluate(env, training.policy, key=KEY, num_episodes=2)
        assert {*training.curve.mean_return.tolist(), *returns.tolist()} == {3 * env.pay[0]}
    assert not compilations


def test_a_new_lambda_with_new_numbers_compiles_nothing(compilations):
    for y in (1.0, 2.0, 3.0):
        shift = np.array([0, y], "float32")
        compilations.clear()
        x = solve(lambda x: jax.nn.relu(bowl(x - shift, y)))  # noqa: B023
        np.testing.assert_allclose(x, shift + y, atol=0.05)
    assert not compilations


@pytest.mark.slow
def test_old_programs_are_let_go():
    def live_after(sizes):
        for size in sizes:
            compiling.compiled(jnp.sum, None, np.ones(size))()
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    kept = compiling._programs_for.cache_info().maxsize
    assert live_after(range(kept)) >= live_after(range(kept, kept + 8))


def scanning(y):
    return lambda x: jax.lax.scan(lambda x, _: (x * y, None), x, length=2)[0]


def calling(y):
    return lambda x: jax.pure_callback(lambda x: x * y, x, x)


@pytest.mark.parametrize(
    "make",
    [
        scanning,
        calling,
        lambda y: lambda x: x**y,
        lambda y: lambda x: x ** int(y),
        lambda y: lambda x: jax.jit(lambda x: x @ np.full(2, y))(x),
        lambda y: lambda x: (x - x[0]) if y == 2 else (x[0] - x),
        lambda y: lambda x: y,
    ],
)
def test_traces_are_equal_only_if_they_compute_the_same(make):
    def traced(y):
        return trace(lambda _, x: make(y)(x), None, x)

    x = jnp.array([2.0, 5.0])
    first, again, other = map(traced, (2.0, 2.0, 3.0))
    assert first.program == again.program != other.program
    np.testing.assert_allclose(other(x), make(3.0)(x))
    assert first.calls_host == (make is calling)
