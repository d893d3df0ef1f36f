"""The one form that every source of trials is brought into."""

import ast
import contextlib
import dataclasses
import json
import re
from collections.abc import Iterator
from types import NoneType
from typing import Any

import numpy as np
import pandas as pd

from liso_jax.refine import _names

MAX_ROWS = 5_000_000
NESTED_COLUMNS = {
    "config",
    "summary",
    "params",
    "hparams",
    "hyperparameters",
    "parameters",
    "metrics",
}
_STRING_OR_OBJECT = re.compile(r"""<([^<>]+?)(?: at 0x\w+)?>|(['"])(?:\\.|.)*?(?:\2|$)""")


@dataclasses.dataclass
class Table:
    """Rows of trials, and what their source knows about them.

    Attributes:
        frame: One trial a row. The index says where to find the row in the source.
        decimal: The decimal mark of numbers that are still text. None if nothing shows it.
        notes: What has been assumed so far.
        goal: The source's own metric, and whether it is maximized.
        declared: For a parameter's name, the traits that its search space gave it.
        steps: For a parameter's name, the first value and the spacing of the allowed ones.
        adaptive: What shows that the sampler was adaptive, if anything does.
        blind: Whether the source says that no result steered a later trial.
        is_exact: Whether a program named the choices, so that two spellings are two choices.
        parameters: The parameter columns, if the source names them.
        warnings: The source's own reasons to doubt a suggestion.
    """

    frame: pd.DataFrame
    decimal: str | None = "."
    notes: list[str] = dataclasses.field(default_factory=list)
    goal: tuple[str, bool] | None = None
    declared: dict[str, set[str]] = dataclasses.field(default_factory=dict)
    steps: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    adaptive: str | None = None
    blind: bool = False
    is_exact: bool = False
    parameters: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def leave_out(self, names: list[str], why: str) -> None:
        listed = _names.listing(names, 10 if why == "constant" else len(names))
        self.notes += [f"Left out as {why} ({len(names):,}): {listed}."] * bool(names)


def check_shape(rows: int, columns: int = 1, filled: int = MAX_ROWS) -> None:
    """Refuses a table that is too long, or one whose blanks alone would fill the memory."""
    if rows > MAX_ROWS:
        raise ValueError(
            f"There are {rows:,} rows, and the limit is {MAX_ROWS:,}. Keep the best trials only."
        )
    if rows * columns > MAX_ROWS + 20 * filled:
        raise ValueError(f"The {rows:,} rows and {columns:,} columns are nearly all blank.")


def from_records(records: list[dict], index: Any = None) -> pd.DataFrame:
    """A column for each key, nested ones too. A None stays one, and a missing key is a blank."""
    records = [dict(_flat(record, "")) for record in records]
    check_shape(len(records), len(set().union(*records)), sum(map(len, records)))
    return pd.DataFrame(records, index, dtype=object).apply(_typed)


def _typed(column: pd.Series) -> pd.Series:
    with contextlib.suppress(OverflowError):  # pandas 2, on a whole number beyond the floats
        return column if NoneType in map(type, column) else column.infer_objects()
    return column


def _flat(record: dict, prefix: str) -> Iterator[tuple[str, Any]]:
    for key, cell in record.items():
        # A search's own columns stay whole: class_weight={0: 2} is one value.
        if isinstance(cell, dict) and not re.match("params$|params?_", f"{prefix}{key}"):
            yield from _flat(cell, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", cell


def fill_none(frame: pd.DataFrame, name: str, rows: np.ndarray) -> None:
    """Reads the blanks in these rows of a column as None."""
    if (rows := rows & frame[name].isna().to_numpy()).any():
        cells = np.where(rows, np.array(None), frame[name].to_numpy(object))
        frame[name] = pd.Series(cells, frame.index, object)


def tidy(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame with distinct text for names, and with nested columns spread out."""
    check_shape(len(frame))
    if frame.empty:
        raise ValueError("There are no trials: the table has no rows.")
    names = map(_label, frame.columns)
    frame = frame.set_axis([name or f"Unnamed: {i}" for i, name in enumerate(names)], axis=1)
    if repeated := sorted(set(frame.columns[frame.columns.duplicated()])):
        raise ValueError(f"More than one column is named {_names.listing(repeated)}. Rename one.")
    searched = [name for name in frame.columns if name.startswith("param_")]
    for name in [name for name in frame.columns if name.lower() in NESTED_COLUMNS]:
        if not frame[name].head(100).map(str).str.startswith("{").any():
            continue
        cells = frame.pop(name)
        if name == "params" and searched:
            # scikit-learn saves both None and an unused parameter as a blank. `params` tells which.
            for column in searched:
                none = rf"""['"]{re.escape(column[6:])}['"]: (?:None|null)\b"""
                fill_none(frame, column, cells.map(str).str.contains(none).to_numpy(bool))
        else:
            nested = from_records([_as_dict(c, name, row) for row, c in cells.items()], frame.index)
            frame = pd.concat([frame, nested.add_prefix(f"{name}.")], axis=1)
    return frame.loc[:, ~frame.columns.duplicated()]


def _label(name: Any) -> str:
    """A name as one text. Two levels of names are a tuple, or its repr after `to_json`."""
    pair = re.fullmatch(r"\('([^']*)', '?([^']*?)'?\)", str(name))
    parts = name if isinstance(name, tuple) else pair.groups() if pair else (name,)
    return " ".join("_".join(str(part) for part in parts if part != "").split())


def _as_dict(cell: Any, name: str, row: Any) -> dict[Any, Any]:
    """A dict, its JSON or its repr. An object in a repr, such as `StandardScaler()`, stays text."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, dict) else {}
    with contextlib.suppress(ValueError, TypeError):
        return dict(json.loads(cell))
    text = re.sub(r"np\.(?:float|int|str_|bool_?)\d*\(([^()]*)\)", r"\1", cell)
    text = _STRING_OR_OBJECT.sub(lambda found: repr(found[1]) if found[1] else found[0], text)
    try:
        tree: Any = ast.parse(text, mode="eval").body
        return dict(zip(map(_literal, tree.keys), map(_literal, tree.values), strict=True))
    except (SyntaxError, ValueError, AttributeError, TypeError, MemoryError):
        raise ValueError(f"Row {row} of {name!r} is not a dict: {cell[:80]!r}.") from None


def _literal(node: ast.expr) -> Any:
    try:
        return ast.literal_eval(node)
    except ValueError:
        return np.nan if ast.unparse(node) == "nan" else ast.unparse(node)
