"""Versioned NumPy `.npz` archives with a JSON header, and no pickle."""

import dataclasses
import io
import json
import math
import os
import zipfile
from collections.abc import Callable, Mapping
from typing import Any, BinaryIO, TypeVar

import numpy as np

from liso_jax._jax.fingerprint import as_numpy
from liso_jax._store import files
from liso_jax._store.files import FilePath

T = TypeVar("T")

# Trained weights hardly compress, so only a small file may unpack to many times its size.
_MOST_GROWTH = 100
_ALWAYS_ALLOWED = 2**26  # bytes
_NUMPY_WRITES = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


@dataclasses.dataclass(frozen=True)
class Format:
    """One kind of archive. Its entry `header` is JSON, which starts with `format` and `version`.

    Attributes:
        name: The header's `format`. It must never change.
        version: The one that is written. Those from 1 up to it are read.
        description: Completes "The file is not ..." in an error.
    """

    name: str
    version: int
    description: str

    def write(self, path: FilePath, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
        """Replaces the file whole. A key is stored as its data, and bfloat16 as float32."""
        text = json.dumps({"format": self.name, "version": self.version, **header})
        entries: Any = {
            name: _storable(array) for name, array in {"header": text, **arrays}.items()
        }
        with files.replacing(path) as file:
            np.savez(file, **entries)

    def read(
        self, path: FilePath, interpret: Callable[[dict[str, Any], dict[str, np.ndarray]], T]
    ) -> T:
        """`interpret(header, arrays)`. Whatever that raises is reported as damage to the file."""
        with files.file_path(path).open("rb") as file:
            try:
                arrays = _read_arrays(file)
                header = json.loads(arrays.pop("header").item())
                if header["format"] != self.name or not (version := header["version"]) >= 1:
                    raise ValueError("Its header names another format.")
                if version <= self.version:
                    return interpret(header, arrays)
            except MemoryError:
                raise
            except Exception as error:  # zipfile, zlib, json and NumPy raise a dozen kinds
                raise ValueError(
                    f"{path} is not {self.description}, or is damaged. It was left untouched."
                ) from error
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {self.version}. "
            "Upgrade liso_jax."
        )


def _storable(leaf: Any) -> np.ndarray:
    """NumPy's format has no bfloat16 or float8, and float32 holds them exactly."""
    array = as_numpy(leaf)
    return array if array.dtype.type.__module__ == "numpy" else array.astype(np.float32)


def _read_arrays(file: BinaryIO) -> dict[str, np.ndarray]:
    """Every array, by name, within a cap on memory.

    `np.load` allocates whatever an entry's header claims, and skips the checksum of an entry
    whose header claims too little.
    """
    cap = max(_MOST_GROWTH * os.fstat(file.fileno()).st_size, _ALWAYS_ALLOWED)
    arrays = {}
    with zipfile.ZipFile(file) as archive:
        if (size := sum(entry.file_size for entry in archive.infolist())) > cap:
            raise ValueError(f"It claims to unpack to {size:,} bytes.")
        for entry in archive.infolist():
            if entry.compress_type not in _NUMPY_WRITES:
                raise ValueError(f"{entry.filename} has an unknown compression.")
            with archive.open(entry) as stream:
                content = stream.read(entry.file_size)
            if entry.filename.endswith(".npy"):
                arrays[entry.filename.removesuffix(".npy")] = _parse(content)
    return arrays


def _parse(content: bytes) -> np.ndarray:
    stream, npy = io.BytesIO(content), np.lib.format
    is_first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(stream)
    if math.prod(shape) * max(dtype.itemsize, 1) != len(content) - stream.tell():
        raise ValueError(f"An array of shape {shape} is stored in {len(content):,} bytes.")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)
