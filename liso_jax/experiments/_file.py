"""A study's file: a NumPy `.npz` archive with no pickle. A checkpoint is such a file too.

Version 1 holds `checkpoints`, `targets`, `best` and `hits`, as in `Records`, and `header`: JSON
with the names of the `methods`, the `problems` as in `About`, the `failures` as [method, problem,
message], and the `identity` of the call that wrote it, or null. That may hold `witnesses`: for each
problem its values at one point, by which a later call knows the function.
"""

from typing import Any

import numpy as np

from liso_jax._store.archive import Format
from liso_jax._store.files import FilePath
from liso_jax.experiments._records import About, Records

_FORMAT = Format("liso_jax study", 1, "a study")
_ARRAYS = ("checkpoints", "targets", "best", "hits")


def write(path: FilePath, records: Records) -> None:
    header = {
        "methods": records.methods,
        "problems": [about._asdict() for about in records.problems],
        "failures": [[*names, message] for names, message in records.failures.items()],
        "identity": records.identity,
    }
    _FORMAT.write(path, header, {name: getattr(records, name) for name in _ARRAYS})


def read(path: FilePath) -> Records:
    return _FORMAT.read(path, _records)


def _records(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Records:
    methods = tuple(header["methods"])
    problems = tuple(
        About(**each | {"coco": each["coco"] and tuple(each["coco"])})
        for each in header["problems"]
    )
    checkpoints, targets, best, hits = (arrays[name] for name in _ARRAYS)
    runs = len(methods), len(problems), best.shape[2]
    if best.shape != (*runs, *checkpoints.shape) or hits.shape != (*runs, *targets.shape):
        raise ValueError("The arrays do not fit the header.")
    failures = {(method, problem): message for method, problem, message in header["failures"]}
    return Records(
        methods, problems, checkpoints, targets, best, hits, failures, header["identity"]
    )
