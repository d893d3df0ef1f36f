"""Saving a compiled search, and going on from what was saved.

A file is refused if the direction, `stochastic`, key, `args`, `resume`, shape, bounds, limits,
fixed entries or whole coordinates differ. The function's code, the start, the method and `known`
are compared only on a like device with the same JAX, optax and library code, since others may
compute them differently from the same call. Elsewhere the function is compared by its values.

Saves take at most 2% of a run's time. A finished file is only read, so it may be on a full or
read-only disk. After a larger budget the history covers only the new part.
"""

import contextlib
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax import _clock
from liso_jax._jax.fingerprint import digest, is_key, parts_of
from liso_jax._jax.structs import PyTree, signature
from liso_jax._methods.base import answer
from liso_jax._methods.state import Tally
from liso_jax._phases.phase import Run, Start
from liso_jax._phases.search import Searching
from liso_jax._run.compiling import compiled
from liso_jax._run.job import Job, opening
from liso_jax._run.loop import Carry
from liso_jax._run.plan import History
from liso_jax._run.process_group import ProcessGroup
from liso_jax._run.sharding import local
from liso_jax._store import files, identity, snapshot
from liso_jax._store.files import FilePath

_LEAST_SECONDS = 1.0  # between two saves
_SAVING_SHARE = 0.02  # of the run's time, at most
_SCALE_POINTS = 64  # their deviation is within about a tenth of the true one
_LATER = ".doubt."  # a part of a method's state that starts as zeros if a checkpoint lacks it
_KEPT = "kept/"
_LARGE = "it holds the search of a large model, which does not fit this call"
_WORDS = {
    "kind": "its kind",
    "shapes": "the shapes or dtypes",
    "bounds": "the bounds",
    "limits": "the constraints' limits",
    "integrality": "which numbers are whole",
    "fixed": "the fixed entries",
    "key": "the key",
    "args": "the function's arguments",
    "method": "the method",
    "start": "the start",
    "settings": "the method's settings",
    "function": "the function",
}


