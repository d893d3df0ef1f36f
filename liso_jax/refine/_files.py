"""Reading a table of trials from CSV, TSV, JSON or xlsx. The content decides which."""

import contextlib
import io
import json
import re
import zipfile
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from liso_jax._extras import require
from liso_jax.refine import _delimited, _names, _numbers, _rows
from liso_jax.refine._table import Table, check_shape, from_records

MAX_BYTES = 10**9
# Those that spreadsheets write. Among all, a few accents cannot tell which it is.
_ENCODINGS = "utf_16 utf_16_le utf_16_be utf_32 cp1252 cp1251 cp932 gb18030 cp949"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def read(path: Path, encoding: str | None, decimal: str | None, sheet: str | None) -> Table:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}.")
    _check_size(path.stat().st_size)
    with path.open("rb") as file:
        data = file.read(-1 if path.is_file() else MAX_BYTES + 1)  # a pipe has no size to ask for
    _check_size(len(data))
    if data.startswith(_OLD_EXCEL):
        raise ValueError("The file is an xls or a locked workbook. Save it as plain xlsx or CSV.")
    is_workbook = data.startswith(b"PK\x03\x04")
    if sheet is not None and not is_workbook:
        raise ValueError(f"A sheet was named, but {path.name} is not a workbook.")
    try:
        return _workbook(data, decimal, sheet) if is_workbook else _text(data, encoding, decimal)
    except Exception as error:  # the parsers of zip, XML, CSV and JSON have no common error
        if type(error) in (ValueError, ImportError):
            raise
        form = "xlsx workbook" if is_workbook else "table"
        raise ValueError(f"{path.name} is not a readable {form}: {str(error).strip()}") from None


def _text(data: bytes, encoding: str | None, decimal: str | None) -> Table:
    notes: list[str] = []
    text = _decoded(data, encoding, notes)
    if "\0" in text:
        raise ValueError("The file is not text. Save it as CSV, TSV, JSON or xlsx.")
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    check_shape(text.count("\n") - 1)
    text = re.sub(r"(?m)^```\w*$", "", text) if "```" in text else text  # pasted from Markdown
    if not text or text.isspace():
        raise ValueError("The file is empty.")
    if re.match(r"(\s*(#|//).*\n)*\s*(\[\s*)?\{", text):
        return Table(_json(text), decimal or ".", notes)
    return _delimited.read(text, decimal, notes)


def _decoded(data: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding:
        try:
            return data.decode(encoding)
        except (LookupError, UnicodeError) as error:
            raise ValueError(
                f"The file is not in that encoding ({error}). Set --encoding."
            ) from None
    with contextlib.suppress(UnicodeError):
        if b"\0" not in data:  # the library takes some valid UTF-8 for a code page
            return data.decode()
    options = {"cp_isolation": _ENCODINGS.split(), "preemptive_behaviour": False}
    guess = require("charset_normalizer", "refine").from_bytes(data, **options).best()
    if guess is None:
        raise ValueError(
            "The file is not text that can be read. Save it as UTF-8, or set --encoding."
        )
    if not guess.encoding.startswith("utf"):
        notes.append(f"The file was read as {guess.encoding}, a guess that --encoding changes.")
    return str(guess)


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"The file holds {size:,} bytes, and the limit is {MAX_BYTES:,}. "
            "Keep the best trials and the needed columns only."
        )


def _json(text: str) -> pd.DataFrame:
    """Reads one object a line, a list of them, or any layout of pandas' `to_json`."""
    text = re.sub(r"(?m)^[ \t]*(#|//).*", "", text)
    rows: Any = []
    end, decoder, start = 0, json.JSONDecoder(), re.compile(r"\S")
    try:
        while found := start.search(text, end):
            row, end = decoder.raw_decode(text, found.start())
            rows += row if isinstance(row, list) else [row]
    except json.JSONDecodeError as error:
        raise ValueError(f"Line {error.lineno} is not valid JSON: {error.msg}.") from None
    if len(rows) == 1 and isinstance(rows[0], dict):
        rows = _unwrapped(rows[0])
    if strays := [number for number, row in enumerate(rows, 1) if not isinstance(row, dict)]:
        raise ValueError(f"Row {strays[0]} is not a JSON object.")
    frame = from_records(rows, range(1, len(rows) + 1))
    # A search's export has null for an unused parameter too.
    return frame.apply(lambda c: c.where(c.notna(), np.nan) if re.match("params?_", c.name) else c)


