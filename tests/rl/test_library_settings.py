"""An environment's own settings hold as they do in its library's trainer."""

import types

import jax
import jax.numpy as jnp
import pytest
from cases import KEY

from liso_jax import rl
from liso_jax.rl._policy import make_policy

pytestmark = pytest.mark.slow  # importing either library takes seconds
IDLE = make_policy(lambda action, observation: action, jnp.zeros(1))


def clock(base, state_of, observe=lambda time: time[None], **config):
    """An environment of a library's class, which pays the number of each step."""

    def at(time):
        return state_of(time, observe(time), time, 0 * time, {}, {})

    members = {
        "__init__": lambda self: vars(self).update(
            {"_config": types.SimpleNamespace(**config)} if config else {}
        ),
        "reset": lambda self, key: at(jnp.zeros(())),
        "step": lambda self, state, action: at(state.reward + 1).replace(info=state.info),
        "action_size": 1,
    }
    return type("Clock", (base,), dict.fromkeys(base.__abstractmethods__) | members)()


def in_playground(**options):
    from mujoco_playground import MjxEnv, State

    return clock(MjxEnv, State, **{"episode_length": 6, "action_repeat": 1} | options)


def score(env, policy=IDLE):
    return rl.evaluate(env, policy, key=KEY, num_episodes=1)[0]


def test_playground_s_actions_are_repeated_and_their_rewards_summed():
    pytest.importorskip("mujoco_playground")
    env = rl.make(in_playground(action_repeat=3))
    assert env.max_steps == 2
    assert score(env) == sum(range(7))


def test_privileged_observations_are_hidden_except_from_a_policy_that_was_trained_on_them():
    pytest.importorskip("mujoco_playground")
    env = in_playground(observe=lambda t: {"state": t[None], "privileged_state": jnp.ones(5)})
    policy = rl.train(env, key=KEY, budget=16).policy
    assert list(policy.observation_mean) == ["state"]
    assert len(policy.params[0]["weight"]) == 1

    ones = jax.tree.map(jnp.ones_like, env.reset(KEY).obs)
    mlp = rl.MLP(rl.Continuous(-1, 1, (1,)))
    assert score(env, make_policy(mlp, mlp.init(KEY, ones), ones, ones)) == sum(range(7))


@pytest.mark.parametrize(("max_steps", "steps"), [(None, 4), (2, 2), (8, 8)])
def test_brax_s_episode_wrapper_sets_the_length_unless_max_steps_does(max_steps, steps):
    envs = pytest.importorskip("brax.envs")
    wrapped = envs.training.EpisodeWrapper(clock(envs.Env, envs.State), 4, action_repeat=1)
    assert score(rl.make(wrapped, max_steps=max_steps)) == sum(range(steps + 1))
    assert wrapped.episode_length == 4