class Checkpoint:
    """The file of one call, if it has one. Only the group's leader touches it."""

    def __init__(
        self, path: FilePath | None, group: ProcessGroup, history: History | None = None
    ) -> None:
        self._given, self._group, self.history = path, group, history
        self._path: Path | None = None  # set only in the process that saves
        self._lock = contextlib.ExitStack()
        self._saved_step: int | None = None
        self._due_at = -np.inf

    @property
    def is_due(self) -> bool:
        return _clock.now() >= self._due_at

    def close(self) -> None:
        self._lock.close()

    def open(self, job: Job, place: int) -> tuple[Job, Run, Carry]:
        """Takes the file. Returns the job that is left, the run before its search, and a carry."""
        stored = None
        if self._group.most(self._given is not None)[0]:
            stored = self._group.from_leader(lambda: self._read(job))
        if stored is not None:
            self._confirm(job, *stored)
        before, carry = compiled(opening, job.mesh, job.for_any_budget(), stored is None)()
        if stored is not None:
            job, carry = self._go_on(job, place, before, *stored)
            self._saved_step = int(carry.step)
        return job, before, carry

    def save(self, job: Job, carry: Carry) -> None:
        """Writes the file, unless the run has made no step since it was written or read."""
        if self._path is None or int(carry.step) == self._saved_step:
            return
        carry, search, asked = local(carry), job.plan.search, _clock.now()
        outline = jax.device_get(compiled(_outline, None, local(job).for_any_budget())(carry.state))
        began, groups = _clock.now(), _groups(carry)
        if job.evaluate.function.calls_host and np.isfinite(self._due_at):
            began = asked  # its witnesses may be slow, and by now they are compiled
        header = {
            "identity": self._identity,
            "first": int(carry.first),
            "goal": int(carry.first) + search.budget,
            "batch_size": search.size,
            "signatures": {name: signature(tree) for name, tree in groups.items()},
        }
        arrays = outline | carry.state.tally._asdict()
        for name, tree in groups.items():
            arrays |= {f"{name}/{i}": a for i, a in enumerate(jax.tree.leaves(tree))}
        if self.history:
            arrays |= {_KEPT + name: array for name, array in self.history.kept.items()}
        snapshot.write(self._path, header, arrays)
        self._saved_step = int(carry.step)
        now = _clock.now()
        self._due_at = now + max(_LEAST_SECONDS, (now - began) / _SAVING_SHARE)

    def _read(self, job: Job) -> tuple[dict[str, Any], dict[str, Any], bool] | None:
        """Also whether the function is known to be the same."""
        path, self._identity = files.file_path(self._given, "checkpoint"), _identify(job)
        try:
            has_run = self._lock.enter_context(files.checkpoint(path))
            self._path = path
        except files.InUseError:
            # Without a common mesh, each process of a distributed script repeats the same run.
            if jax.process_count() == 1 or not self._group.is_alone:
                raise
            warnings.warn(
                f"{path} is in use by another run, so process {jax.process_index()} does not save "
                "to it. If their runs differ, give each a path of its own.",
                stacklevel=2,
            )
            has_run = files.holds_data(path)
        if not has_run:
            return None
        header, arrays = snapshot.read(path)
        stored, ours = header["identity"], self._identity
        is_comparable = stored["software"] == ours["software"]
        for part in ["given"] + ["computed"] * is_comparable:
            known = {k: v for k, v in ours[part].items() if k not in stored.get("unknown", ())}
            if key := identity.difference(stored[part], known):
                raise self._refusal(f"it differs in {_WORDS.get(key, key)}")
        if arrays["answer"].size < job.task.x0.size:
            raise self._refusal(_LARGE)
        return header, arrays, is_comparable and not job.evaluate.function.calls_host

    def _confirm(self, job: Job, _: Any, arrays: dict[str, Any], is_same: bool) -> None:
        points, claims = arrays["witness_points"], arrays["witness_values"]
        rows = np.flatnonzero(np.isfinite(claims[:, 0]))
        if is_same or not len(rows):
            return
        # Inside a program a constraint near its limit may round otherwise, by any amount.
        width = claims.shape[1] if job.evaluate.function.calls_host else 1
        evaluate = compiled(_evaluation, job.mesh, job.for_any_budget())

        def again(place: int, attempt: int) -> np.ndarray:
            row = evaluate(points[rows[place] % len(points)], np.int32(rows[place] + attempt))
            return np.asarray(local(row))[:width]

        scale, sign = float(_tally_of(arrays).scale), job.plan.sign
        with self._group.jointly():
            if words := identity.confirm(again, claims[rows, :width], scale, sign):
                raise self._refusal(words)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"{self._given} is the checkpoint of another run: {reason}. It was left untouched. "
            "Call as before, or give another path."
        )

    def _go_on(
        self, job: Job, place: int, before: Run, header: Any, arrays: dict[str, Any], _: bool
    ) -> tuple[Job, Carry]:
        plan, tally, signatures = job.plan, _tally_of(arrays), header["signatures"]
        goal, spent = int(local(before.tally.num_evals)) + plan.search.budget, int(tally.num_evals)
        if (beyond := spent - goal - plan.reserve) > 0:
            raise ValueError(
                f"{self._given} has gone {beyond:,} evaluations beyond this budget. Raise the "
                "budget, or give another path."
            )
        extra = _filled(plan.search.first_extra(), "extra", signatures.get("extra", []), arrays)
        goal = max(goal + plan.refund(extra), spent)  # its writer may have kept no reserve
        if header["identity"]["computed"]["method"] != type(plan.search.method).__name__:
            signatures = signatures | {"search": None}  # a later release has another default
        run = before._replace(tally=tally, extra=extra, start=None)

        def leg(first: int) -> tuple[Job, Any, dict[str, PyTree]]:
            """The job from evaluation `first` on, its start, and the stored groups that fit it."""
            rest = job.with_plan(plan.with_search_budget(goal - first))
            begin = compiled(_begin, job.mesh, rest.for_any_budget(), place)
            groups = _groups(jax.eval_shape(begin, run._replace(known=None)))
            found = {"place": _place(groups["place"], signatures.get("place", []), arrays)}
            entries = signature(groups["search"])
            needed = [entry for entry in entries if _LATER not in entry]
            if signatures.get("search") in (entries, needed):
                found["search"] = _filled(groups["search"], "search", signatures["search"], arrays)
            return rest, begin, found

        rest, _, groups = leg(header["first"])
        stored = groups["place"]
        if self.history:
            kept = (name for name in arrays if name.startswith(_KEPT))
            self.history.kept = {name.removeprefix(_KEPT): arrays[name] for name in kept}
        is_as_planned = (goal, plan.search.size) == (header["goal"], header["batch_size"])
        is_whole = stored and len(jax.tree.leaves(stored[1])[0]) == len(rest.plan.search.marks)
        if is_as_planned and is_whole and "search" in groups:
            step, *history = stored
            state = jax.tree.map(jnp.asarray, Searching(tally, groups["search"], extra))
            return rest, Carry(jnp.asarray(np.int32(header["first"])), step, state, *history)
        if self.history and stored:
            self.history.close_leg(stored[1], int(stored[2]), extra)
        rest, begin, groups = leg(spent)
        if "search" in groups:
            return rest, begin(run._replace(start=Start(job.task.x0, None, groups["search"], True)))
        if not arrays["answer"].size:
            raise self._refusal(_LARGE)
        warnings.warn(
            f"The method's state in {self._given} does not fit this release or this budget. "
            "The search starts again from the stored answer and scale, and keeps the best "
            "point and the counts.",
            stacklevel=2,
        )
        return rest, begin(run._replace(start=Start(arrays["answer"], arrays["scale"])))


