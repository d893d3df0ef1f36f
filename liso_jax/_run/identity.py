"""What makes two calls the same run, so that one may go on from the other's checkpoint."""

import functools
import importlib.metadata
from pathlib import Path
from typing import Any

import jax

from liso_jax._jax.fingerprint import digest, parts_of
from liso_jax._run.job import Job, Past
from liso_jax._run.search import Search
from liso_jax._store.snapshot import TALLY


def describe(job: Job, past: Past | None) -> dict[str, Any]:
    """Digests for JSON, under names that an error can show.

    Those under "given" hold only what the caller passed, and are compared in every release. So one
    whose recipe changes must take a new name. Whatever this library works out or chooses, such as
    a trace, a random start or a default, is under "computed". That is compared only if the very
    same code computed it, on the same kind of device.
    """
    task, function, limits = job.task, job.function, job.task.limits
    tally = () if past is None else [getattr(past.tally, name) for name in TALLY]
    # A training's arguments are this library's own wrappers of the environment and the policy.
    is_search, arguments = (
        isinstance(job, Search),
        {"the function's arguments": digest(function.given)},
    )
    return {
        "given": {
            "log_scale": task.log_scale and task.log_scale.words,
            "its kind": job.kind,
            "the shapes or dtypes": digest(parts_of((task.layout.shapes, task.dtype.name))),
            "the bounds": digest(task.given_box or ()),
            "the constraints' limits": digest((limits.lower, limits.upper) if limits else ()),
            "which numbers are whole": digest([task.lattice.is_whole] if task.lattice else ()),
            "the key": digest([job.key]),
            **(arguments if is_search else {}),
            "resume": digest(tally),
        },
        "computed": {
            "the method": type(job.method).__name__,
            **({} if is_search else arguments),
            "known": digest(
                jax.tree.leaves([getattr(job, name, None) for name in ("known", "known_levels")])
            ),
            "the start": digest([task.x0]),
            "the method's settings": digest(parts_of(job.method)),
            "the function": digest(
                [function.program.fingerprint.digest, *function.captured, *function.floats]
            ),
        },
        "computed by": [
            *map(_version, ("liso-jax", "jax", "optax")),
            jax.devices()[0].device_kind,
            _source_digest(),
        ],
    }


def difference(stored: dict[str, Any], ours: dict[str, Any]) -> str | None:
    """The name of the first thing that differs."""
    groups = ["given"] + ["computed"] * (stored["computed by"] == ours["computed by"])
    for group in groups:
        for name, value in stored[group].items():
            if ours[group].get(name, value) != value:
                return name
    return None


def method_name(identity: dict[str, Any]) -> str | None:
    """Release 0.2.0 kept it under "given"."""
    return (identity["given"] | identity["computed"]).get("the method")


@functools.cache
def _source_digest() -> str:
    """Builds under one version number may still differ in their traces and default settings."""
    return digest(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:  # run from a checkout
        return None
