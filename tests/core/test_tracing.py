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
from liso_jax._jax.traced import trace
from liso_jax._phases.search import log_marks
from liso_jax._run import compiling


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


def test_another_budget_compiles_nothing_and_is_spent_exactly(compilations):
    def run(budget):
        return liso.minimize(bowl, jnp.zeros(2), key=KEY, budget=budget)

    run(100)
    compilations.clear()
    results = {budget: run(budget) for budget in (3, 11, 14, 1003)}
    # An accelerator's loops are counted, so there each budget has its own program.
    assert not compilations or jax.default_backend() != "cpu"
    for budget, result in results.items():
        steps = -(-(budget - 1) // 5)
        marks = np.minimum(5 * log_marks(steps), budget - 1)
        assert result.num_evals == budget
        np.testing.assert_array_equal(result.history.num_evals, marks)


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
    assert not first.calls_host


def test_a_program_never_keeps_the_callback_of_an_earlier_call():
    def sweep():
        for centre in (1, 3):

            def fun(x):
                measure = lambda y: ((y - centre) ** 2).sum(-1)  # noqa: B023, E731
                return jax.pure_callback(measure, x[0], x, vmap_method="expand_dims")

            yield solve(fun)[0]

    np.testing.assert_allclose([*sweep(), *sweep()], [1, 3, 1, 3], atol=0.05)


def test_a_callback_is_the_same_only_with_the_same_variables():
    def program(function):
        return trace(lambda _, x: function(x), None, jnp.ones(2)).program

    function = calling(2.0)
    assert program(function) == program(function) != program(calling(2.0))
    assert program(function).fingerprint.calls_host


def test_a_ref_is_read_as_it_is_now(compilations):
    centre = jax.new_ref(jnp.zeros(2))
    for y in (1.0, 3.0):
        centre[...] = jnp.full(2, y)
        compilations.clear()
        np.testing.assert_allclose(solve(lambda x: bowl(x, centre[...])), y, atol=0.05)
    assert not compilations

    def answer(y):
        return solve(lambda x, ref: bowl(x, 2 * ref[...]), args=(jax.new_ref(y),))[0]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(answer))(1.0), 2, atol=0.05)


def test_a_write_to_a_ref_is_not_lost():
    calls = jax.new_ref(0)
    trace(lambda _, x: jax.ref.addupdate(calls, (), 1) or x, None, 1.0)(1.0)
    assert calls[...] == 1


def test_a_function_may_switch_float64_on():
    """In float32, all of x would be lost beside the offset."""

    def precise(centre):
        def fun(x):
            with jax.enable_x64(True):
                moved = x.astype(jnp.float64) + 1e9
                return bowl(moved, 1e9 + np.array(centre)).astype(jnp.float32)

        return fun

    for centre in ([1.0, 2.0], [2.0, 1.0]):
        np.testing.assert_allclose(solve(precise(centre)), centre, atol=0.05)


def test_the_random_generator_in_force_is_part_of_a_trace():
    def program(is_partitionable):
        def draw(_, key):
            with jax.threefry_partitionable(is_partitionable):
                return jax.random.bits(key, (4,))

        return trace(draw, None, KEY).program

    assert program(True) == program(True) != program(False)


@pytest.mark.slow  # later tests must compile again
def test_a_scan_body_that_jax_has_traced_needs_its_cache_cleared():
    """The manual names this exception."""
    model = Model()

    def body(x, _):
        return x * model.y, None

    def value():
        return trace(lambda _, x: jax.lax.scan(body, x, length=1)[0], None, 1.0)(1.0)

    value()
    model.y = 5.0
    assert value() == 1
    jax.clear_caches()
    assert value() == 5
