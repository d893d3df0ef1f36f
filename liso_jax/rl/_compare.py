"""`compare`: every method in every environment, from many seeds."""

import contextlib
import functools
import itertools
import zlib
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from liso_jax._jax.fingerprint import digest
from liso_jax._jax.traced import trace
from liso_jax._methods.base import Method
from liso_jax._problem import checks
from liso_jax._problem.task import check_budget
from liso_jax._run.compiling import compiled
from liso_jax._run.monitor import Monitor
from liso_jax._store import files
from liso_jax._store.files import FilePath
from liso_jax.experiments._compare import named
from liso_jax.rl import _checkpoint, _records
from liso_jax.rl._adapters import as_environment
from liso_jax.rl._arena import Staff
from liso_jax.rl._curve import Curve
from liso_jax.rl._gymnasium import Gymnasium
from liso_jax.rl._records import Records
from liso_jax.rl._rollout import check_episodes, evaluate
from liso_jax.rl._study import Study
from liso_jax.rl._train import train

_OPTIONS = (
    *("policy", "params", "memory", "method", "episodes_per_candidate", "common_random_numbers"),
    *("normalize_observations", "confirm", "test_episodes", "chunk_size", "fixed"),
)


def compare(
    methods: Mapping[str, Method | Mapping[str, Any]],
    environments: Mapping[str, Any],
    *,
    key: jax.Array,
    budget: int,
    num_seeds: int = 8,
    num_episodes: int = 100,
    progress: bool = False,
    checkpoint: FilePath | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    timeout: float | None = None,
) -> Study:
    """Trains with every method in every environment from many seeds.

    For a seed, all methods have the same key, and are judged on the same fresh episodes. In a JAX
    environment a method's seeds are one compiled call.

    Args:
        methods: Names and methods. In place of a method, a dict of `train`'s arguments that shape
            the search, such as `{"policy": rl.MLP(space, hidden=()), "confirm": False}`.
        environments: Names, and anything that `train` accepts.
        key: A JAX random key. A run's own depends on it, the environment's name and the seed.
        budget: The episodes in each run.
        num_seeds: The runs of each method in each environment.
        num_episodes: The fresh episodes on which a run's policy is judged.
        progress: Show a progress bar.
        checkpoint: A file that is saved as runs end. The same call goes on from it, and so does
            one with more methods, environments or seeds. It is refused after an edit to a policy,
            an environment or a method. A Gymnasium environment is known only by a few returns, and
            a method that runs there by its settings. So are all after an upgrade of JAX or of
            this library.
        workers: For Gymnasium's environments, as in `train`.
        executor: Likewise.
        timeout: Likewise.

    Raises:
        KeyboardInterrupt: On Ctrl-C. Its attribute `result` is the `Study` of the runs that ended.
    """
    given = named("methods", methods, Method | Mapping, "liso.CovarianceLiso()")
    options = {name: _options(name, each) for name, each in given.items()}
    sources = named("environments", environments, object, '"CartPole-v1"')
    if checks.is_transformed((key, options)):
        raise TypeError("compare cannot be called under jit or vmap. It compiles by itself.")
    key, budget = checks.random_key(key), check_budget(budget)
    seeds = checks.whole_number("num_seeds", num_seeds)
    episodes = check_episodes("num_episodes", num_episodes, seeds)
    envs = {name: as_environment(source) for name, source in sources.items()}
    staff = Staff(workers, executor, timeout)
    if not any(isinstance(env, Gymnasium) for env in envs.values()):
        staff.refuse()
    records = Records.blank(tuple(options), tuple(envs), seeds, episodes)
    path = None if checkpoint is None else files.file_path(checkpoint, "checkpoint")

    def run_of(method: str, name: str) -> Callable[[jax.Array], Any]:
        return functools.partial(_run, envs[name], options[method], budget, episodes, staff)

    with contextlib.ExitStack() as stack:
        if path is not None:
            has_runs = stack.enter_context(files.checkpoint(path))
            call = {"key": digest([key]), "budget": budget, "num_episodes": episodes}
            _checkpoint.begin(path, has_runs, records, call, options, envs, staff, run_of)
        stack.enter_context(Monitor().handing_over(lambda: Study(records)))
        total, done = records.done.size, int(records.done.sum())
        bar = stack.enter_context(tqdm(total=total, initial=done, unit="run", disable=not progress))
        for row, column, numbers in _parts(records, list(envs.values())):
            name = records.environments[column]
            run, keys = run_of(records.methods[row], name), _keys(key, name, numbers)
            try:
                outcome = run(keys[0]) if isinstance(envs[name], Gymnasium) else _at_once(run, keys)
            except (Exception, KeyboardInterrupt) as error:
                vars(error)["result"] = Study(records)
                error.add_note(f"It came from {records.methods[row]!r} on {name!r}.")
                raise
            records.enter((row, column, numbers), *outcome)
            if path is not None:
                _records.write(path, records)
            bar.update(len(numbers))
    return Study(records)


def _options(name: str, given: Any) -> dict[str, Any]:
    options = dict(given) if isinstance(given, Mapping) else {"method": given}
    if unknown := [each for each in options if each not in _OPTIONS]:
        raise TypeError(f"methods[{name!r}] has {unknown[0]!r}. It may have {', '.join(_OPTIONS)}.")
    return options


def _parts(records: Records, envs: list[Any]) -> Iterator[tuple[int, int, np.ndarray]]:
    """A method, an environment and some seeds. Early seeds lead, in case it is cut off."""
    for seed, column, row in itertools.product(*map(range, records.done.shape[::-1])):
        left = np.flatnonzero(~records.done[row, column])
        if seed in left:
            yield row, column, left[:1] if isinstance(envs[column], Gymnasium) else left


def _run(
    env: Any, options: dict[str, Any], budget: int, episodes: int, staff: Staff, key: jax.Array
) -> tuple[Curve, jax.Array]:
    (key, fresh), more = jax.random.split(key), staff.arguments_for(env)
    training = train(env, key=key, budget=budget, **options, **more)
    return training.curve, evaluate(env, training.policy, key=fresh, num_episodes=episodes, **more)


def _keys(key: jax.Array, name: str, seeds: np.ndarray) -> jax.Array:
    own = jax.random.fold_in(key, np.uint32(zlib.crc32(ascii(name).encode())))
    return jax.vmap(jax.random.fold_in, (None, 0))(own, seeds)


def _at_once(run: Callable[[jax.Array], Any], keys: jax.Array) -> Any:
    program = trace(lambda _, keys: jax.vmap(run)(keys), (), keys)
    return jax.device_get(compiled(_call, None, (program, keys))())


def _call(given: tuple[Any, jax.Array]) -> Any:
    return given[0](given[1])
