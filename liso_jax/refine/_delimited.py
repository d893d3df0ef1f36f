"""Reading text with commas, semicolons, tabs or bars between its cells."""

import csv
import io
import re
from itertools import chain, islice

import pandas as pd

from liso_jax.refine import _numbers, _rows
from liso_jax.refine._table import Table, check_shape

_DELIMITERS = "\t;|,"  # the comma is last, as it also stands inside numbers


def read(text: str, decimal: str | None, notes: list[str]) -> Table:
    stream = io.StringIO(text)
    head = list(islice(stream, _rows.HEAD_ROWS))
    delimiter, rows, place = _layout(head)
    body = rows[place + 1 :]
    decimal = decimal or _numbers.decimal_mark(chain(*body))
    header = [cell.strip() for cell in rows[place]]
    _refuse_stray_quotes(text, delimiter, len(header))
    labels = {i for row in body for i, cell in enumerate(row) if _numbers.is_padded(cell)}

    def parse(width: int) -> pd.DataFrame:
        check_shape(text.count("\n"), width, text.count(delimiter))
        stream.seek(0)
        return pd.read_csv(
            stream,
            sep=delimiter,
            names=range(width),
            skiprows=place + 1,
            dtype=dict.fromkeys(labels, str),
            decimal=decimal or ".",
            keep_default_na=False,  # "None" and "NA" can be choices
            na_values=[""],
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )

    try:
        frame = parse(max(map(len, rows[place:])) + 1)
    except pd.errors.ParserError:  # a longer row further down, which takes a slow pass to measure
        stream.seek(0)
        frame = parse(max(map(len, csv.reader(stream, delimiter=delimiter, skipinitialspace=True))))
    frame.index += place + 2
    return Table(_rows.trials(frame, header, notes), decimal, notes)


def _layout(lines: list[str]) -> tuple[str, list[list[str]], int]:
    """The delimiter under which most rows are as wide as the header; those rows; the header.

    `csv.Sniffer` gives up on a short table under a title.
    """
    layouts = []
    for delimiter in _DELIMITERS:
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        if (place := _rows.header_place(rows)) is not None:
            names = _rows.names_in(rows[place])
            joined = (row for row in rows[place:] if len(_rows.names_in(row) & names) >= 2)
            width = max(map(len, [rows[place], *joined]))
            fits = sum(2 <= len(row) <= width + 1 for row in rows[place:])
            layouts.append((fits, delimiter, rows, place))
    if not layouts:
        raise ValueError(
            "There is no header: no row names two or more columns, with commas, semicolons, "
            "tabs or bars between them."
        )
    return max(layouts, key=lambda layout: layout[0])[1:]


def _refuse_stray_quotes(text: str, delimiter: str, width: int) -> None:
    """A cell may span lines, if it closes properly and those lines are not rows themselves."""
    if '"' not in text:
        return
    end = rf" *(?={re.escape(delimiter)}|$)"
    rest_of_cell = re.compile(rf'((?:[^"]|"")*+)"{end}')
    whole_cell = re.compile(rf'(?<![^{re.escape(delimiter)} ])"{rest_of_cell.pattern}')

    def numbers_in(line: str) -> set[int]:
        """Their places, if the line is as wide as a row."""
        cells = whole_cell.sub(lambda cell: cell[1].replace(delimiter, ""), line).split(delimiter)
        places = (
            place for place, cell in enumerate(cells) if _numbers.is_number(cell.strip('"\n'))
        )
        return set(places) if len(cells) == width else set()

    lines = enumerate(io.StringIO(text), 1)
    for number, line in lines:
        if not line.count('"') % 2 or not _ends_in_a_cell(line, delimiter):
            continue
        own, is_sound = numbers_in(line), False
        for _, later in lines:
            if own and own & numbers_in(later):
                break
            if later.count('"') % 2:
                is_sound = bool(rest_of_cell.match(later))
                break
        if not is_sound:
            raise ValueError(
                f"Line {number} opens a quote and does not close it, so the rows below would be "
                "read as one cell. Close or remove the quote."
            )


def _ends_in_a_cell(line: str, delimiter: str) -> bool:
    """False for a quote in the middle of a cell, as in 5" disk."""
    rows = csv.reader([line.rstrip("\n") + "\n"], delimiter=delimiter, skipinitialspace=True)
    return next(rows)[-1].endswith("\n")
