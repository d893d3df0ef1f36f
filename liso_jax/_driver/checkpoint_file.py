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

import io
import json
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

_FORMAT = "liso_jax compiled run"
_VERSION = 1
_HEADER = {"identity": dict, "first": int, "goal": int, "batch_size": int, "signatures": dict}
_LASTING = ("num_evals", "num_failed", "best_x", "best_fun", "answer", "scale")


def write(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """A kill at any moment leaves the old file or the new one."""
    text = json.dumps({"format": _FORMAT, "version": _VERSION, **header})
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, header=text, **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays, of which none is missing."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(str(_array(archive, "header")))
                if header["format"] != _FORMAT:
                    raise ValueError(header["format"])
                if header["version"] <= _VERSION:
                    return header, {name: _array(archive, name) for name in _names(header)}
        except Exception as error:  # a damaged archive raises errors of a dozen kinds
            raise ValueError(
                f"{path} is not the checkpoint of a compiled run, or is damaged. It is left as it "
                "is: give another path."
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, and this release reads up to {_VERSION}. "
        "Upgrade liso_jax."
    )


def _names(header: dict[str, Any]) -> list[str]:
    if not all(isinstance(header[name], kind) for name, kind in _HEADER.items()):
        raise ValueError("The header has a field of the wrong type.")
    groups = header["signatures"].items()
    return [*_LASTING, *(f"{name}/{i}" for name, leaves in groups for i in range(len(leaves)))]


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    entry = archive.getinfo(f"{name}.npy")
    if entry.compress_type != zipfile.ZIP_STORED:  # it could unpack to any size
        raise ValueError(f"{name} is compressed.")
    # The checksum is tested only once an entry has been read to its end.
    return np.load(io.BytesIO(archive.read(entry)), allow_pickle=False)