def _identify(job: Job) -> dict[str, Any]:
    plan, task, function = job.plan, job.task, job.evaluate.function
    method, limits, (given, computed) = (
        plan.search.method,
        task.limits,
        plan.identity(function, job.key),
    )
    held = jax.tree.leaves(task.held)
    return {
        "given": {
            "log_scale": task.log_scale and task.log_scale.words,
            "kind": plan.kind,
            "shapes": digest(parts_of((task.layout.shapes, task.dtype.name))),
            "bounds": digest(task.given_box or ()),
            "limits": digest((limits.lower, limits.upper) if limits else ()),
            "integrality": digest([task.integrality.is_whole] if task.integrality else ()),
            "fixed": digest([task.layout.fixed_words, *held]) if held else None,
            **given,
        },
        "computed": {
            "method": type(method).__name__,
            "start": digest([task.x0]),
            **computed,
            "settings": digest(parts_of(method)),
            "function": function.digest,
        },
        "software": identity.software(),
    }


def _begin(job: Job, place: int, before: Run) -> Carry:
    return job.loop(place).begin(before)


def _evaluation(job: Job, point: jax.Array, number: jax.Array) -> jax.Array:
    key = jax.random.fold_in(jax.random.split(job.key, 5)[4], number)  # that no batch has
    return job.evaluate.row_at(job.task, point, key)


def _outline(job: Job, state: Searching) -> dict[str, jax.Array]:
    """What any later release can use. The scale is read off points, which any method can draw."""
    search = job.plan.search
    keys = jax.random.split(job.key, -(-_SCALE_POINTS // search.size))
    points = jax.vmap(lambda key: search.ask(key, state).points)(keys)
    witnesses = search.witnesses(state, lambda point, number: _evaluation(job, point, number))
    return {
        "answer": answer(search.method, search.state_of(state)),
        "scale": points.std((0, 2)),
        "witness_points": witnesses.points,
        "witness_values": witnesses.values,
    }


def _tally_of(arrays: dict[str, Any]) -> Tally:
    return Tally(*(arrays[name] for name in Tally._fields))


def _groups(carry: Carry) -> dict[str, PyTree]:
    place = carry.step, carry.rows, carry.row
    return {"extra": carry.state.extra, "search": carry.state.search, "place": place}


def _place(like: PyTree, stored: list[str], arrays: dict[str, Any]) -> PyTree:
    """The stored step and rows, however many, if each fits. A column that they lack is zero."""
    if len(stored) < 3:
        return None
    count = len(arrays["place/1"])
    rows = jax.tree.map(lambda a: jax.ShapeDtypeStruct((count, *a.shape[1:]), a.dtype), like[1])
    like = like[0], rows, like[2]
    return _filled(like, "place", stored, arrays) if set(stored) <= set(signature(like)) else None


def _filled(like: PyTree, group: str, stored: list[str], arrays: dict[str, Any]) -> PyTree:
    """`like`, with the stored array for each leaf that has the same name, dtype and shape."""

    def fill(entry: str, leaf: Any) -> Any:
        if entry not in stored:
            is_shape = isinstance(leaf, jax.ShapeDtypeStruct)
            return jnp.asarray(np.zeros(leaf.shape, leaf.dtype)) if is_shape else leaf
        array = arrays[f"{group}/{stored.index(entry)}"]
        if is_key(leaf):
            impl = jax.random.key_impl(jnp.zeros((), leaf.dtype))  # JAX 0.10.0 takes no `dtype`
            return jax.random.wrap_key_data(array, impl=impl)
        return jnp.asarray(array.astype(leaf.dtype))

    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, map(fill, signature(like), leaves))
