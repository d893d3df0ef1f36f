"""`compare`: every method on every problem, from many seeds."""

import contextlib
import os
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from tqdm import tqdm

from liso_jax._methods.base import Method
from liso_jax._problem import checks
from liso_jax._problem.task import check_budget
from liso_jax._run import sharding
from liso_jax._run.monitor import Monitor
from liso_jax._store import files
from liso_jax.experiments import _checkpoint, _file, _parts, _pool, _scores
from liso_jax.experiments._bbob.suite import Function
from liso_jax.experiments._cases import Case, calls_host, functions_of, prepare
from liso_jax.experiments._problems import Problem
from liso_jax.experiments._records import About, Records
from liso_jax.experiments._runs import NEVER, Record, Runs
from liso_jax.experiments._study import Study

_BLOCK = 16  # steps between an accelerator's questions to its host
_REST = 4  # after a save, in units of its time: saving takes at most a fifth of a core


def compare(
    methods: Mapping[str, Method],
    problems: Mapping[str, Problem],
    *,
    key: jax.Array,
    budget: int,
    num_seeds: int = 15,
    targets: Any = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
) -> Study:
    """Runs every method on every problem from many seeds.

    All methods meet the same starts and keys. A method compiles once for all problems of one shape,
    and methods that differ only in floats share that program. A run ends with its budget, or at the
    last target. A method that raises an error on a problem is recorded as failed, with a warning.

    Evaluations are counted one by one inside a batch, and a method's own tolerances end no run. A
    checkpoint is refused if the key, the budget, a setting or the code differs, and going on from
    it tries failed runs again. A mesh over several processes cannot have one.

    Args:
        methods: Names and methods.
        problems: Names and problems, such as those of `bbob`.
        key: A JAX random key. A run's own depends on it, the problem's name and the seed's number.
        budget: The evaluations in each run.
        num_seeds: The runs of each method on each problem.
        targets: Gaps to the minimum. By default COCO's 51, from 1e2 to 1e-8.
        progress: Show a progress bar.
        checkpoint: A file that is saved as runs end. The same call goes on from it, and so does
            one with more methods, problems or seeds.
        mesh: Spread the seeds over the devices of this `jax.sharding.Mesh`.
        chunk_size: The most seeds that a device takes in one call. By default, what fits.

    Raises:
        KeyboardInterrupt: On Ctrl-C. Its attribute `result` is the `Study` of the runs that ended.

    Examples:
        >>> import jax, jax.numpy as jnp, liso_jax as liso
        >>> from liso_jax.experiments import Problem, compare, sphere
        >>> methods = {"wide": liso.RandomSearch(10.0), "narrow": liso.RandomSearch(1.0)}
        >>> problems = {"bowl": Problem(sphere, jnp.ones(2), minimum=0.0)}
        >>> study = compare(methods, problems, key=jax.random.key(0), budget=900)
        >>> print(study.table().differences["wide", "narrow"].upper < 0)
        True
    """
    methods = named("methods", methods, Method, "liso.CovarianceLiso()")
    problems = named("problems", problems, Problem, "experiments.Problem(fun, x0)")
    if checks.is_transformed((key, methods)):
        raise TypeError("compare cannot be called under jit or vmap. It compiles by itself.")
    key, budget, mesh = checks.random_key(key), check_budget(budget), sharding.check_mesh(mesh)
    num_seeds, targets = checks.whole_number("num_seeds", num_seeds), _check_targets(targets)
    if chunk_size is not None:
        chunk_size = checks.whole_number("chunk_size", chunk_size)
    path = None if checkpoint is None else files.file_path(checkpoint, "checkpoint")
    if path is not None and mesh is not None and mesh.is_multi_process:
        raise ValueError("A study on several processes cannot have a checkpoint.")
    cases = prepare(problems, key, mesh)
    about = tuple(map(_about, problems, cases))
    checkpoints = _scores.checkpoints(budget, [each.dim for each in about])
    records = Records.blank(tuple(methods), about, num_seeds, checkpoints, targets)
    with contextlib.ExitStack() as stack:
        if path is not None:
            has_runs = stack.enter_context(files.checkpoint(path))
            _checkpoint.begin(path, has_runs, records, methods, cases, key, mesh)
        stack.enter_context(Monitor().handing_over(lambda: Study(records)))
        split = _parts.Splitter(num_seeds, chunk_size, mesh)
        _run(_plan(list(methods.values()), cases, records, split), records, progress, path)
    if failures := records.failures:
        (method, problem), cause = next(iter(failures.items()))
        warnings.warn(
            f"{method!r} failed on {problem!r}: {cause}\n"
            f"study.failures lists all {len(failures)}. A failed run scores 0.",
            stacklevel=2,
        )
    return Study(records)


