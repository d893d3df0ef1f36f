"""`train`: policy search in one compiled loop."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
from jax.sharding import Mesh

from liso_jax._api.arguments import check_arguments
from liso_jax._jax.frozen import freeze, thaw
from liso_jax._jax.structs import PyTree, replace
from liso_jax._methods.base import Method
from liso_jax._problem import checks
from liso_jax._problem.layout import Layout
from liso_jax._run import compiled, sharding
from liso_jax._run.compiling import compiled as compile_for
from liso_jax._run.job import Job
from liso_jax._run.monitor import Monitor
from liso_jax._run.progress import Gauge
from liso_jax._store.files import FilePath
from liso_jax.rl import _defaults
from liso_jax.rl._adapters import as_environment
from liso_jax.rl._arena import Staff, hosting
from liso_jax.rl._audition import Audition
from liso_jax.rl._candidate import Candidate, policy_of
from liso_jax.rl._curve import CURVE_INTERVALS, Chronicle, Training
from liso_jax.rl._gru import GRU
from liso_jax.rl._gymnasium import Gymnasium
from liso_jax.rl._mlp import MLP
from liso_jax.rl._moments import Moments
from liso_jax.rl._policy import Policy, check_memory, make_policy, settled
from liso_jax.rl._race import Race
from liso_jax.rl._rollout import check_episodes, first_observation, play
from liso_jax.rl._search import Player, PolicyPlan, PolicySearch
from liso_jax.rl._trainable import floats_of, holding_state

_BLOCK = 16  # episodes of a large policy, from which on their products are no longer memory-bound


def train(
    env: Any,
    policy: Callable[..., Any] | None = None,
    params: PyTree = None,
    *,
    key: jax.Array,
    budget: int,
    memory: PyTree = None,
    method: Method | None = None,
    episodes_per_candidate: int = 1,
    common_random_numbers: bool = True,
    normalize_observations: bool = True,
    confirm: bool = True,
    test_episodes: int = 16,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    callback: Callable[[Training], Any] | None = None,
    checkpoint: FilePath | None = None,
    max_seconds: float | None = None,
    fixed: PyTree = None,
    workers: int | None = None,
    executor: Executor | None = None,
    timeout: float | None = None,
) -> Training:
    """Searches for the parameters with the greatest expected return.

    With an environment in JAX it works under `jit`, and under `vmap` over keys, `params` and a
    method's floats.

    The default search ranks each group of up to 32 candidates on an episode of its own. For `d`
    weights and `n` candidates in the budget, its batch is the power of 2 nearest to
    `min((d n)^(1/3) / 3.6, n / 64, 512)`, and at least 10. A weight's sigma is 0.1, and less in
    hidden layers and in a matrix of over 16 inputs. The first batch is up to 3 times as wide, and
    if it gains nothing the second is up to 10 times. A `sigma` that you give, or a `Policy` from an
    earlier run, is not widened so.

    Args:
        env: A name for `make`, a gymnax or Brax environment, an `Environment`, or a function that
            makes a Gymnasium environment.
        policy: `policy(params, observation)` returns the action. By default an `MLP`. The
            `Policy` of an earlier run goes on from its parameters and its statistics.
        params: The start: any pytree. Its floats are trained, and the rest is left as it is.
            An `MLP` or a `GRU` makes its own.
        key: A JAX random key.
        budget: The episodes to spend, on training and on confirming.
        memory: That with which each episode starts: any pytree of arrays. The policy is then
            `policy(params, observation, memory)`, and returns `(action, memory)`. A `GRU` brings
            its own.
        method: By default `CovarianceLiso()`, with a batch and sigmas that suit the policy's size
            and the budget. In any other method a sigma of `None` stands for 0.1.
        episodes_per_candidate: The episodes averaged for each set of parameters tried.
        common_random_numbers: Let the candidates that are compared play the same episodes.
        normalize_observations: Standardise observations by their running mean and deviation,
            unless the given `params` prove to work on them as they are. Finding that out takes a
            sixteenth of the budget and at most 128 episodes, and is skipped below a budget of 64.
            A policy of your own sees an entry that is only ever 0 or 1 as it is, so it can be a
            mask. A `Policy` keeps its statistics, except where readings stray over two deviations.
        confirm: Spend the last sixteenth of the budget on fresh episodes for the policies along the
            curve, and return an earlier one if it proves better than the last. A budget below
            1,008 is too small for that. A run that goes on from a checkpoint continues from its
            last policy, and confirms among those of the new part.
        test_episodes: The episodes behind each point of the curve. They are the same at each
            point, do not affect the policy, and are not part of the budget.
        chunk_size: Play at most this many candidates at a time on a device, to save memory.
        mesh: Spread each batch over these devices.
        progress: Show a progress bar.
        callback: Called with the `Training` so far at each point of the curve, and between points
            that are over `32 * test_episodes` episodes apart. It does not change the result, and
            stops the run by returning True. Not under `jit` or `vmap`.
        checkpoint: A file that keeps the run. The same call then goes on from it. Not under `jit`
            or `vmap`.
        max_seconds: End training after this time, compiling and test episodes apart. A run that it
            ends does not `confirm`. Not under `jit` or `vmap`.
        fixed: Booleans like `params`: these entries stay as they are. A dict may leave keys out.
            By default, what a Flax model holds beside its parameters, such as `batch_stats`.
        workers: The processes that play a Gymnasium environment's episodes. By default, this one.
        executor: In place of `workers`: a `concurrent.futures.Executor`, such as Dask's.
        timeout: The seconds after which such an episode counts as failed.

    Raises:
        KeyboardInterrupt: On Ctrl-C. Its attribute `result` is the `Training` so far.
    """
    method, key, budget, _, chunk_size, mesh = check_arguments(
        method=method, key=key, budget=budget, chunk_size=chunk_size, mesh=mesh
    )
    monitor = Monitor(callback, max_seconds)
    if callback is not None:
        monitor.callback = lambda so_far: so_far and callback(so_far)
    env, is_trained = as_environment(env, policy), isinstance(policy, Policy)
    episodes = checks.whole_number("episodes_per_candidate", episodes_per_candidate)
    if budget < episodes:
        raise ValueError(f"budget is {budget} episodes, less than episodes_per_candidate.")
    test_episodes = check_episodes("test_episodes", test_episodes, CURVE_INTERVALS + 1)
    init_key, key = jax.random.split(key)
    observation = first_observation(env)
    first = first_policy(env, policy, params, memory, observation, init_key)
    if not jax.tree.leaves(x0 := floats_of(first.params)):
        raise ValueError("params holds no floats to train. Write 0.0 and not 0, for example.")
    fixed = holding_state(first.apply, x0, fixed)

    earlier = None
    if first.observation_mean is not None and first._is_raw is None:
        earlier = first.observation_mean, first.observation_std
    is_normalised = normalize_observations and (earlier is not None or not is_trained)
    moments = Moments.empty(observation) if is_normalised else None
    spare = budget if budget >= 2 * episodes else 0
    is_given = is_normalised and params is not None and not is_trained
    audition = Audition.within(spare) if is_given else Audition()
    choice = _defaults.Choice.of(method, first, Layout.of(x0, fixed), observation)
    block = math.gcd(test_episodes, _BLOCK) if any(choice.candidates.factored) else 1
    race = Race.within(spare if confirm else 0, CURVE_INTERVALS + 1, block)
    candidates = (budget - race.episodes - audition.episodes) // episodes
    method, task = choice.for_budget(x0, fixed, candidates, is_trained)
    task = replace(task, shares_noise=bool(common_random_numbers))
    like = Candidate(
        task.layout.like,
        None if moments is None else (moments.mean, moments.mean),
        jax.ShapeDtypeStruct((), bool) if audition.is_wanted else None,
        choice.candidates.no_factors(task),
    )
    options = choice.candidates, episodes, audition.is_wanted, chunk_size, mesh
    keeps_binary = not isinstance(first.apply, MLP | GRU)  # which may use such an entry as a mask
    gauge = Gauge(candidates * episodes, -1, "mean_return", episodes) if progress else None
    with _episodes(env, first, like, key, mesh, Staff(workers, executor, timeout)) as episode:
        player = Player(episode, method, moments, earlier, keeps_binary, *options)
        search = PolicySearch(method, task, player=player, audition=audition, key=key)
        tests_at_end = not isinstance(env, Gymnasium)  # whose tests are too dear to play twice
        plan = PolicyPlan(search.with_budget(candidates), -1, test_episodes, race, tests_at_end)
        chronicle = Chronicle(
            compile_for(PolicyPlan.test, None, sharding.local(plan)),
            lambda candidate: settled(policy_of(first, candidate)),
            test_episodes / episodes,
        )
        job = Job(plan, player, jax.random.split(key)[0], mesh, gauge)
        return compiled.run(job, monitor, checkpoint, chronicle.result, chronicle)


def _episodes(
    env: Any, first: Policy, like: Candidate, key: jax.Array, mesh: Mesh | None, staff: Staff
) -> contextlib.AbstractContextManager[Any]:
    def episode(given: PyTree, candidate: Candidate, key: jax.Array) -> tuple[jax.Array, Moments]:
        return play(thaw(given[0]), policy_of(given[1], candidate), key, candidate.factors)

    # The floats come with each candidate, so those of the start are left out.
    untrained = policy_of(first, Candidate(jax.tree.map(lambda _: 0.0, like.floats)))
    if isinstance(env, Gymnasium):
        if mesh is not None:
            raise ValueError("mesh is for environments in JAX. For Gymnasium's, give workers.")
        return hosting(env, untrained, like, key, staff)
    staff.refuse()
    traced = sharding.trace_on(mesh, episode, (freeze(env), untrained), like, key)
    return contextlib.nullcontext(traced)


def first_policy(
    env: Any, policy: Any, params: PyTree, memory: PyTree, observation: PyTree, key: jax.Array
) -> Policy:
    if isinstance(policy, Policy):
        if memory is not None and policy.memory is None:
            raise ValueError("This Policy has no memory: leave memory= out.")
        policy = policy if memory is None else replace(policy, memory=check_memory(memory))
        return policy if params is None else replace(policy, _params=freeze(params))
    if policy is None:
        policy = MLP(getattr(env, "action_space", None))
    if isinstance(policy, MLP) and memory is not None:
        raise ValueError("An MLP has no memory. Use rl.GRU, or a policy of your own.")
    if isinstance(policy, GRU) and memory is None:
        memory = policy.memory
    if params is None:
        if not isinstance(policy, MLP | GRU):
            raise TypeError(
                "params is missing. Call train(env, apply, params, ...), where "
                "apply(params, observation) returns the action."
            )
        if isinstance(env, Gymnasium) and policy.observation_space is None:
            policy = dataclasses.replace(policy, observation_space=env.inputs)
        params = _initialise(policy, key, Moments.empty(observation).mean)
    return make_policy(policy, params, memory=memory)


@functools.partial(jax.jit, static_argnums=0)
def _initialise(network: MLP | GRU, key: jax.Array, observation: PyTree) -> PyTree:
    return network.init(key, observation)
