import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY
from toy_environments import Lottery, Steer, ThreeSteps

import liso_jax as liso
from liso_jax import rl

STEER = Steer()


def flax_policy():
    model = nn.Sequential([nn.Dense(16), nn.tanh, nn.Dense(1)])
    return model.apply, model.init(KEY, jnp.zeros(1))


def equinox_policy():
    return (lambda model, x: model(x)), eqx.nn.MLP(1, 1, 16, 1, jnp.tanh, key=KEY)


@pytest.mark.slow
@pytest.mark.parametrize("make", [flax_policy, equinox_policy])
def test_models_of_other_libraries_learn_and_can_be_stored(make, tmp_path):
    apply, params = make()
    policy = rl.train(STEER, apply, params, key=KEY, budget=4000, episodes_per_candidate=2).policy
    assert jax.tree.structure(policy.params) == jax.tree.structure(params)
    assert policy(jnp.array([0.7]))[0] == pytest.approx(-0.7, abs=0.15)
    np.testing.assert_allclose(policy.observation_mean, 0, atol=0.1)
    np.testing.assert_allclose(policy.observation_std, 1, atol=0.1)
    rl.save_policy(tmp_path / "policy.npz", policy)
    loaded = rl.load_policy(tmp_path / "policy.npz", apply, like=params)
    assert loaded(jnp.array([0.7])) == policy(jnp.array([0.7]))


@pytest.mark.slow
def test_seeds_can_be_vmapped():
    def train(key):
        return rl.train(STEER, key=key, budget=1000)

    keys = jax.random.split(KEY, 3)
    curve = jax.jit(jax.vmap(train))(keys).curve
    assert curve.num_episodes[:, [0, -1]].tolist() == 3 * [[0, 1000]]
    assert len(set(curve.mean_return[:, -1].tolist())) == 3
    assert (curve.mean_return[:, -1] > curve.mean_return[:, 0] / 4).all()
    np.testing.assert_allclose(curve.mean_return[1, :3], train(keys[1]).curve.mean_return[:3], 1e-3)


def test_nothing_after_the_end_of_an_episode_counts():
    training = rl.train(ThreeSteps(), key=KEY, budget=25, method=liso.RandomSearch(batch_size=10))
    assert (training.curve.mean_return == 3).all()
    assert training.num_failed == 0
    np.testing.assert_allclose(training.policy.observation_mean, np.mean([0, 1, 2]), rtol=1e-5)
    np.testing.assert_allclose(training.policy.observation_std, np.std([0, 1, 2]), rtol=1e-5)


@pytest.mark.slow
def test_common_random_numbers_make_equal_policies_tie():
    def train(shared):
        options = {"common_random_numbers": shared, "budget": 64}
        return rl.train(Lottery(), key=KEY, **options).policy

    shared, separate = train(True), train(False)
    assert not shared.params[-1]["weight"].any()
    assert separate.params[-1]["weight"].any()
    returns = rl.evaluate(Lottery(), shared, key=KEY, num_episodes=400)
    np.testing.assert_allclose(np.bincount(returns.astype(int)), [0, 100, 100, 100, 100], atol=30)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((object(),), "env has no reset"),
        ((STEER, lambda params, x: x), "params is missing"),
        ((STEER, lambda params, x: x, {"n": 1}), "no floats"),
        ((STEER, lambda params, x: jnp.zeros(3), 0.0), "shape"),
        ((ThreeSteps(), lambda params, x: jnp.zeros(2), 0.0), "argmax"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rl.train(*arguments, key=KEY, budget=100)
