"""Large matrices are perturbed by `a b'`, which is never formed."""

import re

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY
from toy_environments import Steer

import liso_jax as liso
from liso_jax import rl
from liso_jax._jax import factors as rewriting
from liso_jax._jax.frozen import freeze
from liso_jax._problem.layout import Layout
from liso_jax.rl import _defaults
from liso_jax.rl._policy import as_function, make_policy
from liso_jax.rl._trainable import floats_of

SPACE = rl.Continuous(-np.inf, np.inf, (2,))
X = np.array([0.3, -1.0, 0.5], "float32")


def built_in(network):
    return network, network.init(KEY, X)


def linen(*layers):
    model = nn.Sequential(layers)
    return model.apply, model.init(KEY, X)


def in_nnx():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # it lags behind the newest JAX
    graph, state = nnx.split(nnx.Linear(3, 2, rngs=nnx.Rngs(0)))
    return (lambda state, x: nnx.merge(graph, state)(x)), state


def tied(params, x):
    return jnp.einsum("ij,j", params["w"], jax.jit(jnp.dot)(x, params["w"]))


def in_a_loop(params, x):
    return jax.lax.fori_loop(0, 2, lambda _, x: jnp.tanh(x @ params[0]), x) @ params[1]


MODELS = {
    "mlp": lambda: built_in(rl.MLP(SPACE, (5, 4))),
    "gru": lambda: built_in(rl.GRU(SPACE, 4)),
    "flax": lambda: linen(nn.Dense(5), nn.LayerNorm(), nn.relu, nn.remat(nn.Dense)(2)),
    "nnx": in_nnx,
    "equinox": lambda: (lambda model, x: model(x), eqx.nn.MLP(3, 2, 5, 2, key=KEY)),
    "used twice": lambda: (tied, {"w": jnp.ones((3, 4))}),
    "embedding": lambda: linen(jnp.argmax, nn.Embed(3, 4), nn.Dense(2)),
    "in a loop": lambda: (in_a_loop, [jnp.eye(3), jnp.ones((3, 2))]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_factors_act_as_their_product_added_to_the_weights(name):
    apply, params = MODELS[name]()
    policy = make_policy(apply, params, memory=jnp.ones(4) if name == "gru" else None)
    function, rng = as_function(policy), np.random.default_rng(0)
    leaves = jax.tree.leaves(floats_of(freeze(params)))
    factors = [
        tuple(rng.normal(0, 0.5, n).astype("float32") for n in leaf.shape)
        if leaf.ndim == 2
        else None
        for leaf in leaves
    ]
    summed = [a + np.outer(*pair) if pair else a for a, pair in zip(leaves, factors, strict=True)]
    found = jax.jit(lambda: rewriting.call(function, leaves, factors, X, policy.memory))()[0]
    expected = jax.jit(function)(summed, X, policy.memory)[0]
    assert np.abs(expected).max() > 0.01
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)
    matrices = {leaf: len(pair[0]) for leaf, pair in enumerate(factors) if pair}
    assert rewriting.uses_of(function, leaves, X, policy.memory).rows == matrices


def test_a_large_policy_learns():
    mlp = rl.MLP(Steer.action_space, (128, 128))
    returns = rl.train(Steer(), mlp, key=KEY, budget=4000).curve.mean_return
    assert returns[-1] > returns[0] / 5


def largest_array(apply, params):
    def train(key):
        method = liso.CovarianceLiso(batch_size=512)
        return rl.train(Steer(), apply, params, key=key, budget=5000, method=method)

    shapes = re.findall(r"tensor<((?:\d+x)+)", jax.jit(train).lower(KEY).as_text())
    return max(np.prod([int(n) for n in shape.split("x")[:-1]]) for shape in set(shapes))


@pytest.mark.slow
def test_a_batch_holds_no_copies_of_a_large_matrix_unless_it_must():
    model = eqx.nn.MLP(1, 1, 200, 2, key=KEY)
    assert largest_array(lambda model, x: model(x), model) < 32 * 200**2

    def normalised(model, x):
        return model(x) / jnp.linalg.norm(model.layers[1].weight)

    assert largest_array(normalised, model) >= 256 * 200**2


@pytest.mark.slow
def test_the_default_sigma_falls_with_the_fan_in_and_the_depth():
    mlp, params = built_in(rl.MLP(SPACE, (64, 4)))
    policy, layout = make_policy(mlp, params), Layout.of(params)
    choice = _defaults.Choice.of(liso.CovarianceLiso(), policy, layout, X)
    task = choice.for_budget(params, None, 1000, is_trained=True)[1]
    sigmas = [layer["weight"][0, 0] for layer in task.layout.unravel(task.widths)]
    np.testing.assert_allclose(sigmas, [0.1 / 2, 0.1 / 2 * (16 / 64) ** 0.5, 0.1], rtol=1e-6)


def test_a_policy_s_side_effects_and_callbacks_survive_the_rewriting():
    def noisy(params, x):
        jax.debug.callback(calls.append, x @ params)
        return jax.pure_callback(np.negative, jax.ShapeDtypeStruct((2,), "float32"), x @ params)

    calls, function = [], as_function(make_policy(noisy, jnp.zeros((3, 2))))
    factors = [(jnp.ones(3), jnp.array([1.0, 2.0]))]
    found = jax.jit(lambda x: rewriting.call(function, [jnp.zeros((3, 2))], factors, x, None))(X)[0]
    np.testing.assert_allclose(found, [0.2, 0.4], rtol=1e-5)
    jax.effects_barrier()
    assert len(calls) == 1
