"""What makes two calls the same run, so that one may go on from the other's checkpoint."""

import importlib.metadata
from typing import Any

import jax

from liso_jax._driver.job import Job, Past
from liso_jax._pytrees.fingerprint import digest, parts_of


def describe(job: Job, past: Past | None) -> dict[str, Any]:
    """Digests for JSON, under names that an error can show.

    Those under "computed" may change with the software or the device, as a trace or a random start
    does. They are compared only where those are the same.
    """
    task, function = job.task, job.function
    return {
        "given": {
            "its kind": job.kind,
            "the method": type(job.method).__name__,
            "the shapes or dtypes": digest(parts_of((task.layout.shapes, task.dtype.name))),
            "the bounds": digest(task.box or ()),
            "the constraints' limits": digest(jax.tree.leaves(task.limits)),
            "integrality": digest(jax.tree.leaves(task.lattice)),
            "known": digest(getattr(job, "known", None) or ()),
            "the key": digest([job.key]),
            "the function's arguments": digest(function.given),
            "resume": digest(() if past is None else past.tally),
        },
        "computed": {
            "the start": digest([task.x0]),
            "the method's settings": digest(parts_of(job.method)),
            "the function": digest(
                [function.program.fingerprint.digest, *function.captured, *function.floats]
            ),
        },
        "computed by": [*map(_version, ("liso-jax", "jax", "optax")), jax.devices()[0].device_kind],
    }


def difference(stored: dict[str, Any], ours: dict[str, Any]) -> str | None:
    """The name of the first thing that differs."""
    groups = ["given"] + ["computed"] * (stored["computed by"] == ours["computed by"])
    for group in groups:
        for name, value in stored[group].items():
            if ours[group].get(name, value) != value:
                return name
    return None


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:  # run from a checkout
        return None
