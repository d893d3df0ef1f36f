"""`train`: policy search in one compiled loop."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh

from liso_jax._driver import running, sharding
from liso_jax._driver.checkpoint import FilePath
from liso_jax._driver.optimize import default_method
from liso_jax._methods.base import Method
from liso_jax._problem import checks
from liso_jax._problem.task import Task, check_budget, make_task
from liso_jax._pytrees.frozen import freeze, thaw
from liso_jax._pytrees.structs import PyTree, replace, struct
from liso_jax._pytrees.traced import Traced
from liso_jax.rl._adapters import as_environment
from liso_jax.rl._mlp import MLP
from liso_jax.rl._moments import Moments
from liso_jax.rl._policy import Policy, make_policy
from liso_jax.rl._race import Race
from liso_jax.rl._rollout import first_observation, play
from liso_jax.rl._search import CURVE_INTERVALS, Candidate, Curve, PolicySearch
from liso_jax.rl._trainable import floats_of, with_floats

_SIGMA = 0.1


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
    confirm: bool = True,
    test_episodes: int = 16,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: FilePath | None = None,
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
        budget: The episodes to spend, on training and on confirming.
        method: By default `CovarianceLiso(sigma=0.1)`. That sigma also replaces a `None`.
        episodes_per_candidate: The episodes averaged for each set of parameters tried.
        common_random_numbers: Let all candidates of a batch play the same episodes.
        normalize_observations: Standardise observations by their running mean and deviation.
        confirm: Spend the last sixteenth of the budget on fresh episodes for the policies along the
            curve, and return an earlier one if it proves better than the last. A budget below
            1,008 is too small for that.
        test_episodes: The episodes behind each point of the curve. They are the same at each
            point, do not affect the policy, and are not part of the budget.
        chunk_size: Play at most this many candidates at a time on a device, to save memory.
        mesh: Spread each batch over these devices.
        progress: Show a progress bar.
        checkpoint: A file that keeps the run. The same call then goes on from it. Not under `jit`
            or `vmap`.

    Raises:
        KeyboardInterrupt: On Ctrl-C. Its attribute `result` is the `Training` so far.
    """
    env, budget = as_environment(env), check_budget(budget)
    episodes = checks.whole_number("episodes_per_candidate", episodes_per_candidate)
    if budget < episodes:
        raise ValueError(f"budget is {budget} episodes, less than episodes_per_candidate.")
    init_key, key = jax.random.split(checks.random_key(key))
    first = _first_policy(env, policy, params, init_key)
    if not jax.tree.leaves(x0 := floats_of(first.params)):
        raise ValueError("params holds no floats to train. Write 0.0 and not 0, for example.")
    method = default_method(method)
    sigma = _SIGMA if method.sigma is None else method.sigma
    race = Race.within(budget if confirm and budget >= 2 * episodes else 0, CURVE_INTERVALS + 1)
    task = make_task(x0, sigma, None, (budget - race.episodes) // episodes, stochastic=True)
    task = replace(task, shares_noise=bool(common_random_numbers))
    normalizes = normalize_observations and not isinstance(policy, Policy)
    moments = Moments.empty(first_observation(env)) if normalizes else None
    job = PolicySearch(
        method,
        task,
        _trace_episode(env, first, task, moments, key, sharding.check_mesh(mesh)),
        key,
        mesh,
        bool(progress),
        moments,
        episodes,
        checks.whole_number("test_episodes", test_episodes),
        bool(common_random_numbers),
        None if chunk_size is None else checks.whole_number("chunk_size", chunk_size),
        race.width,
    )

    def present(outcome: tuple[Candidate, Curve, jax.Array]) -> Training:
        return Training(_policy_of(first, outcome[0]), *outcome[1:])

    return running.run(job, checkpoint=checkpoint, present=present)


def _trace_episode(
    env: Any, first: Policy, task: Task, moments: Moments | None, key: jax.Array, mesh: Mesh | None
) -> Traced:
    def episode(given: PyTree, candidate: Candidate, key: jax.Array) -> tuple[jax.Array, Moments]:
        return play(thaw(given[0]), _policy_of(given[1], candidate), key)

    # The floats come with each candidate, so those of the start are left out.
    untrained = _policy_of(first, Candidate(jax.tree.map(lambda _: 0.0, task.layout.like)))
    like = Candidate(task.layout.like, None if moments is None else (moments.mean, moments.mean))
    return sharding.trace_on(mesh, episode, (freeze(env), untrained), like, key)


def _policy_of(first: Policy, candidate: Candidate) -> Policy:
    policy = replace(first, _params=with_floats(first._params, candidate.floats))
    if candidate.statistics is None:
        return policy
    mean, std = candidate.statistics
    return replace(policy, observation_mean=mean, observation_std=std)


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
