"""Reading an `.npz` archive that may be damaged, within a cap on memory."""

import io
import math
import os
import zipfile
from typing import BinaryIO

import numpy as np

# Trained weights hardly compress, so only a small file may unpack to many times its size.
_MOST_GROWTH = 100
_ALWAYS_ALLOWED = 2**26  # bytes
_NUMPY_WRITES = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


def read_arrays(file: BinaryIO) -> dict[str, np.ndarray]:
    """Every array, by name.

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
