"""evosax's strategies as methods."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from study_cases import March, bowl, compare
from toy_environments import Steer

import liso_jax as liso
from liso_jax import host, rl
from liso_jax.interop import from_evosax

algorithms = pytest.importorskip("evosax.algorithms")
KEY = jax.random.key(0)


def shifted(x):
    return ((x - 1) ** 2).sum()


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", ["Open_ES", *slow("CMA_ES", "CR_FM_NES")])
def test_the_steps_are_those_of_evosax(name):
    kind, x0 = getattr(algorithms, name), jnp.arange(3.0)
    if name == "Open_ES":
        options = {"optimizer": optax.adam(0.1)}
        theirs = kind(8, x0, std_schedule=optax.constant_schedule(0.3), **options)
        params = theirs.default_params
    else:
        options, theirs = {"c_c": 0.3}, kind(8, x0)
        params = theirs.default_params.replace(std_init=0.3, **options)
    method = from_evosax(kind, sigma=0.3, batch_size=8, **options)
    state, inner = method.init(x0, budget=40), theirs.init(KEY, x0, params)
    for key in jax.random.split(KEY, 5):
        batch, state = method.ask(key, state)
        points, inner = theirs.ask(jax.random.split(key)[0], inner, params)
        np.testing.assert_allclose(batch.x, points, atol=1e-4)
        state, _ = method.tell(state, batch, jax.vmap(shifted)(batch.x))
        inner, _ = theirs.tell(key, points, jax.vmap(shifted)(points), inner, params)
    np.testing.assert_allclose(method.estimate(state), inner.mean, atol=1e-4)


@pytest.mark.parametrize(
    "name", ["SNES", *slow("xNES", "LM_MA_ES", "ARS", "PSO", "DifferentialEvolution")]
)
def test_sigma_is_the_deviation_of_the_first_batch(name):
    method = from_evosax(getattr(algorithms, name), sigma=jnp.array([0.1, 3]), batch_size=1000)
    batch, _ = method.ask(KEY, method.init(jnp.array([5.0, -5]), budget=1000))
    np.testing.assert_allclose((batch.x - jnp.array([5, -5])).std(0), [0.1, 3], rtol=0.1)


@pytest.mark.parametrize("name", ["SNES", *slow("CMA_ES", "DifferentialEvolution", "SimpleES")])
def test_minimize_with_a_pytree_bounds_and_failed_values(name):
    def fun(x):
        is_inside = (x["a"] <= 0.5) & (x["b"] <= 2).all()
        return jnp.where(
            is_inside, jnp.where(x["b"][0] < -0.5, jnp.nan, shifted(x["b"]) - x["a"]), -9
        )

    method = from_evosax(getattr(algorithms, name), sigma=1.0, batch_size=24)
    x0, bounds = {"a": 0.0, "b": jnp.zeros(2)}, (-2, {"a": 0.5, "b": 2})
    result = liso.minimize(fun, x0, key=KEY, budget=3001, method=method, bounds=bounds)
    assert result.fun == pytest.approx(-0.5, abs=0.01)
    assert result.num_failed > 0


@pytest.mark.slow
def test_on_the_host_with_known_points():
    method, known = from_evosax(algorithms.SNES, sigma=1.0), ([[3.0, 3.0]], [8.0])
    result = host.minimize(shifted, np.zeros(2), key=KEY, budget=601, method=method, known=known)
    assert result.fun < 1e-3


def test_a_sweep_over_sigma_and_parameters_is_one_program(compilations):
    methods = {s: from_evosax(algorithms.SNES, sigma=s, lr_std_init=s / 4) for s in (0.1, 0.5, 1)}
    compare({"first": March()}, {"bowl": bowl()})  # a process's first study probes XLA's options
    compilations.clear()
    study = compare(methods, {"bowl": bowl()}, budget=60)
    assert sum("lambda" in each["fun_name"] for each in compilations) == 1
    assert len(set(study.best[:, 0, 0, -1])) == 3


def test_a_study_given_a_bare_strategy_names_the_adapter():
    with pytest.raises(TypeError, match=r"from_evosax\(SNES\)"):
        compare({"m": algorithms.SNES}, {"p": bowl()})


@pytest.mark.slow
def test_it_trains_a_policy():
    method = from_evosax(algorithms.SNES, sigma=0.5, batch_size=16)
    options = {"key": KEY, "budget": 1600, "method": method, "normalize_observations": False}
    training = rl.train(Steer(), lambda gain, position: gain * position, 0.0, **options)
    assert training.curve.mean_return[0] < -3 < -0.1 < training.curve.mean_return[-1]


@pytest.mark.parametrize(
    ("strategy", "options", "message"),
    [
        ("CMA_ES", {}, "must be a class"),
        (algorithms.SNES, {"sigma": -1}, "sigma must be positive"),
        (algorithms.SNES, {"batch_size": 0}, "batch_size must be"),
        (algorithms.SNES, {"population_size": 8}, "batch_size"),
        (algorithms.SNES, {"sigma": 1, "std_init": 1}, "same thing"),
        (algorithms.SNES, {"speed": 1}, "no option speed.*lr_std_init"),
        (algorithms.Open_ES, {"batch_size": 7}, "even"),
        (algorithms.SV_CMA_ES, {}, "several populations"),
    ],
)
def test_bad_arguments_are_named(strategy, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        from_evosax(strategy, **options)
