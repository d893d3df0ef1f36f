"""The file of a compiled run: a NumPy `.npz` archive with no pickle.

Version 2 holds:

- `header`: JSON with the run's `identity`, the counts of evaluations at which this leg of the run
  began (`first`) and is to end (`goal`), its `batch_size`, and the groups' `signatures`.
- `num_evals`, `num_failed`, `best_x`, `best_fun`, `first_range`, `answer` and `scale` (the
  deviation of each coordinate in the next batches), flat and as minimized. Every later release can
  go on from these. For a large model the flat points are empty, and `search` has the weights. A
  release that changes that state must migrate it.
- `witness_points` and `witness_values`: a few evaluations, by which it knows its function.
- The groups `extra/0`, ... (a policy's observation statistics), `search/0`, ... (the method's
  state) and `place/0`, ... (the step and the history). A signature lists the name, dtype and
  shape of each array. `search` and `place` are used if all of theirs still fit, and each array of
  `extra` if its own does. So an array whose meaning changes must change its name. One that is new
  to `place` starts as zeros.
- `kept/...`, if a training has had earlier legs: their learning curve, an array for each field.

Of the identity, `given` holds only what the caller passed, and is compared in every release.
Whatever this library works out or chooses is `computed`, and is compared only with the same
`software`.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from liso_jax._store.archive import Format

Contents = tuple[dict[str, Any], dict[str, Any]]

_FORMAT = Format("liso_jax compiled run", 2, "the checkpoint of a compiled run")
_HEADER = {"identity": dict, "first": int, "goal": int, "batch_size": int, "signatures": dict}
_IDENTITY = {"given": dict, "computed": dict, "software": list}
_ARRAYS = (
    *("num_evals", "num_failed", "best_x", "best_fun", "first_range"),
    *("answer", "scale", "witness_points", "witness_values"),
)
_KEYS_OF_VERSION_1 = {
    "kind": "its kind",
    "shapes": "the shapes or dtypes",
    "bounds": "the bounds",
    "limits": "the constraints' limits",
    "integrality": "which numbers are whole",
    "key": "the key",
    "args": "the function's arguments",
    "resume": "resume",
}
_ROWS = 64  # of a search's history. Version 1 kept fewer for a short run


def write(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    _FORMAT.write(path, header, arrays)


def read(path: Path) -> Contents:
    """The header and the arrays in today's form, of which none is missing."""
    return _FORMAT.read(path, _checked)


def _checked(header: dict[str, Any], arrays: dict[str, Any]) -> Contents:
    if not all(isinstance(header[name], kind) for name, kind in _HEADER.items()):
        raise ValueError("The header has a field of the wrong type.")
    if header["version"] == 1:
        _migrate(header, arrays)
    identity = header["identity"]
    if not all(isinstance(identity[name], kind) for name, kind in _IDENTITY.items()):
        raise ValueError("The identity has a field of the wrong type.")
    names = list(_ARRAYS)
    for group, leaves in header["signatures"].items():
        names += [f"{group}/{index}" for index in range(len(leaves))]
    if missing := set(names) - set(arrays):
        raise ValueError(f"It lacks {min(missing)}.")
    return header, arrays


def _migrate(header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """From version 1, whose keys were phrases, and which knew its function by the best point."""
    old = header["identity"]["given"]
    given = {key: old[words] for key, words in _KEYS_OF_VERSION_1.items() if words in old}
    unknown = sorted(_KEYS_OF_VERSION_1.keys() - given.keys())  # to release 0.2.0
    given["log_scale"], is_training = old.get("log_scale"), given["kind"].startswith("train")
    if is_training:  # its arguments were the library's own wrappers
        given.pop("args", None)
    method = (old | header["identity"]["computed"]).get("the method")
    header["identity"] = {"given": given, "computed": {"method": method}, "software": []}
    header["identity"]["unknown"] = unknown

    best, is_exact = arrays["best_fun"], not is_training and "with noise" not in given["kind"]
    with np.errstate(over="ignore", invalid="ignore"):
        above = np.nextafter(best + abs(best), np.inf) if np.isfinite(best) else -best
    arrays["first_range"] = np.array([best, above], best.dtype)
    arrays["witness_points"] = arrays["best_x"][None][: int(is_exact)]
    arrays["witness_values"] = best.reshape(1, 1)[: int(is_exact)]

    places = header["signatures"].get("place", [])
    for index, entry in enumerate(places):
        if entry.startswith("[1]") and not is_training:
            rows = arrays[f"place/{index}"]
            arrays[f"place/{index}"] = rows[np.minimum(np.arange(_ROWS), len(rows) - 1)]
            places[index] = re.sub(r"(?<=\w)\[\d+", f"[{_ROWS}", entry, count=1)
