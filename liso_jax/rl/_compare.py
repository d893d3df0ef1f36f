"""`compare`: every method in every environment, from many seeds."""

import contextlib
import functools
import itertools
import zlib
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from liso_jax._jax.fingerprint import digest, parts_of
from liso_jax._jax.traced import trace
from liso_jax._methods.base import Method
from liso_jax._problem import checks
from liso_jax._problem.task import check_budget
from liso_jax._run.compiling import compiled
from liso_jax._run.monitor import Monitor
from liso_jax._store import files, identity
from liso_jax._store.files import FilePath
from liso_jax._store.plain import to_numbers
from liso_jax.experiments._compare import named
from liso_jax.rl import _records
from liso_jax.rl._adapters import as_environment
from liso_jax.rl._arena import Staff
from liso_jax.rl._curve import Curve
from liso_jax.rl._gymnasium import Gymnasium
from liso_jax.rl._records import Records
from liso_jax.rl._rollout import check_episodes, evaluate, first_observation
from liso_jax.rl._study import Study
from liso_jax.rl._train import first_policy, train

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
            one with more methods, environments or seeds.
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
    with contextlib.ExitStack() as stack:
        if path is not None:
            has_runs = stack.enter_context(files.checkpoint(path))
            call = {"key": digest([key]), "budget": budget, "num_episodes": episodes}
            _begin(path, has_runs, records, call, options, envs, staff)
        stack.enter_context(Monitor().handing_over(lambda: Study(records)))
        total, done = records.done.size, int(records.done.sum())
        bar = stack.enter_context(tqdm(total=total, initial=done, unit="run", disable=not progress))
        for row, column, numbers in _parts(records, list(envs.values())):
            name, own = records.environments[column], options[records.methods[row]]
            run = functools.partial(_run, envs[name], own, budget, episodes, staff)
            keys = _keys(key, name, numbers)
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
    (key, fresh), more = jax.random.split(key), _staff_for(env, staff)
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


def _staff_for(env: Any, staff: Staff) -> dict[str, Any]:
    return staff._asdict() if isinstance(env, Gymnasium) else {}


def _begin(
    path: Path,
    has_runs: bool,
    records: Records,
    call: dict[str, Any],
    options: dict[str, dict[str, Any]],
    envs: dict[str, Any],
    staff: Staff,
) -> None:
    """Copies the file's runs into blank records, and gives them an identity. Or starts the file."""
    stored = _records.read(path) if has_runs else None
    old = stored.identity if stored else None
    probe = old["probe"] if old and old["probe"] in options else records.methods[0]
    witnesses = {name: _witnesses(env, options[probe], staff) for name, env in envs.items()}
    records.identity = {
        "call": call,
        "methods": {name: _settings(each) for name, each in options.items()},
        "environments": {name: to_numbers(play(0)) for name, play in witnesses.items()},
        "probe": probe,
    }
    if stored is not None:
        if reason := next(_differences(stored, records, witnesses), None):
            raise ValueError(
                f"{path} is the checkpoint of another study: {reason}. It was left untouched. "
                "Give another path, or read it with rl.load."
            )
        rows = list(map(records.methods.index, stored.methods))
        columns = list(map(records.environments.index, stored.environments))
        place = np.ix_(rows, columns, range(stored.returns.shape[2]))
        records.curves[place], records.returns[place] = stored.curves, stored.returns
    _records.write(path, records)


def _differences(stored: Records, ours: Records, witnesses: dict[str, Any]) -> Iterator[str]:
    old, new = stored.identity, ours.identity
    assert new is not None
    if old is None:
        yield "that one was run with no checkpoint"
        return
    for kind in ("methods", "environments"):
        yield from (f"it also has {kind}[{name!r}]" for name in old[kind] if name not in new[kind])
    if stored.returns.shape[2] > ours.returns.shape[2]:
        yield f"it has {stored.returns.shape[2]} seeds"
    if name := identity.difference(old["call"], new["call"]):
        yield f"its {name} differs"
    for name in np.compress(stored.done.any((1, 2)), stored.methods).tolist():
        if old["methods"][name] != new["methods"][name]:
            yield f"methods[{name!r}] has changed"
    for name in np.compress(stored.done.any((0, 2)), stored.environments).tolist():
        if words := _change(old["environments"][name], witnesses[name]):
            yield f"environments[{name!r}] has changed: {words}"


def _change(stored: list[Any], play: Callable[[int], np.ndarray]) -> str | None:
    then = np.array(stored, np.float32)
    known = np.flatnonzero(np.isfinite(then))
    return identity.confirm(
        lambda claim, attempt: play(attempt)[known[claim]], list(then[known]), 0
    )


def _settings(options: dict[str, Any]) -> str:
    leaves = jax.tree.leaves_with_path(options)
    parts = (
        part for path, leaf in leaves for part in (jax.tree_util.keystr(path), *parts_of(leaf))
    )
    return digest([*parts_of(options.get("method")), *parts])


def _witnesses(env: Any, options: dict[str, Any], staff: Staff) -> Any:
    """Gives a few returns of a first policy, by which a later call knows the environment."""
    apply, params, memory = map(options.get, ("policy", "params", "memory"))
    key = jax.random.key(0)
    policy = first_policy(env, apply, params, memory, first_observation(env), key)
    more: dict[str, Any] = _staff_for(env, staff) | {"num_episodes": identity.WITNESSES}
    return functools.cache(lambda attempt: np.asarray(evaluate(env, policy, key=key, **more)))
