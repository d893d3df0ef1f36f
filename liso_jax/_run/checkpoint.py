"""Saving a compiled run, and going on from what was saved."""

import contextlib
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.fingerprint import is_key
from liso_jax._jax.structs import PyTree, replace
from liso_jax._methods.base import answer
from liso_jax._methods.state import Tally
from liso_jax._run import identity
from liso_jax._run.compiling import compiled
from liso_jax._run.job import Job, Past, signature
from liso_jax._run.loop import Carry
from liso_jax._run.search import for_any_budget
from liso_jax._run.team import Team
from liso_jax._store import files
from liso_jax._store import snapshot as checkpoint_file
from liso_jax._store.files import FilePath

_LEAST_SECONDS = 1.0  # between two saves
_SAVING_SHARE = 0.02  # of the run's time, at most
_SCALE_POINTS = 64  # their deviation is within about a tenth of the true one


class Checkpoint:
    """The file of one call, if it has one. Only the team's leader touches it."""

    def __init__(self, path: FilePath | None, job: Job, past: Past | None, team: Team) -> None:
        self._given, self._job, self._past, self._team = path, job, past, team
        self._path: Path | None = None  # set only in the process that saves
        self._lock = contextlib.ExitStack()
        self._saved_step: int | None = None
        self._due_at = 0.0

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due_at

    def close(self) -> None:
        self._lock.close()

    def save(self, job: Job, carry: Carry) -> None:
        """Writes the file, unless the run has made no step since it was written or read."""
        if self._path is None or int(carry.step) == self._saved_step:
            return
        carry = _local(carry)
        estimate, scale = compiled(_outline, None, for_any_budget(_local(job)), quick=True)(carry)
        began, groups = time.monotonic(), _groups(carry)
        header = {
            "identity": self._identity,
            "first": int(carry.first),
            "goal": int(carry.first) + job.task.budget,
            "batch_size": job.method._size(job.task),
            "signatures": {name: signature(tree) for name, tree in groups.items()},
        }
        arrays = {"answer": estimate, "scale": scale, **carry.tally._asdict()}
        for name, tree in groups.items():
            arrays |= {f"{name}/{i}": a for i, a in enumerate(jax.tree.leaves(tree))}
        checkpoint_file.write(self._path, header, arrays)
        self._saved_step = int(carry.step)
        now = time.monotonic()
        self._due_at = now + max(_LEAST_SECONDS, (now - began) / _SAVING_SHARE)

    def restore(self) -> tuple[Job, Carry] | None:
        """Takes the file. Returns the job that is left and where it stands, if any was saved."""
        (is_wanted,) = self._team.most(self._given is not None)
        if not is_wanted or (stored := self._team.from_leader(self._open)) is None:
            return None
        job, carry = self._go_on(*stored)
        self._saved_step = int(carry.step)
        return job, carry

    def _open(self) -> tuple[dict[str, Any], dict[str, Any]] | None:
        path = files.file_path(self._given, "checkpoint")
        self._identity = identity.describe(self._job, self._past)
        try:
            self._lock.enter_context(files.locked(path))
            self._path = path
        except files.InUseError:
            # Without a common mesh, each process of a distributed script repeats the same run.
            if jax.process_count() == 1 or not self._team.is_alone:
                raise
            warnings.warn(
                f"{path} is in use by another run, so process {jax.process_index()} does not save "
                "to it. If their runs differ, give each a path of its own.",
                stacklevel=2,
            )
        if not path.exists() or path.stat().st_size == 0:
            return None
        header, arrays = checkpoint_file.read(path)
        if difference := identity.difference(header["identity"], self._identity):
            raise ValueError(
                f"{path} is the checkpoint of another run: it differs in {difference}. "
                "Call as before, or give another path."
            )
        if (beyond := int(arrays["num_evals"]) - self._goal - self._job.reserve) > 0:
            raise ValueError(
                f"{path} has gone {beyond:,} evaluations beyond this budget. Raise the budget, or "
                "give another path."
            )
        return header, arrays

    @property
    def _goal(self) -> int:
        before = 0 if self._past is None else int(self._past.tally.num_evals)
        return before + self._job.task.budget

    def _go_on(self, header: dict[str, Any], arrays: dict[str, Any]) -> tuple[Job, Carry]:
        counts = {name: arrays[name] for name in Tally._fields if name in arrays}
        tally = Tally.start(self._job.task)._replace(**counts)
        signatures = header["signatures"]
        extra = _filled(self._job.first_extra(), "extra", signatures.get("extra", []), arrays)
        # Its writer may have kept no reserve.
        goal = max(self._goal + self._job.refund(extra), int(tally.num_evals))
        if identity.method_name(header["identity"]) != type(self._job.method).__name__:
            signatures = signatures | {"search": None}  # a later release has another default

        def leg(first: int) -> tuple[Job, dict[str, PyTree]]:
            """The job from evaluation `first` on, and the stored groups that fit it."""
            job = replace(self._job, task=replace(self._job.task, budget=goal - first))
            begin = compiled(Job.begin, job.mesh, for_any_budget(job))  # it may need the mesh
            return job, {
                name: _filled(like, name, signatures[name], arrays)
                for name, like in _groups(jax.eval_shape(begin, None)).items()
                if signature(like) == signatures.get(name)
            }

        job, groups = leg(header["first"])
        plan = goal, job.method._size(job.task)
        if len(groups) == 3 and plan == (header["goal"], header["batch_size"]):
            (step, *history), first = groups["place"], jnp.asarray(np.int32(header["first"]))
            return job, Carry(first, step, tally, groups["search"], groups["extra"], *history)
        job, groups = leg(int(tally.num_evals))
        past = Past(tally, groups.get("search"), extra)
        if "search" not in groups:
            warnings.warn(
                f"The method's state in {self._given} does not fit this release or this budget. "
                "The search starts again from the stored answer and scale, and keeps the best "
                "point and the counts.",
                stacklevel=2,
            )
            past = past._replace(restart=(arrays["answer"], arrays["scale"]))
        return job, compiled(Job.begin, job.mesh, for_any_budget(job), quick=True)(past)


def _outline(job: Job, carry: Carry) -> tuple[jax.Array, jax.Array]:
    """The answer and the scale. The scale is read off points, which any method can draw."""
    method, state = job.method, job.loop().state(carry)
    keys = jax.random.split(job.key, -(-_SCALE_POINTS // method._size(job.task)))
    points = jax.vmap(lambda key: method._draw(key, state).points)(keys)
    return answer(method, state), points.std((0, 2))


def _local(tree: PyTree) -> PyTree:
    """This process's own copy of arrays that every device holds."""
    return jax.tree.map(lambda a: a.addressable_data(0) if isinstance(a, jax.Array) else a, tree)


def _groups(carry: Carry) -> dict[str, PyTree]:
    place = carry.step, carry.rows, carry.row
    return {"extra": carry.extra, "search": carry.search, "place": place}


def _filled(like: PyTree, group: str, stored: list[str], arrays: dict[str, Any]) -> PyTree:
    """`like`, with the stored array for each leaf that has the same name, dtype and shape."""

    def fill(entry: str, leaf: Any) -> Any:
        if entry not in stored:
            return leaf
        array = arrays[f"{group}/{stored.index(entry)}"]
        if is_key(leaf):
            impl = jax.random.key_impl(jnp.zeros((), leaf.dtype))  # JAX 0.10.0 takes no `dtype`
            return jax.random.wrap_key_data(array, impl=impl)
        return jnp.asarray(array.astype(leaf.dtype))

    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, map(fill, signature(like), leaves))