def _plan(
    methods: list[Method], cases: list[Case], records: Records, split: _parts.Splitter
) -> list[_parts.Part]:
    """The parts that are left. Each method's first leads, so that they compile side by side."""
    parts: list[_parts.Part] = []
    checkpoints, in_turn = records.checkpoints.astype(np.int32), _takes_seeds_in_turn()
    for column, (case, functions) in enumerate(zip(cases, functions_of(cases), strict=True)):
        dtype = case.task.value_dtype
        goals = np.asarray(case.minimum, dtype), records.targets.astype(dtype), checkpoints
        block = 1 if in_turn or calls_host(case) else _BLOCK
        shared: tuple[Any, ...] = *functions, *goals, records.budget, split.mesh, in_turn, block
        for row, method in enumerate(methods):
            if len(seeds := np.flatnonzero(~records.done[row, column])):
                try:
                    runs = Runs(method, case.task_for(method), *shared)
                    parts += split((row, column), runs, case, seeds)
                except Exception as error:
                    records.fail((row, column), error)
    firsts = {part.place[0]: part for part in reversed(parts)}
    return sorted(parts, key=lambda part: part is not firsts[part.place[0]])


def _takes_seeds_in_turn() -> bool:
    """On a CPU that costs little more a step, compiles sooner, and lets each run end by itself."""
    return jax.default_backend() == "cpu"


def _run(parts: list[_parts.Part], records: Records, progress: bool, path: Path | None) -> None:
    done = int(records.done.sum())
    total = done + sum(len(part.seeds) for part in parts)
    if records.failures:
        _save(path, records)
    with (
        tqdm(total=total, initial=done, unit="run", smoothing=0, disable=not progress) as bar,
        contextlib.closing(_pool.outcomes(parts)) as outcomes,
    ):
        for ended in outcomes:
            for part, outcome in ended:
                _enter(records, part, outcome)
            began, count = time.monotonic(), sum(len(part.seeds) for part, _ in ended)
            _save(path, records)
            bar.update(count)
            done += count
            if path is not None and done < total:
                time.sleep(_REST * (time.monotonic() - began))


def _save(path: Path | None, records: Records) -> None:
    if path is not None:
        _file.write(path, records)


def _enter(records: Records, part: _parts.Part, outcome: Record | Exception) -> None:
    if isinstance(outcome, Exception):
        records.fail(part.place, outcome)
    else:
        place = (*part.place, part.seeds)
        records.best[place] = outcome.best
        records.hits[place] = np.where(outcome.hits == NEVER, np.inf, outcome.hits)


def _about(name: str, case: Case) -> About:
    fun = case.problem.fun
    return About(
        name=name,
        dim=case.task.dim,
        minimum=None if np.isnan(case.minimum) else case.minimum,
        group=case.problem.group,
        is_noisy=case.task.stochastic,
        dtype=case.task.value_dtype.name,
        coco=fun.label if isinstance(fun, Function) else None,
    )


def named(what: str, given: Any, kind: Any, example: str) -> dict[str, Any]:
    """With strings for names, so that a sweep may be keyed by its values."""
    if not isinstance(given, Mapping):
        raise TypeError(f'{what} must be a dict such as {{"mine": {example}}}, got {given!r:.80}.')
    if not given:
        raise ValueError(f"{what} is empty, so there is nothing to compare.")
    for name, value in given.items():
        if not isinstance(value, kind):
            is_strategy = isinstance(value, type) and value.__module__.startswith("evosax.")
            hint = f"interop.from_evosax({value.__name__})" if is_strategy else example
            raise TypeError(f"{what}[{name!r}] must be such as {hint}, got {value!r:.80}.")
    renamed = {str(name): value for name, value in given.items()}
    if len(renamed) < len(given):
        raise ValueError(f"Two names of {what} read the same as strings. Rename one.")
    return renamed


def _check_targets(targets: Any) -> np.ndarray:
    if targets is None:
        return _scores.TARGETS
    gaps = np.asarray(targets)
    if not gaps.size or gaps.dtype.kind not in "iuf" or not (np.isfinite(gaps) & (gaps > 0)).all():
        raise ValueError(f"targets must be positive gaps to the minimum, got {targets!r:.80}.")
    return np.unique(gaps.astype(float))[::-1].copy()