def _unwrapped(whole: dict[str, Any]) -> list[Any]:
    """The trials in a JSON object that is the whole file."""
    lists = {key: part for key, part in whole.items() if isinstance(part, list) and part}
    if "columns" in lists and all(isinstance(row, list) for row in lists.get("data", [0])):
        return [dict(zip(map(str, lists["columns"]), row, strict=False)) for row in lists["data"]]
    if len(lists) == len(whole) > 1 and len(set(map(len, lists.values()))) == 1:
        whole = {name: {str(i): cell for i, cell in enumerate(whole[name])} for name in whole}
    if not all(isinstance(part, dict) for part in whole.values()):
        return next((part for part in lists.values() if isinstance(part[0], dict)), [whole])
    rows: dict[str, dict] = {label: {} for part in whole.values() for label in part}
    for name, cells in whole.items():
        for label, cell in cells.items():
            rows[label][name] = np.nan if cell is None else cell
    # Trials are numbered more often than columns are.
    outer, inner = (sum(bool(re.search(r"\d", key)) for key in keys) for keys in (whole, rows))
    return list((whole if outer * len(rows) > inner * len(whole) else rows).values())


def _workbook(data: bytes, decimal: str | None, sheet: str | None) -> Table:
    require("openpyxl", "refine")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_size(sum(part.file_size for part in archive.infolist()))
    with pd.ExcelFile(io.BytesIO(data), engine="openpyxl") as book:
        names = book.sheet_names
        names = names if sheet is None else [_names.find(sheet, names, "sheet")]
        options = {"header": None, "dtype": object, "na_filter": False, "nrows": _rows.HEAD_ROWS}
        heads = {name: pd.read_excel(book, name, **options).to_numpy().tolist() for name in names}
        tables = {}
        for name, head in heads.items():
            place = _rows.header_place(head)
            if place is not None and any(map(_numbers.is_number, chain(*head[place + 1 :]))):
                tables[name] = place
        if not tables:
            raise ValueError(f"There is no table with a header on {_names.listing(names)}.")
        if len(tables) > 1:
            raise ValueError(f"Choose a sheet with --sheet: {_names.listing(tables)}.")
        ((name, place),) = tables.items()
        header = [str(cell).strip() for cell in heads[name][place]]
        records = _records(book.book[name].iter_rows(place + 1, values_only=True), place + 1)
    width = max(max(record) for record in records.values()) + 1
    header = header[: max(records.pop(place + 1)) + 1]
    frame = from_records([*records.values()], [*records]).reindex(columns=map(str, range(width)))
    decimal = decimal or _numbers.decimal_mark(chain(*heads[name][place + 1 :]))
    notes: list[str] = []
    return Table(_rows.trials(frame, header, notes), decimal, notes)


def _records(rows: Iterable[Sequence[Any]], first: int) -> dict[int, dict[int, Any]]:
    """The filled cells by row and column, from the header on.

    Only as far as the last header goes, or one stray cell would widen every row.
    """
    records, names, width = {}, set[str](), 0
    for number, row in enumerate(rows, first):
        cells = {i: cell for i, cell in enumerate(row) if cell not in (None, "")}
        if number == first:
            cells = {i: cell for i, cell in cells.items() if str(cell).strip()}
            names, width = {_names.fold(str(cell)) for cell in cells.values()}, max(cells) + 1
        elif len(_rows.names_in(cells.values()) & names) >= 2:
            width = max(cells) + 1
        if record := {i: cell for i, cell in cells.items() if i < width}:
            records[number] = record
    return records
