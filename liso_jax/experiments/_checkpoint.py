"""Going on from a study's file, if its runs are runs of this call too."""

import importlib.metadata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from liso_jax._jax.fingerprint import digest, parts_of
from liso_jax._jax.traced import Traced, trace
from liso_jax._methods.base import Method, answer, start
from liso_jax._methods.state import State
from liso_jax._problem.task import Task
from liso_jax.experiments import _file
from liso_jax.experiments._cases import Case
from liso_jax.experiments._records import Records


def begin(
    path: Path, records: Records, methods: Mapping[str, Method], cases: list[Case], key: jax.Array
) -> None:
    """Copies the file's runs into blank records, and gives them an identity. Or starts the file."""
    stored = _file.read(path) if path.exists() else None
    names = [about.name for about in records.problems]
    probe = names[0] if stored is None or not stored.identity else stored.identity["probe"]
    by_name = dict(zip(names, cases, strict=True))
    records.identity = {
        "key": digest([key]),
        "software": _software(),
        "methods": {name: _method(each, by_name.get(probe)) for name, each in methods.items()},
        "problems": {name: _problem(case) for name, case in by_name.items()},
        "probe": probe,
    }
    if stored is None:
        _file.write(path, records)
        return
    if reason := next(_differences(stored, records), None):
        raise ValueError(
            f"{path} is the checkpoint of another study: {reason}. It was left untouched. "
            "Give another path, or read it with experiments.load."
        )
    rows = [records.methods.index(name) for name in stored.methods]
    columns = [names.index(about.name) for about in stored.problems]
    place = np.ix_(rows, columns, range(stored.best.shape[2]))
    records.best[place], records.hits[place] = stored.best, stored.hits


def _differences(stored: Records, ours: Records) -> Iterator[str]:
    old, new = stored.identity, ours.identity
    assert new is not None
    if old is None:
        yield "that one was run with no checkpoint"
        return
    for kind in ("methods", "problems"):
        yield from (f"it also has {kind}[{name!r}]" for name in old[kind] if name not in new[kind])
    if stored.best.shape[2] > ours.best.shape[2]:
        yield f"it has {stored.best.shape[2]} seeds"
    if stored.budget != ours.budget:
        yield f"its budget is {stored.budget:,}"
    if not np.array_equal(stored.checkpoints, ours.checkpoints):
        yield "its problems have other dimensions"
    if not np.array_equal(stored.targets, ours.targets):
        yield "its targets differ"
    if old["key"] != new["key"]:
        yield "its key differs"
    # Traces change with the software, so they are compared only where that is the same.
    compared = 2 if old["software"] == new["software"] else 1
    begun = {
        "methods": np.compress(stored.done.any((1, 2)), stored.methods),
        "problems": np.compress(stored.done.any((0, 2)), [each.name for each in stored.problems]),
    }
    for kind, names in begun.items():
        for name in names.tolist():
            if old[kind][name][:compared] != new[kind][name][:compared]:
                yield f"{kind}[{name!r}] has changed"


def _method(method: Method, probe: Case | None) -> list[str | None]:
    """Digests of its settings, and of its code as traced on one problem."""
    leaves = jax.tree.leaves_with_path(method)
    named = [part for path, leaf in leaves for part in (jax.tree_util.keystr(path), leaf)]
    settings = digest([*parts_of(method), *named])

    def step(given: tuple[Method, Task], key: jax.Array) -> tuple[Any, ...]:
        method, task = given
        state = start(method, task)
        draw = method._draw(key, state)
        search = method._update(state, draw, draw.log_q.astype(task.value_dtype), state._tally)
        return search, answer(method, State(task, state._tally, search))

    try:
        assert probe is not None
        return [settings, _code(trace(step, (method, probe.task_for(method)), probe.key))]
    except Exception:  # it may fail on this problem alone, and the study will report that
        return [settings, None]


def _problem(case: Case) -> list[str]:
    """Digests of its numbers, and of its functions' code."""
    task, functions = case.task, [each for each in (case.objective, case.noiseless) if each]
    limits = () if task.limits is None else (task.limits.lower, task.limits.upper)
    numbers = task.x0, task.sigma, task.box, limits, task.lattice, case.spread, case.minimum
    given = [each.given for each in functions]
    return [
        digest([task.traits, *jax.tree.leaves((numbers, given))]),
        digest(map(_code, functions)),
    ]


def _code(traced: Traced) -> str:
    return digest([traced.program.fingerprint.digest, *traced.captured, *traced.floats])


def _software() -> list[str]:
    try:
        return [jax.__version__, importlib.metadata.version("liso-jax")]
    except importlib.metadata.PackageNotFoundError:  # run from a checkout
        return [jax.__version__]
