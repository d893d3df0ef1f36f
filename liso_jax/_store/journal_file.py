"""A host run's checkpoint on disk: checksummed JSON lines that only grow.

The first line counts the lines known to be on disk. Any of those that is missing or altered is
damage. Past them, a bad line is a write that a kill cut short, and is dropped.

Format version 1. Each line starts with `crc32`, the checksum of the bytes after that field.

- Line 1, padded to 128 bytes: `format`, `version` and `entries`, which is that count.
- Line 2: `problem`, with `direction`, `x0`, `bounds`, `key`, `method`, `noisy` and a digest of the
  numbers in `args`. It may have `digests` of the objects in `args`, the space, the method,
  `resume`, `known`, the constraints' limits, `integrality`, `log_scale` and `fixed`, and the
  `choices` of each `Categorical`.
- A sample: `leg`, `index`, `x` (flat; in the unit cube for a space) and `value`. A new leg begins
  where other points are drawn than the stored ones. It may have `searched` (under `log_scale`, the
  point as the method saw it), `levels` (the constraints' values), `violation`, `raised`, `error`,
  `seconds`, `ended` (in Unix time), `aux`, `shapes` (those of the constraints, or null, in a first
  leg that finds them), `taken` (with an executor, the points handed out when it ended) and `redo`
  (earlier lines of the last leg are void from this index on).
- A closing evaluation: `closes` (the number of samples before it), `x` and `value`, and a sample's
  optional fields but for `taken` and `shapes`.
- An evaluation for a fit's standard errors, or with `"of": "given"` the check of a given value:
  likewise, with `measures` (its number among those) in place of `closes`.

In a fit, `direction` is `least_squares`, and each evaluation that returned has `residuals`, flat.
The first has `residual_shapes` too: `arrays` lists their shapes, and `tree` is their structure,
with each array's number in its place.

Numbers that are not finite are "nan", "inf" and "-inf". `choices`, `aux` and `tree` are written as
in `plain.py`.
"""

import codecs
import contextlib
import functools
import json
import os
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

from liso_jax import _clock
from liso_jax._store import files

FORMAT = "liso_jax checkpoint"
VERSION = 1
_SYNC_SECONDS = 1.0
_HEAD_BYTES = 128
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_CHECKSUM_BYTES = len('{"crc32": "00000000", ')


class CheckpointReader:
    """Reads a checkpoint, and words what is wrong with it."""

    def __init__(self, path: Any) -> None:
        self.path = files.file_path(path, "checkpoint")

    def snapshot(self) -> list[dict[str, Any]]:
        """The objects after the first line. It takes no lock, so a run may be writing."""
        with contextlib.suppress(ValueError), self.path.open("rb") as file:
            return self._read(file)[0]
        with self.path.open("rb") as file:  # the first line may have been caught in mid-write
            return self._read(file)[0]

    @contextlib.contextmanager
    def reading(self, line: int) -> Iterator[None]:
        try:
            yield
        except (
            AttributeError,
            LookupError,
            TypeError,
            ValueError,
            OverflowError,
            RecursionError,
        ) as error:
            raise self.damage(f"line {line} lacks what it must hold ({error!s:.200})") from error

    def refusal(self, reason: str, mend: str = "Give another path.") -> ValueError:
        return ValueError(f"checkpoint {self.path} {reason}. It was left untouched. {mend}")

    def damage(self, where: str) -> ValueError:
        return self.refusal(f"is damaged: {where}", "Restore a copy, or give another path.")

    def _read(self, file: BinaryIO) -> tuple[list[dict[str, Any]], int]:
        promised = self._read_head(file.readline(4096))
        entries, end = [], _HEAD_BYTES
        for line in file:
            if (entry := _decode(line)) is None:
                break
            entries.append(entry)
            end += len(line)
        if len(entries) < promised:
            raise self.damage(f"line {len(entries) + 2} of {promised + 1} is missing or altered")
        return entries, end

    def _read_head(self, line: bytes) -> int:
        try:
            head = json.loads(line)
            name, version = head["format"], head["version"]
        except (ValueError, LookupError, TypeError, RecursionError):
            name = version = None
        if line.startswith(_BYTE_ORDER_MARKS) or line.endswith(b"\r\n"):
            reason = "has another encoding or other line ends than a checkpoint"
            raise self.refusal(reason, "If it was one, save it as ASCII with Unix line ends.")
        if name != FORMAT:
            raise self.refusal("is damaged, or is not a liso_jax checkpoint")
        if isinstance(version, int) and version > VERSION:
            raise self.refusal(
                f"has format version {version}, and this release reads up to {VERSION}",
                "Upgrade liso_jax.",
            )
        if not isinstance(count := head.get("entries"), int) or line != _head(count):
            raise self.damage("line 1 is altered")
        return count


class CheckpointFile(CheckpointReader):
    """An open checkpoint. Opening one that exists changes nothing in it.

    Attributes:
        entries: The objects that it held when opened, after the first line.
    """

    def __init__(self, path: Any, first_entry: dict[str, Any]) -> None:
        """Opens `path`, or creates it with `first_entry`."""
        super().__init__(path)
        with contextlib.ExitStack() as stack:
            if not stack.enter_context(files.checkpoint(self.path)):
                with files.replacing(self.path) as file:
                    file.write(_head(1) + _encode(first_entry))
            with self.path.open("rb") as file:
                self.entries, self._end = self._read(file)
            self._resources = stack.pop_all()
        self._count = self._synced = len(self.entries)
        self._synced_at = _clock.now() - _SYNC_SECONDS

    def append(self, entry: dict[str, Any]) -> None:
        """Adds a line. From then on it survives the death of this process."""
        line = _encode(entry)
        with files.naming_failures(self.path):
            self._file.seek(self._end)
            self._file.write(line)
            self._file.flush()
            self._end += len(line)
            self._count += 1
            if _clock.now() - self._synced_at >= _SYNC_SECONDS:
                self._sync()

    def __enter__(self) -> "CheckpointFile":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        """A failure here must not replace the error that ended the run, which holds its work."""
        with (
            contextlib.suppress(OSError) if error else files.naming_failures(self.path),
            self._resources,
        ):
            if self._count > self._synced:
                self._sync()

    @functools.cached_property
    def _file(self) -> BinaryIO:
        """Opened for the first new line, so that a finished run needs no right to write."""
        file = self._resources.enter_context(self.path.open("r+b"))
        file.truncate(self._end)
        return file

    def _sync(self) -> None:
        """Counts lines only once they are on disk. The count is one write, inside one sector."""
        os.fsync(self._file.fileno())
        self._file.seek(0)
        self._file.write(_head(self._count))
        self._file.flush()
        self._synced, self._synced_at = self._count, _clock.now()


def _head(count: int) -> bytes:
    return _encode({"format": FORMAT, "version": VERSION, "entries": count}, _HEAD_BYTES)


def _encode(entry: dict[str, Any], length: int = 0) -> bytes:
    rest = json.dumps(entry, allow_nan=False)[1:].ljust(length - _CHECKSUM_BYTES - 1)
    return _with_checksum(rest.encode() + b"\n")


def _decode(line: bytes) -> dict[str, Any] | None:
    rest = line[_CHECKSUM_BYTES:]
    if rest and line == _with_checksum(rest):
        with contextlib.suppress(ValueError, RecursionError):
            return json.loads(b"{" + rest)
    return None


def _with_checksum(rest: bytes) -> bytes:
    return b'{"crc32": "%08x", %b' % (zlib.crc32(rest), rest)
