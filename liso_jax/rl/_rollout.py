"""Playing episodes."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp

from liso_jax._jax import repeating
from liso_jax._jax.factors import Factors
from liso_jax._jax.frozen import freeze, thaw
from liso_jax._jax.structs import PyTree
from liso_jax._jax.traced import Traced, trace
from liso_jax._problem import checks
from liso_jax._problem.task import MAX_BUDGET
from liso_jax._run.compiling import compiled
from liso_jax.rl._actions import check_action, check_choices, is_allowed
from liso_jax.rl._adapters import as_environment
from liso_jax.rl._arena import Staff, hosting
from liso_jax.rl._candidate import Candidate, chooser
from liso_jax.rl._environment import Environment
from liso_jax.rl._gymnasium import Gymnasium
from liso_jax.rl._moments import Moments
from liso_jax.rl._policy import Policy, check_policy
from liso_jax.rl._trainable import floats_of

_WORDS_AN_EPISODE = 8  # at the least: its key, return, observation, state and moments


def evaluate(
    env: Any,
    policy: Policy,
    *,
    key: jax.Array,
    num_episodes: int = 100,
    workers: int | None = None,
    executor: Executor | None = None,
    timeout: float | None = None,
) -> jax.Array:
    """The return of each of `num_episodes` fresh episodes.

    Args:
        env: Anything that `train` accepts.
        policy: From `train` or `load_policy`.
        key: A JAX random key.
        num_episodes: How many to play.
        workers: For a Gymnasium environment, as in `train`.
        executor: Likewise.
        timeout: Likewise.
    """
    count = check_episodes("num_episodes", num_episodes)
    env, policy, key = as_environment(env, policy), check_policy(policy), checks.random_key(key)
    staff = Staff(workers, executor, timeout)
    if isinstance(env, Gymnasium):
        candidate = Candidate(floats_of(policy._params))
        with hosting(env, policy, candidate, key, staff) as episodes:
            played = compiled(_hosted, None, (episodes, candidate, jax.random.split(key, count)))()
            return jax.block_until_ready(played)
    staff.refuse()
    given = freeze(env), policy
    episode = trace(lambda given, key: play(thaw(given[0]), given[1], key)[0], given, key)
    return compiled(_returns, None, (episode, jax.random.split(key, count)))()


def check_episodes(name: str, count: Any, policies: int = 1) -> int:
    """A number of episodes that each of some policies plays, all side by side."""
    count = checks.whole_number(name, count)
    if policies * count > MAX_BUDGET:
        raise ValueError(f"{name} must be at most {MAX_BUDGET // policies:,}, got {count:,}.")
    shape = policies * count, _WORDS_AN_EPISODE
    checks.require_memory("A table of episodes", shape, "uint32", f"Lower {name}.")
    return count


def _returns(episodes: tuple[Traced, jax.Array]) -> jax.Array:
    episode, keys = episodes
    return jax.vmap(episode)(keys)


def _hosted(given: tuple[Any, Candidate, jax.Array]) -> jax.Array:
    episodes, candidate, keys = given
    return jax.vmap(episodes, (None, 0))(candidate, keys)[0]


def first_observation(env: Environment | Gymnasium) -> PyTree:
    """An observation's shapes and dtypes."""
    if isinstance(env, Gymnasium):
        return env.observation
    return jax.eval_shape(lambda: _reset(env, jax.random.key(0))[0])


def play(
    env: Environment, policy: Policy, key: jax.Array, factors: Sequence[Factors | None] = ()
) -> tuple[jax.Array, Moments]:
    """One episode's return, and the moments of the observations that the policy acted on."""
    reset_key, step_key = jax.random.split(key)
    choose = chooser(policy, factors)

    def step(index: Any, observation: PyTree, state: PyTree, memory: PyTree) -> tuple[Any, ...]:
        action, memory = choose(observation, memory)
        action = check_action(env, action)
        outcome = env.step(jax.random.fold_in(step_key, index), state, action)
        if not isinstance(outcome, tuple | list) or len(outcome) != 4:
            raise TypeError("env.step must return (observation, state, reward, done).")
        reward = jnp.where(is_allowed(env, action), _scalar("reward", outcome[2]), jnp.nan)
        return *outcome[:2], memory, reward, _scalar("done", outcome[3])

    def advance(index: jax.Array, carry: Any) -> Any:
        running, total, moments, observation, *hidden = carry
        moments = moments.add(observation, running)
        *following, reward, done = step(index, observation, *hidden)
        total += jnp.where(running, reward, 0).astype(total.dtype)
        return running & (done == 0), total, moments, *following

    first = *_reset(env, reset_key), policy.memory
    # A state or a memory may start with integers that the first step turns into floats.
    later = jax.eval_shape(step, 0, *first)[:3]
    first = jax.tree.map(_cast_like, first, later)
    check_choices(env, policy)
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
