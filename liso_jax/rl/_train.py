"""`train`: policy search in one compiled loop."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from liso_jax._driver import loop, sharding
from liso_jax._driver import progress as progress_bar
from liso_jax._driver.optimize import default_method
from liso_jax._methods.base import Method, answer, start
from liso_jax._methods.state import Draw, State
from liso_jax._problem import checks
from liso_jax._problem.task import Task, check_budget, make_task
from liso_jax._pytrees.frozen import freeze, thaw
from liso_jax._pytrees.structs import PyTree, replace, struct
from liso_jax.rl._adapters import as_environment
from liso_jax.rl._mlp import MLP
from liso_jax.rl._moments import Moments
from liso_jax.rl._policy import Policy, make_policy
from liso_jax.rl._rollout import first_observation, play, returns_of
from liso_jax.rl._trainable import floats_of, with_floats

_SIGMA = 0.1
_CURVE_INTERVALS = 20


@struct
class Curve:
    """The learning curve: the start, and 20 evenly spaced checkpoints (fewer in a short run).

    Attributes:
        num_episodes: The training episodes played so far.
        mean_return: The mean return of the policy of that moment, on the test episodes.
    """

    num_episodes: jax.Array
    mean_return: jax.Array


@struct
class Training:
    """The outcome of `train`. Under `vmap` every array gains a leading axis.

    Attributes:
        policy: The trained policy, with its parameters and observation statistics.
        curve: The learning curve. Its last entry is `policy`'s.
        num_failed: The candidates whose return was not finite. They weigh nothing.
    """

    policy: Policy
    curve: Curve
    num_failed: jax.Array


class _Extra(NamedTuple):
    moments: Moments | None
    mean_return: jax.Array  # of the last batch, for the progress bar


@dataclasses.dataclass(frozen=True)
class _Options:
    episodes_per_candidate: int
    test_episodes: int
    common_random_numbers: bool
    chunk_size: int | None
    mesh: Mesh | None
    progress: bool


def train(
    env: Any,
    policy: Callable[[PyTree, PyTree], Any] | None = None,
    params: PyTree = None,
    *,
    key: jax.Array,
    budget: int,
    method: Method | None = None,
    episodes_per_candidate: int = 1,
    common_random_numbers: bool = True,
    normalize_observations: bool = True,
    test_episodes: int = 16,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Training:
    """Searches for the parameters with the greatest expected return.

    It works under `jit`, and under `vmap` over keys, `params` and a method's floats.

    Args:
        env: A name for `make`, a gymnax or Brax environment, or an `Environment`.
        policy: `policy(params, observation)` returns the action. By default an `MLP`. The
            `Policy` of an earlier run goes on from its parameters, with its statistics fixed.
        params: The start: any pytree. Its floats are trained, and the rest is left as it is.
            An `MLP` makes its own.
        key: A JAX random key.
        budget: The episodes to train on.
        method: By default `CovarianceLiso(sigma=0.1)`. That sigma also replaces a `None`.
        episodes_per_candidate: The episodes averaged for each set of parameters tried.
        common_random_numbers: Let all candidates of a batch play the same episodes.
        normalize_observations: Standardise observations by their running mean and deviation.
        test_episodes: The episodes behind each point of the curve. They are the same at each
            point, do not affect training, and are not part of the budget.
        chunk_size: Play at most this many candidates at a time on a device, to save memory.
        mesh: Spread each batch over these devices.
        progress: Show a progress bar.
    """
    env, budget = as_environment(env), check_budget(budget)
    options = _Options(
        checks.whole_number("episodes_per_candidate", episodes_per_candidate),
        checks.whole_number("test_episodes", test_episodes),
        bool(common_random_numbers),
        None if chunk_size is None else checks.whole_number("chunk_size", chunk_size),
        sharding.check_mesh(mesh),
        bool(progress),
    )
    if budget < options.episodes_per_candidate:
        raise ValueError(f"budget is {budget} episodes, less than episodes_per_candidate.")
    init_key, key = jax.random.split(checks.random_key(key))
    first = _first_policy(env, policy, params, init_key)
    if not jax.tree.leaves(x0 := floats_of(first.params)):
        raise ValueError("params holds no floats to train. Write 0.0 and not 0, for example.")
    method = default_method(method)
    sigma = _SIGMA if method.sigma is None else method.sigma
    task = make_task(x0, sigma, None, budget // options.episodes_per_candidate, stochastic=True)
    normalizes = normalize_observations and not isinstance(policy, Policy)
    moments = Moments.empty(first_observation(env)) if normalizes else None
    return _train(options, *sharding.place(mesh, (freeze(env), first, moments, method, task, key)))


def _first_policy(env: Any, policy: Any, params: PyTree, key: jax.Array) -> Policy:
    if isinstance(policy, Policy):
        return policy if params is None else replace(policy, _params=freeze(params))
    if policy is None:
        policy = MLP(getattr(env, "action_space", None))  # type: ignore[arg-type]
    if params is None:
        if not isinstance(policy, MLP):
            raise TypeError(
                "params is missing. Call train(env, apply, params, ...), where "
                "apply(params, observation) returns the action."
            )
        params = _initialise(policy, key, Moments.empty(first_observation(env)).mean)
    return make_policy(policy, params)


_initialise = jax.jit(MLP.init, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
def _train(options: _Options, *arguments: Any) -> Training:
    return sharding.on_every_device(options.mesh, functools.partial(_run, options))(*arguments)


def _run(
    options: _Options,
    env: PyTree,
    first: Policy,
    moments: Moments | None,
    method: Method,
    task: Task,
    key: jax.Array,
) -> Training:
    env, steps = thaw(env), loop.num_steps(method, task)
    key, test_key = jax.random.split(key)
    test_keys = jax.random.split(test_key, options.test_episodes)

    def policy_at(point: jax.Array, moments: Moments | None) -> Policy:
        policy = replace(first, _params=with_floats(first._params, task.layout.unravel(point)))
        if moments is None:
            return policy
        return replace(policy, observation_mean=moments.mean, observation_std=moments.std())

    def evaluate(draw: Draw, key: jax.Array, extra: _Extra) -> tuple[jax.Array, _Extra]:
        moments = extra.moments
        returns, seen = _play_batch(options, env, lambda x: policy_at(x, moments), draw.points, key)
        if moments is not None:
            seen = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), seen)
            moments = moments.merge(seen, draw.evaluated.repeat(options.episodes_per_candidate))
        return -returns.mean(1), _Extra(moments, jnp.nanmean(returns).astype(jnp.float32))

    def observe(state: State, extra: _Extra) -> tuple[Any, ...]:
        return state._tally.num_evals, answer(method, state), extra.moments

    def score(row: Any) -> jax.Array:
        return returns_of(env, policy_at(*row), test_keys, options.mesh, options.chunk_size).mean()

    def show(due: Any, carry: loop.Carry, mean_return: jax.Array) -> None:
        each = options.episodes_per_candidate
        done, total = carry.tally.num_evals * each, task.budget * each
        progress_bar.report(options.mesh, due, done, total, mean_return=mean_return)

    def watch(carry: loop.Carry) -> None:
        show(progress_bar.is_due(carry.step, steps), carry, carry.extra.mean_return)

    checkpoints = loop.even_checkpoints(steps, _CURVE_INTERVALS)
    run = loop.Loop(
        method, task, key, evaluate, checkpoints, observe, watch=watch if options.progress else None
    )
    carry = run.advance(run.begin(start(method, task), _Extra(moments, jnp.float32(jnp.nan))))
    counts, *policies = carry.rows
    curve = Curve(counts * options.episodes_per_candidate, jax.lax.map(score, policies))
    if options.progress:
        show(True, carry, curve.mean_return[-1])
    last = jax.tree.map(lambda rows: rows[-1], policies)
    return Training(policy_at(*last), curve, carry.tally.num_failed)


def _play_batch(
    options: _Options,
    env: Any,
    policy_at: Callable[[jax.Array], Policy],
    points: jax.Array,
    key: jax.Array,
) -> tuple[jax.Array, Moments]:
    """Returns and moments, each with leading axes (candidate, episode)."""
    own_keys = None if options.common_random_numbers else jax.random.split(key, points.shape[1])

    def play_candidate(item: tuple[jax.Array, Any]) -> tuple[jax.Array, Moments]:
        point, own_key = item
        keys = jax.random.split(key if own_key is None else own_key, options.episodes_per_candidate)
        return jax.vmap(functools.partial(play, env, policy_at(point)))(keys)

    return sharding.map_batch(play_candidate, (points, own_keys), options.mesh, options.chunk_size)
