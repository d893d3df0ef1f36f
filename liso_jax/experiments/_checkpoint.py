"""Going on from a study's file, if its runs are runs of this call too."""

import functools
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from liso_jax._jax.fingerprint import digest, parts_of
from liso_jax._jax.traced import trace
from liso_jax._methods import telling
from liso_jax._methods.base import Method, answer, start
from liso_jax._methods.state import Clock, Evaluations
from liso_jax._problem.task import Task
from liso_jax._run import sharding
from liso_jax._run.compiling import compiled
from liso_jax._store import identity
from liso_jax._store.plain import to_numbers
from liso_jax.experiments import _file
from liso_jax.experiments._cases import Case, calls_host, functions_of
from liso_jax.experiments._records import Records
from liso_jax.experiments._runs import Choice


def begin(
    path: Path,
    has_runs: bool,
    records: Records,
    methods: Mapping[str, Method],
    cases: list[Case],
    key: jax.Array,
    mesh: Mesh | None,
) -> None:
    """Copies the file's runs into blank records, and gives them an identity. Or starts the file."""
    stored = _file.read(path) if has_runs else None
    names = [about.name for about in records.problems]
    probe = names[0] if stored is None or not stored.identity else stored.identity["probe"]
    by_name = dict(zip(names, cases, strict=True))
    records.identity = {
        "key": digest([key]),
        "software": identity.software(),
        "methods": {
            name: _method(each, by_name.get(probe), records.budget)
            for name, each in methods.items()
        },
        "problems": {name: _problem(case) for name, case in by_name.items()},
        "probe": probe,
    }
    pairs = zip(by_name.items(), functions_of(cases), strict=True)
    evaluators = {name: _evaluator(case, each[0], mesh) for (name, case), each in pairs}
    if stored is not None:
        differences = _differences(stored, records, by_name, evaluators)
        require_part_of(path, stored, records, "problems", differences, "experiments.load")
    kept = {} if stored is None or not stored.identity else stored.identity.get("witnesses", {})
    begun = [] if stored is None else _begun(stored)["problems"]
    records.identity["witnesses"] = {
        name: kept[name] if name in begun and name in kept else _witnesses(case, evaluators[name])
        for name, case in by_name.items()
    }
    if stored is None:
        _file.write(path, records)
        return
    rows = [records.methods.index(name) for name in stored.methods]
    columns = [names.index(about.name) for about in stored.problems]
    place = np.ix_(rows, columns, range(stored.best.shape[2]))
    records.best[place], records.hits[place] = stored.best, stored.hits


def require_part_of(
    path: Path, stored: Any, ours: Any, columns: str, differences: Iterator[str], reader: str
) -> None:
    """Refuses records that hold runs which ours do not. They may be those of `rl.compare`.

    `differences` has the caller's own reasons, and is read only if names and seeds fit.
    """

    def reasons() -> Iterator[str]:
        old, new = stored.identity, ours.identity
        if old is None:
            yield "that one was run with no checkpoint"
        for kind in ("methods", columns):
            yield from (f"it also has {kind}[{n!r}]" for n in old[kind] if n not in new[kind])
        if stored.done.shape[2] > ours.done.shape[2]:
            yield f"it has {stored.done.shape[2]} seeds"
        yield from differences

    if reason := next(reasons(), None):
        raise ValueError(
            f"{path} is the checkpoint of another study: {reason}. It was left untouched. "
            f"Give another path, or read it with {reader}."
        )


