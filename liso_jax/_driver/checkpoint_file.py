"""The file of a compiled run: a NumPy `.npz` archive with no pickle.

Version 1 holds:

- `header`: JSON with the run's `identity`, the counts of evaluations at which this leg of the run
  began (`first`) and is to end (`goal`), its `batch_size`, and the groups' `signatures`.
- `num_evals`, `num_failed`, `best_x`, `best_fun`, `answer` and `scale` (the deviation of each
  coordinate in the next batches), flat and as minimized. Every later release can go on from these.
- The groups `extra/0`, ... (a policy's observation statistics), `search/0`, ... (the method's
  state) and `place/0`, ... (the step and the history). Each is used if its signature still fits,
  so an array whose meaning changes must change its name.
"""

from pathlib import Path
from typing import Any

from liso_jax._driver.archive import Format

_FORMAT = Format("liso_jax compiled run", 1, "the checkpoint of a compiled run")
_HEADER = {"identity": dict, "first": int, "goal": int, "batch_size": int, "signatures": dict}
_LASTING = ("num_evals", "num_failed", "best_x", "best_fun", "answer", "scale")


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
    groups = header["signatures"].items()
    names = [*_LASTING, *(f"{name}/{i}" for name, leaves in groups for i in range(len(leaves)))]
    return header, {name: arrays[name] for name in names}
