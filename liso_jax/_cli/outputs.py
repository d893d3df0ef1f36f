"""What the commands write. Each file is written whole, or not at all."""

import contextlib
import csv
import io
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from liso_jax._extras import require
from liso_jax._store import files


def make_folder(given: Path) -> Path:
    """The folder of `--out`. One that cannot be written to is refused before any work is done."""
    folder = given.expanduser()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must be a folder, and {folder} is a file.")
    with files.naming_failures(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\n")
    return folder


@contextlib.contextmanager
def keeping_on_interrupt(path: Path, write: Callable[[Any, Path], None]) -> Iterator[None]:
    """Saves the result so far on Ctrl-C. `path` must not be that of a finished run's file."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if (so_far := getattr(interrupt, "result", None)) is not None:
            write(so_far, path)
            print(f"Interrupted. Wrote {path}", file=sys.stderr)
        raise


def save(path: Path, content: bytes) -> Path:
    with files.replacing(path) as file:
        file.write(content)
    return path


def save_csv(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    save(path, text.getvalue().encode())


def new_figure(width: float, height: float) -> Any:
    """A matplotlib figure that needs no display, sized in inches."""
    require("matplotlib.figure", "plot")
    from liso_jax.experiments._figure import Figure

    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def save_figure(figure: Any, path: Path) -> None:
    """In the format that `path` ends in."""
    drawing = io.BytesIO()
    try:
        figure.savefig(drawing, format=path.suffix[1:].lower())
    except Exception as error:  # each backend has its own errors, as for a missing TeX
        cause = str(error).strip().partition("\n")[0]
        raise ValueError(f"{path} could not be drawn: {cause}") from error
    save(path, drawing.getvalue())
