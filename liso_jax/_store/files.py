"""Where a stored file goes, how it is written, and its lock.

`~` is expanded, and a symbolic link is followed. A directory, a pipe or a device is refused.
"""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import filelock

FilePath: TypeAlias = str | os.PathLike[str]


class InUseError(ValueError):
    """Another run holds the file's lock."""


def file_path(path: Any, name: str = "path") -> Path:
    """The argument `name`, with `~` expanded. It is absolute, in case the run changes folder."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be the path of a file, got {path!r}.")
    found = Path(os.path.expanduser(path)).absolute()
    if found.exists() and not found.is_file():
        kind = "a directory" if found.is_dir() else "a device or a pipe"
        raise ValueError(f"{name} {found} is {kind}. Give the path of a file.")
    return found


def target_of(path: Path) -> Path:
    """The file behind any symbolic links, whose folder must exist."""
    target = Path(os.path.realpath(path))
    if target.is_symlink():
        raise ValueError(f"{path} is a symbolic link that leads in a circle.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {target.parent}.")
    return target


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """A file to fill. A kill or a power cut at any moment leaves the old file or the new one."""
    path = file_path(path)
    target = target_of(path)
    draft = target.with_name(f".{target.name:.40}.{uuid.uuid4().hex}.partial")
    with naming_failures(path):
        try:
            with draft.open("xb") as file:
                with contextlib.suppress(OSError):  # no old file, or no modes on this file system
                    shutil.copymode(target, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    _sync_folder(target.parent)


@contextlib.contextmanager
def naming_failures(path: Path) -> Iterator[None]:
    """The system's own error names a draft, or no file at all."""
    try:
        yield
    except OSError as error:
        reason = f"Cannot write the file ({error.strerror or error})"
        raise OSError(error.errno, reason, str(path)) from error


@contextlib.contextmanager
def checkpoint(path: Path) -> Iterator[bool]:
    """Keeps other runs off `path` until the block ends or the process dies. Makes its folder.

    Yields whether there is a run to go on from.
    """
    with naming_failures(path):
        Path(os.path.realpath(path)).parent.mkdir(parents=True, exist_ok=True)
    target = target_of(path)
    lock_path = target.with_name(f".{target.name}.lock")
    with contextlib.ExitStack() as stack:
        if os.access(target.parent, os.W_OK):  # else the file can only be read
            try:
                stack.enter_context(filelock.FileLock(lock_path, timeout=0))
            except filelock.Timeout:
                raise InUseError(
                    f"{path} is in use by another run. It was left untouched. Give another path."
                ) from None
            stack.callback(_remove, lock_path)
        yield holds_data(path)


def holds_data(path: Path) -> bool:
    """An empty file, as `mktemp` leaves one, is as good as none."""
    return path.exists() and path.stat().st_size > 0


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _sync_folder(folder: Path) -> None:
    """Makes a rename last. Windows and some file systems cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
