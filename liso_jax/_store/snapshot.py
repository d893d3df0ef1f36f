"""The file of a compiled run: a NumPy `.npz` archive with no pickle.

Version 1 holds:

- `header`: JSON with the run's `identity`, the counts of evaluations at which this leg of the run
  began (`first`) and is to end (`goal`), its `batch_size`, and the groups' `signatures`.
- `num_evals`, `num_failed`, `best_x`, `best_fun`, `answer` and `scale` (the deviation of each
  coordinate in the next batches), flat and as minimized. Every later release can go on from these.
- The groups `extra/0`, ... (a policy's observation statistics), `search/0`, ... (the method's
  state) and `place/0`, ... (the step and the history). A signature lists the name, dtype and
  shape of each array. `search` and `place` are used if all of theirs still fit, and each array of
  `extra` if its own does. So an array whose meaning changes must change its name.
"""

from pathlib import Path
from typing import Any

from liso_jax._store.archive import Format

_FORMAT = Format("liso_jax compiled run", 1, "the checkpoint of a compiled run")
_HEADER = {"identity": dict, "first": int, "goal": int, "batch_size": int, "signatures": dict}
_IDENTITY = {"given": dict, "computed": dict, "computed by": list}
TALLY = ("num_evals", "num_failed", "best_x", "best_fun")


def write(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    _FORMAT.write(path, header, arrays)


def read(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays, of which none is missing."""
    return _FORMAT.read(path, _checked)


def _checked(
    header: dict[str, Any], arrays: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    if not all(isinstance(header[name], kind) for name, kind in _HEADER.items()):
        raise ValueError("The header has a field of the wrong type.")
    identity = header["identity"]
    if not all(isinstance(identity[name], kind) for name, kind in _IDENTITY.items()):
        raise ValueError("The identity has a field of the wrong type.")
    names = [*TALLY, "answer", "scale"]
    for group, leaves in header["signatures"].items():
        names += [f"{group}/{index}" for index in range(len(leaves))]
    if missing := set(names) - set(arrays):
        raise ValueError(f"It lacks {min(missing)}.")
    return header, arrays
