"""A study in the format of COCO's "bbob" observer, which `cocopp` and IOHanalyzer read."""

import collections
import contextlib
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from liso_jax._store.files import naming_failures
from liso_jax.experiments._records import Records

_COLUMNS = (
    "% f evaluations | g evaluations | best noise-free fitness - Fopt ({:.12e}) + sum g_i+ | "
    "measured fitness | best measured fitness or single-digit g-values | x1 | x2..."
)
_DEVICE = re.compile(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\.|$)")  # on Windows
_JUST_BELOW = 1 - 1e-8  # so that a target still counts as reached when it is read back


def export(records: Records, folder: Path) -> list[Path]:
    """Writes a folder for each method that has runs on COCO's problems."""
    if not any(about.coco for about in records.problems):
        raise ValueError(
            "COCO's format is for its own problems: those of bbob, without noise=. There are none."
        )
    contents: dict[Path, dict[str, str]] = {}
    for row, method in enumerate(records.methods):
        name = _folder_name(method)
        while name.lower() in (each.name.lower() for each in contents):
            name += "_"
        if files := _files(records, row):
            contents[folder / name] = files
    for path in contents:
        if path.exists():  # cocopp would mix the old runs with the new
            raise FileExistsError(f"{path} exists, and nothing was written. Give another folder.")
    _write_all_or_none(folder, contents)
    return list(contents)


def _folder_name(method: str) -> str:
    """One that every system allows, and that no command takes for an option."""
    name = re.sub(r"[^\w=+.-]+|^-", "_", method, flags=re.ASCII)[:100].strip(".") or "method"
    return "_" * bool(_DEVICE.match(name)) + name


def _write_all_or_none(folder: Path, contents: dict[Path, dict[str, str]]) -> None:
    with naming_failures(folder):
        folder.mkdir(parents=True, exist_ok=True)
        drafts = tempfile.TemporaryDirectory(".partial", ".", folder)
    with drafts, contextlib.ExitStack() as undo:
        for path, files in contents.items():
            for name, text in files.items():
                with naming_failures(path / name):
                    draft = Path(drafts.name, path.name, name)
                    draft.parent.mkdir(parents=True, exist_ok=True)
                    draft.write_text(text, "ascii", "backslashreplace")
        for path in contents:
            with naming_failures(path):
                Path(drafts.name, path.name).rename(path)
            undo.callback(shutil.rmtree, path)
        undo.pop_all()


def _files(records: Records, row: int) -> dict[str, str]:
    texts: dict[str, str] = collections.defaultdict(str)
    entries = collections.defaultdict(list)
    for column, about in enumerate(records.problems):
        if about.coco is None or about.minimum is None:
            continue
        function, instance = about.coco
        for seed in np.flatnonzero(records.done[row, column]):
            run = row, column, seed
            counts, gaps = _progress(records, records.best[run] - about.minimum, records.hits[run])
            lines = "\n".join(
                [_COLUMNS.format(about.minimum), *_lines(counts, gaps, about.minimum)]
            )
            for suffix in ("dat", "tdat"):
                texts[f"{_stem(function, about.dim)}.{suffix}"] += lines + "\n"
            entries[function, about.dim].append(f"{instance}:{counts[-1]}|{gaps[-1]:.1e}")
    label = re.sub(r"[\s',]+", " ", records.methods[row])
    for (function, dim), runs in entries.items():
        suite = "bbob-noisy" if function > 100 else "bbob"
        texts[f"bbobexp_f{function}.info"] += (
            f"suite = '{suite}', funcId = {function}, DIM = {dim}, Precision = 1.000e-08, "
            f"algId = '{label}', coco_version = 'liso_jax', logger = '{suite}', "
            f"data_format = 'bbob-new2'\n% \n{_stem(function, dim)}.dat, {', '.join(runs)}\n"
        )
    return texts


def _stem(function: int, dim: int) -> str:
    return f"data_f{function}/bbobexp_f{function}_DIM{dim}"


def _progress(
    records: Records, gaps: np.ndarray, hits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The counts at which the gap is known, up to the run's end. At a hit it is the target."""
    end = min(hits[-1], records.budget)
    counts = np.concatenate([np.minimum(records.checkpoints, end), hits])
    known = np.concatenate([np.maximum(gaps, 0), records.targets * _JUST_BELOW])
    distinct = np.unique(counts[counts <= end])
    least = np.where(counts <= distinct[:, None], known, np.inf).min(1)
    return distinct.astype(np.int64), least


def _lines(counts: np.ndarray, gaps: np.ndarray, minimum: float) -> Iterator[str]:
    for count, gap in zip(counts.tolist(), gaps.tolist(), strict=True):
        yield f"{count} 0 {gap:+.9e} {gap + minimum:+.9e} {gap + minimum:+.9e}"
