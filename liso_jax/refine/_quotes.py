"""Stray quotes, between which a CSV parser takes many rows for one cell."""

import csv
import io
import re

from liso_jax.refine import _numbers


def refuse_strays(text: str, delimiter: str, width: int) -> None:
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