def _differences(
    stored: Records, ours: Records, cases: dict[str, Case], evaluators: dict[str, Any]
) -> Iterator[str]:
    old, new = stored.identity, ours.identity
    assert old is not None
    assert new is not None
    if stored.budget != ours.budget:
        yield f"its budget is {stored.budget:,}"
    if not np.array_equal(stored.checkpoints, ours.checkpoints):
        yield "its problems have other dimensions"
    if not np.array_equal(stored.targets, ours.targets):
        yield "its targets differ"
    if old["key"] != new["key"]:
        yield "its key differs"
    # Traces change with the software, so they are compared only where that is the same.
    compared, begun = 2 if old["software"] == new["software"] else 1, _begun(stored)
    for kind, names in begun.items():
        sides = ({name: each[kind][name][:compared] for name in names} for each in (old, new))
        if name := identity.difference(*sides):
            yield f"{kind}[{name!r}] has changed"
    for name in begun["problems"]:
        case, rows = cases[name], old.get("witnesses", {}).get(name, [])  # 0.3.0 stored none
        claims = np.array(rows, case.task.value_dtype)
        if (compared == 1 or calls_host(case)) and np.isfinite(claims).all():
            again = functools.partial(_again, evaluators[name])
            if words := identity.confirm(again, list(claims), 0):
                yield f"problems[{name!r}] has changed: {words}"


def _begun(stored: Records) -> dict[str, list[str]]:
    problems = [each.name for each in stored.problems]
    return {
        "methods": np.compress(stored.done.any((1, 2)), stored.methods).tolist(),
        "problems": np.compress(stored.done.any((0, 2)), problems).tolist(),
    }


def _witnesses(case: Case, evaluate: Callable[[int], Any]) -> list[float | str]:
    count = identity.WITNESSES if case.task.stochastic else 1
    return to_numbers([evaluate(number) for number in range(count)])


def _again(evaluate: Callable[[int], Any], claim: int, attempt: int) -> Any:
    return evaluate(claim + attempt)


def _evaluator(case: Case, objective: Choice, mesh: Mesh | None) -> Callable[[int], Any]:
    """The value at a point near the start, which itself may be a centre of symmetry, by key."""
    task = case.task
    offsets = np.asarray(task.widths) * np.random.default_rng(0).uniform(-1, 1, task.dim)
    point = task.clip(task.rounded(np.asarray(task.x0) + offsets)).astype(task.dtype)
    program = compiled(_value, mesh, sharding.place(mesh, (objective, task)))
    return lambda number: np.asarray(program(point, np.int32(number)))


def _value(given: tuple[Choice, Task], point: jax.Array, number: jax.Array) -> jax.Array:
    key = jax.random.fold_in(jax.random.key(0), number)
    return given[0].at(given[1], point[:, None], key).values[0]


def _method(method: Method, probe: Case | None, budget: int) -> list[str | None]:
    """Digests of its settings, and of its code as traced on one problem."""
    leaves = jax.tree.leaves_with_path(method)
    named = [part for path, leaf in leaves for part in (jax.tree_util.keystr(path), leaf)]
    settings = digest([*parts_of(method), *named])

    def step(given: tuple[Method, Task], key: jax.Array) -> tuple[Any, ...]:
        method, task = given
        state = start(method, task, budget)
        draw = method._draw(key, state)
        found = Evaluations.of(
            draw.log_q, task.limits and jnp.zeros((len(draw.log_q), task.limits.count))
        )
        state = telling.tell(method, state, draw, found, Clock(jnp.int32(0), budget, budget))
        return state._search, answer(method, state)

    try:
        assert probe is not None
        return [settings, trace(step, (method, probe.task_for(method)), probe.key).digest]
    except Exception:  # it may fail on this problem alone, and the study will report that
        return [settings, None]


def _problem(case: Case) -> list[str]:
    """Digests of its numbers, and of its functions' code."""
    task, functions = case.task, [each for each in (case.objective, case.noiseless) if each]
    limits = () if task.limits is None else (task.limits.lower, task.limits.upper)
    numbers = task.x0, task.sigma, task.box, limits, task.integrality, case.spread, case.minimum
    given = [each.given for each in functions]
    return [
        digest([task.traits, *jax.tree.leaves((numbers, given, task.held))]),
        digest(each.digest for each in functions),
    ]
