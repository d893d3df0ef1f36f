"""Going on from the file of `compare`, if its runs are runs of this call too."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from liso_jax._jax.fingerprint import digest, parts_of
from liso_jax._jax.traced import trace
from liso_jax._store import identity
from liso_jax._store.plain import to_numbers
from liso_jax.experiments._checkpoint import require_part_of
from liso_jax.rl import _records
from liso_jax.rl._arena import Staff
from liso_jax.rl._candidate import Candidate, policy_of
from liso_jax.rl._gymnasium import Gymnasium
from liso_jax.rl._policy import Policy, act
from liso_jax.rl._records import Records
from liso_jax.rl._rollout import evaluate, first_observation
from liso_jax.rl._train import first_policy
from liso_jax.rl._trainable import floats_of

_STIR = 0.1  # a first policy often does nothing, and so cannot show what an action does
Witnesses = dict[str, Callable[[int], np.ndarray]]  # by environment


def begin(
    path: Path,
    has_runs: bool,
    records: Records,
    call: dict[str, Any],
    options: dict[str, dict[str, Any]],
    envs: dict[str, Any],
    staff: Staff,
    run_of: Callable[[str, str], Callable[[jax.Array], Any]],
) -> None:
    """Copies the file's runs into blank records, and gives them an identity. Or starts the file."""
    stored = _records.read(path) if has_runs else None
    old = stored.identity if stored else None
    probe = old["probe"] if old and old["probe"] in options else records.methods[0]
    firsts = {name: _first(env, options[probe]) for name, env in envs.items()}
    witnesses = {name: _witnesses(env, firsts[name], staff) for name, env in envs.items()}
    stirred = {
        name: _witnesses(env, _stirred(firsts[name]), staff)
        for name, env in envs.items()
        if isinstance(env, Gymnasium)
    }
    records.identity = {
        "call": call,
        "methods": {name: _settings(each) for name, each in options.items()},
        "environments": {name: to_numbers(play(0)) for name, play in witnesses.items()},
        "probe": probe,
        "software": identity.software(),
        "stirred": {name: to_numbers(play(0)) for name, play in stirred.items()},
        "code": {
            method: {name: _code(env, each, run_of(method, name)) for name, env in envs.items()}
            for method, each in options.items()
        },
    }
    if stored is not None:
        differences = _differences(stored, records, witnesses, stirred)
        require_part_of(path, stored, records, "environments", differences, "rl.load")
        rows = list(map(records.methods.index, stored.methods))
        columns = list(map(records.environments.index, stored.environments))
        place = np.ix_(rows, columns, range(stored.returns.shape[2]))
        records.curves[place], records.returns[place] = stored.curves, stored.returns
    _records.write(path, records)


def _differences(
    stored: Records, ours: Records, witnesses: Witnesses, stirred: Witnesses
) -> Iterator[str]:
    old, new = stored.identity, ours.identity
    assert old is not None
    assert new is not None
    if name := identity.difference(old["call"], new["call"]):
        yield f"its {name} differs"
    for name in np.compress(stored.done.any((1, 2)), stored.methods).tolist():
        if old["methods"][name] != new["methods"][name]:
            yield f"methods[{name!r}] has changed"
    # Traces change with the software, and so may the rounding that a lively episode amplifies.
    is_same_software = old.get("software") == new["software"]
    for row, column in np.argwhere(stored.done.any(2) & is_same_software):
        method, name = stored.methods[row], stored.environments[column]
        if old["code"][method][name] != new["code"][method][name]:
            yield f"the code of methods[{method!r}] or of environments[{name!r}] has changed"
    for name in np.compress(stored.done.any((0, 2)), stored.environments).tolist():
        words = _change(old["environments"][name], witnesses[name])
        if not words and is_same_software and name in stirred:
            words = _change(old["stirred"].get(name, []), stirred[name])
        if words:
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


def _code(env: Any, options: dict[str, Any], run: Callable[[jax.Array], Any]) -> str | None:
    """A digest of what can be traced: a whole run in JAX, and else the policy."""
    try:
        if not isinstance(env, Gymnasium):
            return trace(lambda _, key: run(key), (), jax.random.key(0)).digest
        policy = _first(env, options)
        return trace(act, policy, env.observation, policy.memory).digest
    except Exception:  # the run fails too, and says which it was
        return None


def _first(env: Any, options: dict[str, Any]) -> Policy:
    apply, params, memory = map(options.get, ("policy", "params", "memory"))
    return first_policy(env, apply, params, memory, first_observation(env), jax.random.key(0))


def _stirred(policy: Policy) -> Policy:
    rng = np.random.default_rng(0)

    def stir(leaf: Any) -> Any:
        return (leaf + _STIR * rng.normal(size=np.shape(leaf))).astype(np.result_type(leaf))

    return policy_of(policy, Candidate(jax.tree.map(stir, floats_of(policy._params))))


def _witnesses(env: Any, policy: Policy, staff: Staff) -> Callable[[int], np.ndarray]:
    """Gives a few returns of a policy, by which a later call knows the environment."""
    more = staff.arguments_for(env)
    more.update(key=jax.random.key(0), num_episodes=identity.WITNESSES)
    return functools.cache(lambda attempt: np.asarray(evaluate(env, policy, **more)))
