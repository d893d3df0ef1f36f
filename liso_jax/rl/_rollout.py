"""Playing episodes."""

from typing import Any

import jax
import jax.numpy as jnp

from liso_jax._driver import repeating
from liso_jax._driver.compiling import compiled
from liso_jax._problem import checks
from liso_jax._pytrees.frozen import freeze, thaw
from liso_jax._pytrees.structs import PyTree
from liso_jax._pytrees.traced import Traced, trace
from liso_jax.rl._actions import check_action, check_choices, is_allowed
from liso_jax.rl._adapters import as_environment
from liso_jax.rl._environment import Environment
from liso_jax.rl._moments import Moments
from liso_jax.rl._policy import Policy, check_policy


def evaluate(env: Any, policy: Policy, *, key: jax.Array, num_episodes: int = 100) -> jax.Array:
    """The return of each of `num_episodes` fresh episodes.

    Args:
        env: Anything that `train` accepts.
        policy: From `train` or `load_policy`.
        key: A JAX random key.
        num_episodes: How many to play.
    """
    count = checks.whole_number("num_episodes", num_episodes)
    given, key = (freeze(as_environment(env)), check_policy(policy)), checks.random_key(key)
    episode = trace(lambda given, key: play(thaw(given[0]), given[1], key)[0], given, key)
    return compiled(_returns, None, (episode, jax.random.split(key, count)))()


def _returns(episodes: tuple[Traced, jax.Array]) -> jax.Array:
    episode, keys = episodes
    return jax.vmap(episode)(keys)


def first_observation(env: Environment) -> PyTree:
    """An observation's shapes and dtypes."""
    return jax.eval_shape(lambda: _reset(env, jax.random.key(0))[0])


def play(env: Environment, policy: Policy, key: jax.Array) -> tuple[jax.Array, Moments]:
    """One episode's return, and the moments of the observations that the policy acted on."""
    reset_key, step_key = jax.random.split(key)

    def step(index: Any, observation: PyTree, state: PyTree) -> tuple[Any, ...]:
        action = check_action(env, policy(observation))
        outcome = env.step(jax.random.fold_in(step_key, index), state, action)
        if not isinstance(outcome, tuple | list) or len(outcome) != 4:
            raise TypeError("env.step must return (observation, state, reward, done).")
        reward = jnp.where(is_allowed(env, action), _scalar("reward", outcome[2]), jnp.nan)
        return *outcome[:2], reward, _scalar("done", outcome[3])

    def advance(index: jax.Array, carry: Any) -> Any:
        running, total, moments, observation, state = carry
        moments = moments.add(observation, running)
        observation, state, reward, done = step(index, observation, state)
        total += jnp.where(running, reward, 0).astype(total.dtype)
        return running & (done == 0), total, moments, observation, state

    first = _reset(env, reset_key)
    # A state may start with integers or Python numbers that the first step turns into floats.
    later = jax.eval_shape(step, 0, *first)[:2]
    first = jax.tree.map(_cast_like, first, later)
    check_choices(env, policy, first[0])
    start: Any = (jnp.array(True), jnp.zeros(()), Moments.empty(first[0]), *first)
    return repeating.repeat(int(env.max_steps), advance, start, lambda carry: carry[0])[1:3]


def _reset(env: Environment, key: jax.Array) -> tuple[PyTree, PyTree]:
    first = env.reset(key)
    if not isinstance(first, tuple | list) or len(first) != 2:
        raise TypeError("env.reset must return (observation, state).")
    return jax.tree.map(jnp.asarray, tuple(first))


def _cast_like(leaf: jax.Array, later: jax.ShapeDtypeStruct) -> jax.Array:
    return leaf if leaf.dtype == later.dtype else leaf.astype(later.dtype)


def _scalar(name: str, value: Any) -> jax.Array:
    if jnp.size(value) != 1:
        raise ValueError(f"env.step must return one {name}, got shape {jnp.shape(value)}.")
    return jnp.reshape(value, ())
