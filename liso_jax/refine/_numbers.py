"""Numbers as people and spreadsheets write them."""

import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a thousand or about one
_PADDED = re.compile(r"0\d+")  # 007 is a label
_NOT_FINITE = re.compile(r"[+-]?(inf|infinity|nan)", re.IGNORECASE)
_PLAIN = {m: re.compile(rf"[+-]?(\d+([{m}]\d*)?|[{m}]\d+)([eE][+-]?\d+)?") for m in ".,"}
_WITH_GROUPS = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '\u2019]\d{{3}})+([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_DEBIT = re.compile(r"\((\d[^()]*)\)|(\d.*)-")  # (1.5) and 1.5-, as accounts write -1.5
HUGE = 1e150  # its square is near the largest float, so it can only stand for "no limit"
_DASHES = str.maketrans("\u2212\u2013", "--")


def parse(text: str, mark: str, groups: bool = True) -> float | None:
    """The number that `text` spells with this decimal mark, or None."""
    text = unicodedata.normalize("NFKC", text).translate(_DASHES).strip().removeprefix("'")
    percent = text.endswith("%")
    text = text.removesuffix("%").rstrip()
    if _NOT_FINITE.fullmatch(text):
        return float(text)
    if groups and _WITH_GROUPS[mark].fullmatch(text):
        text = re.sub(rf"[^\d{mark}+-]", "", text)
    if not _PLAIN[mark].fullmatch(text) or is_padded(text):
        return None
    return float(text.replace(",", ".")) / (100 if percent else 1)


def is_padded(text: str) -> bool:
    return _PADDED.fullmatch(text.strip()) is not None


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return any(parse(cell, mark) is not None for mark in ".,")
    return isinstance(cell, numbers.Real) and not isinstance(cell, bool)


def decimal_mark(cells: Iterable[Any]) -> str | None:
    """The mark that most cells can only be read with, or None if no cell shows it."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    lead = sum((parse(text, ".") is None) - (parse(text, ",") is None) for text in texts)
    return None if lead == 0 else "," if lead > 0 else "."


def split(column: pd.Series, mark: str | None) -> tuple[np.ndarray, np.ndarray, list[Any]]:
    """Sorts a column's cells into numbers, other values and blanks.

    Returns:
        The numbers, NaN where there is none; for each cell, its place among the other values, or
        -1; and those other values.
    """
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan), np.full(len(column), -1), []
    codes, cells = distinct(column)
    values = [_number(cell, mark, column, groups=True) for cell in cells]
    values = _with_debits(cells, values, mark, column)
    if any(v is None and re.search(r"\d,\d", str(c)) for v, c in zip(values, cells, strict=True)):
        # Beside "64,64", the cell "128,128" is a list too.
        values = [_number(cell, mark, column, groups=False) for cell in cells]
    others = [place for place, value in enumerate(values) if value is None]
    places = np.full(len(cells) + 1, -1)
    places[others] = np.arange(len(others))
    return np.array([*values, None], float)[codes], places[codes], [cells[i] for i in others]


def _with_debits(
    cells: list[Any], values: list[float | None], mark: str | None, column: pd.Series
) -> list[float | None]:
    """`values` with the cells that are negative numbers, unless they may be sizes like (64,64)."""
    debits = {
        place: found[1] or found[2]
        for place, cell in enumerate(cells)
        if isinstance(cell, str) and (found := _DEBIT.fullmatch(cell))
    }
    if not debits:
        return values
    plain = [cell for cell, value in zip(cells, values, strict=True) if value is not None]
    written = "".join(debits.values())
    if "," in written:  # only numbers beside them can show that a comma parts no list
        is_clear = any("," in str(cell) for cell in plain)
    else:
        is_clear = bool(plain) or "." in written
    if not is_clear:
        return values
    sizes = {place: _number(text, mark, column, groups=True) for place, text in debits.items()}
    negatives = {place: -size for place, size in sizes.items() if size is not None}
    if len(negatives) < len(debits):
        return values
    return [negatives.get(place, value) for place, value in enumerate(values)]


def distinct(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each cell's place among the column's distinct values (-1 if blank), and those values."""
    if column.dtype.kind in "iuf":
        codes, uniques = pd.factorize(column)
        return codes, uniques.tolist()
    if column.dtype != object or pd.api.types.infer_dtype(column, skipna=False) == "string":
        codes, uniques = pd.factorize(column)
    else:  # estimators, lists and None are choices too
        keys = [None if _is_blank(cell) else repr(cell) for cell in column]
        codes, _ = pd.factorize(pd.Series(keys, dtype=object))
        found, first = np.unique(codes, return_index=True)
        uniques = column.to_numpy()[first[found >= 0]]
    cells: dict[str, tuple[int, Any]] = {}
    places = []
    for cell in map(_plain, uniques):
        blank = isinstance(cell, str) and not cell
        places.append(-1 if blank else cells.setdefault(repr(cell), (len(cells), cell))[0])
    return np.array([*places, -1])[codes], [cell for _, cell in cells.values()]


def _is_blank(cell: Any) -> bool:
    return cell is pd.NA or cell is np.ma.masked or (isinstance(cell, float) and cell != cell)


def _plain(cell: Any) -> Any:
    if isinstance(cell, np.generic):
        cell = cell.item()
    if isinstance(cell, str):
        return {"true": True, "false": False}.get(cell.strip().lower(), cell.strip())
    return cell


def _number(cell: Any, mark: str | None, column: pd.Series, groups: bool) -> float | None:
    if not isinstance(cell, str):
        # A whole number beyond the floats overflows, but its text is read as infinity.
        return float(str(cell) if isinstance(cell, int) else cell) if is_number(cell) else None
    if mark is None and _GROUPED.fullmatch(cell):
        raise ValueError(
            f"{cell!r} in column {column.name!r} may have a decimal mark or a thousands separator. "
            "Set --decimal . or --decimal ,"
        )
    number = parse(cell, mark or ".", groups)
    # A spreadsheet with decimal commas leaves 1.5e-05 as it found it.
    return parse(cell, ".", groups=False) if number is None and mark == "," else number
