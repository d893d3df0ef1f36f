"""Saving a compiled run, and going on from what was saved."""

import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._driver import checkpoint_file, files, identity
from liso_jax._driver.compiling import compiled
from liso_jax._driver.files import FilePath
from liso_jax._driver.job import Job, Past, signature
from liso_jax._driver.loop import Carry
from liso_jax._methods.base import answer
from liso_jax._methods.state import Tally
from liso_jax._pytrees.fingerprint import is_key
from liso_jax._pytrees.structs import PyTree, replace

_LEAST_SECONDS = 1.0  # between two saves
_SAVING_SHARE = 0.02  # of the run's time, at most
_SCALE_POINTS = 64  # their deviation is within about a tenth of the true one


class Checkpoint:
    """The file of one call."""

    def __init__(self, path: FilePath, job: Job, past: Past | None) -> None:
        self.path, self._job = files.file_path(path, "checkpoint"), job
        self._identity = identity.describe(job, past)
        self._goal = job.task.budget + (0 if past is None else int(past.tally.num_evals))
        self._due_at = 0.0

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due_at

    def save(self, job: Job, carry: Carry) -> None:
        if job.mesh is not None and jax.process_index() != 0:
            return
        carry = _local(carry)
        estimate, scale = compiled(_outline, None, _local(job), quick=True)(carry)
        began, groups = time.monotonic(), _groups(carry)
        header = {
            "identity": self._identity,
            "first": int(carry.first),
            "goal": self._goal,
            "batch_size": job.method._size(job.task),
            "signatures": {name: signature(tree) for name, tree in groups.items()},
        }
        arrays = {"answer": estimate, "scale": scale, **carry.tally._asdict()}
        for name, tree in groups.items():
            arrays |= {f"{name}/{i}": a for i, a in enumerate(jax.tree.leaves(tree))}
        checkpoint_file.write(self.path, header, arrays)
        now = time.monotonic()
        self._due_at = now + max(_LEAST_SECONDS, (now - began) / _SAVING_SHARE)

    def restore(self) -> tuple[Job, Carry] | None:
        """The job that is left and where it stands, or None if nothing was saved."""
        if not self.path.exists() or self.path.stat().st_size == 0:
            return None
        header, arrays = checkpoint_file.read(self.path)
        if difference := identity.difference(header["identity"], self._identity):
            raise ValueError(
                f"{self.path} is the checkpoint of another run: it differs in {difference}. "
                "Call as before, or give another path."
            )
        tally = Tally(*(arrays[name] for name in Tally._fields))
        if (beyond := int(tally.num_evals) - self._goal - self._job.reserve) > 0:
            raise ValueError(
                f"{self.path} has gone {beyond:,} evaluations beyond this budget. Raise the "
                "budget, or give another path."
            )
        self._goal = max(self._goal, int(tally.num_evals))  # its writer may have kept no reserve

        def leg(first: int) -> tuple[Job, dict[str, PyTree]]:
            """The job from evaluation `first` on, and the stored groups that fit it."""
            job = replace(self._job, task=replace(self._job.task, budget=self._goal - first))
            return job, {
                name: _filled(like, name, arrays)
                for name, like in _groups(jax.eval_shape(job.begin, None)).items()
                if signature(like) == header["signatures"].get(name)
            }

        job, groups = leg(header["first"])
        plan = self._goal, job.method._size(job.task)
        if len(groups) == 3 and plan == (header["goal"], header["batch_size"]):
            (step, *history), first = groups["place"], jnp.asarray(np.int32(header["first"]))
            return job, Carry(first, step, tally, groups["search"], groups["extra"], *history)
        job, groups = leg(int(tally.num_evals))
        past = Past(tally, groups.get("search"), groups.get("extra", job.first_extra()))
        if "search" not in groups:
            warnings.warn(
                f"The method's state in {self.path} does not fit this release or this budget. The "
                "search starts again from the stored answer and scale, and keeps the best point "
                "and the counts.",
                stacklevel=2,
            )
            past = past._replace(restart=(arrays["answer"], arrays["scale"]))
        return job, compiled(Job.begin, job.mesh, job, quick=True)(past)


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


def _filled(like: PyTree, group: str, arrays: dict[str, Any]) -> PyTree:
    def fill(index: int, leaf: Any) -> Any:
        array = arrays[f"{group}/{index}"]
        if is_key(leaf):
            return jax.random.wrap_key_data(array, dtype=leaf.dtype)
        return jnp.asarray(array.astype(leaf.dtype))

    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [fill(*item) for item in enumerate(leaves)])
