"""Environments of unusual lengths or shapes, and policies that do not fit them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY
from toy_environments import Steer, ThreeSteps

from liso_jax import rl
from liso_jax.rl._policy import make_policy

LOGITS = jnp.ones((1, 5))


def test_a_network_with_too_many_actions_is_refused():
    apply, params = rl.MLP(rl.Discrete(5), ()), [{"weight": LOGITS, "bias": jnp.zeros(5)}]
    message = "chooses among 5 actions, but the environment has 2"
    with pytest.raises(ValueError, match=message):
        rl.train(ThreeSteps(), apply, params, key=KEY, budget=64)
    with pytest.raises(ValueError, match=message):
        rl.evaluate(ThreeSteps(), make_policy(apply, params), key=KEY)


def test_an_integer_that_names_no_action_fails_its_episode():
    def folded(shift, x):  # out of range after the end too, where it does not count
        return jnp.argmax(x @ LOGITS) % 2 + shift + 9 * jnp.isnan(x)

    returns = [
        rl.evaluate(ThreeSteps(), make_policy(folded, jnp.array(shift)), key=KEY)[0]
        for shift in (-1, 0, 1, 2)
    ]
    np.testing.assert_array_equal(returns, [np.nan, 3, 3, np.nan])


@pytest.mark.parametrize(
    ("env", "space", "message"),
    [
        (Steer(), rl.Discrete(3), "among 3 actions, but the environment takes floats"),
        (Steer(), rl.Continuous(-1, 1, (2,)), r"takes actions of shape \(1,\)"),
        (ThreeSteps(), rl.Continuous(0, 1), "takes one integer below 2"),
    ],
)
def test_a_network_for_another_kind_of_action_is_refused(env, space, message):
    with pytest.raises(ValueError, match=message):
        rl.train(env, rl.MLP(space), key=KEY, budget=64)


def test_parameters_for_another_network_are_refused():
    params = [{"weight": LOGITS, "bias": jnp.zeros(5)}]
    with pytest.raises(ValueError, match="params give 5 outputs"):
        rl.train(ThreeSteps(), rl.MLP(rl.Discrete(2), ()), params, key=KEY, budget=64)


@pytest.fixture(scope="module")
def envs():
    return pytest.importorskip("brax.envs")


@pytest.fixture(scope="module")
def wage(envs):
    class Wage(envs.Env):
        """Pays 1 a step, for ever."""

        action_size, observation_size, backend = 1, 1, None

        def reset(self, rng):
            return envs.State(None, jnp.zeros(1), jnp.zeros(()), jnp.zeros(()))

        def step(self, state, action):
            return state.replace(reward=jnp.ones(()))

    return Wage()


@pytest.mark.parametrize(
    ("length", "repeat", "max_steps", "paid"),
    [(3000, 1, None, 3000), (3000, 2, None, 3000), (3000, 1, 7, 7), (None, 1, None, 1000)],
)
@pytest.mark.slow
def test_brax_s_episode_length_is_followed(envs, wage, length, repeat, max_steps, paid):
    if length:
        wage = envs.training.AutoResetWrapper(envs.training.EpisodeWrapper(wage, length, repeat))
    idle = make_policy(lambda _, x: x, None)
    assert rl.evaluate(rl.make(wage, max_steps=max_steps), idle, key=KEY, num_episodes=1) == paid


@pytest.mark.slow
def test_a_batched_brax_environment_is_refused(envs, wage):
    class Fleet(envs.Wrapper):
        def reset(self, rng):
            return jax.vmap(self.env.reset)(jax.random.split(rng, 4))

    for env in envs.training.VmapWrapper(wage, 4), envs.training.wrap(wage), Fleet(wage):
        with pytest.raises(ValueError, match="is batched"):
            rl.train(env, key=KEY, budget=64)
