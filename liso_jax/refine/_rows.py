"""Which of a file's rows is the header, and which are trials and not units or summaries."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from liso_jax.refine import _names, _numbers, _vocabulary
from liso_jax.refine._table import NESTED_COLUMNS, check_shape

SHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!")
HEAD_ROWS = 200  # among which the header is looked for
_LONG_TABLE = 8  # trials. In a shorter one each choice may well be tried just once
_MOST_SUMMARIES = 20


def trials(frame: pd.DataFrame, header: list[str], notes: list[str]) -> pd.DataFrame:
    """The trials among the rows of `frame`, whose columns have places but no names yet."""
    frame = frame[frame.notna().any(axis=1)]
    starts = _further_headers(frame, header)
    part = pd.Series(starts.cumsum(), frame.index)
    # A header may end in unnamed columns, which only the first one shows.
    later = map(_texts, frame[starts].to_numpy(object))
    headers = [header, *(header if names == _texts(header) else names for names in later)]
    # A log may repeat its header for each trial, so parts with one header are read together.
    layouts: dict[tuple, list[int]] = {}
    for number, (names, start) in enumerate(zip(headers, [-1, *starts.nonzero()[0]], strict=True)):
        has_levels = len(set(names)) < len(names) and start + 1 < len(frame)
        below = _texts(frame.iloc[start + 1]) if has_levels else []
        below = [] if any(map(_numbers.is_number, below)) else below
        layouts.setdefault((tuple(names), tuple(below)), []).append(number)
    pieces = []
    for (names, _), numbers in layouts.items():
        if numbers[0]:
            row = frame.index[starts][numbers[0] - 1]
            notes.append(f"Row {row} is another header, and names the columns below it.")
        piece = _named(frame[part.isin(numbers) & ~starts], names)
        pieces.append(_without_summaries(_without_subheader(piece, notes), part, notes))
    return _without_errors(_joined([p for p in pieces if len(p)] or pieces[:1]), notes)


def header_place(rows: Sequence[Sequence[Any]]) -> int | None:
    """The first row with the most text: a title has fewer cells, and trials have numbers."""
    scores = []
    for row in rows:
        filled = [cell for cell in row if str(cell).strip()]
        texts = sum(isinstance(cell, str) and not _numbers.is_number(cell) for cell in filled)
        comment = len(filled) > 0 and re.match(r"#\s*\w+ \w", str(filled[0]))
        scores.append(texts if len(filled) > 1 and not comment else 0)
    if not any(scores):
        return None
    best = scores.index(max(scores))
    # Of joined exports, a later one may have more columns.
    names = names_in(rows[best])
    for place in range(best):
        own = names_in(rows[place]) if scores[place] else set()
        between = chain(*rows[place + 1 : best])
        if len(own & names) > max(1, len(own) / 2) and any(map(_numbers.is_number, between)):
            return place
    return best


def names_in(row: Iterable[Any]) -> set[str]:
    """The names in a row that could be a header. One with a number has none."""
    cells = [cell for cell in _texts(row) if cell]
    return set() if any(map(_numbers.is_number, cells)) else set(map(_names.fold, cells))


def _texts(row: Iterable[Any]) -> list[str]:
    """A row's cells as text, up to the last that is filled."""
    cells = ["" if pd.isna(cell) else str(cell).strip() for cell in row]
    return cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]


def _further_headers(frame: pd.DataFrame, header: list[str]) -> np.ndarray:
    """The rows that repeat the header, or two of its names and no number."""
    found = frame.select_dtypes("number").isna().all(axis=1).to_numpy(bool, copy=True)
    names, rest = {_names.fold(name) for name in header if name}, frame[found]
    hits = np.zeros(len(rest), int)
    for _, cells in rest.select_dtypes(exclude="number").items():
        words = cells.astype(str).str.contains(r"[^\d\s.,eE+-]|^[eE]+$") & cells.notna()
        known = [cell for cell in cells[words].unique() if _names.fold(str(cell)) in names]
        hits += cells.isin(known).to_numpy()
    likely = hits >= 2
    likely[likely] = [
        len(names_in(row) & names) >= 2 or _texts(row) == _texts(header)
        for row in rest[likely].to_numpy(object)
    ]
    found[found] = likely
    return found


def _named(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    if (beyond := frame.iloc[:, len(names) :].notna().any(axis=1)).any():
        raise ValueError(
            f"Row {beyond.idxmax()} has more cells than the header's {len(names)}. "
            "Put quotes around cells that hold the delimiter."
        )
    frame = frame.iloc[:, : len(names)].set_axis(list(names), axis=1)
    return frame.loc[:, frame.notna().any() | (frame.columns != "")]


def _without_subheader(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Less a second level of names, which joins the first, or a row of units."""
    if len(frame) < 2:
        return frame
    # A workbook names a group above its first column only. Optuna numbers its `values`.
    groups = frame.columns.to_series().replace("", np.nan).ffill().fillna("").to_numpy()
    top = frame.iloc[0]
    words = top[groups != "values"].dropna()
    if not all(isinstance(cell, str) and not _numbers.is_number(cell) for cell in words):
        return frame
    grouped = words.index.duplicated() | words.index.isin(NESTED_COLUMNS)
    if grouped.any() and "{" not in "".join(words):
        levels = zip(frame.columns, groups, top, strict=True)
        names = [n if pd.isna(part) else f"{of}_{_names.shown(part)}" for n, of, part in levels]
        frame = frame.set_axis(names, axis=1)
    elif sum(map(_numbers.is_number, frame.iloc[1][top.notna()].dropna())) > 1:
        notes.append(f"Row {frame.index[0]}, under the header, is not a trial.")
    else:
        return frame
    repeats = [frame.iloc[:, i].isin([cell]) for i, cell in enumerate(top) if pd.notna(cell)]
    return frame[~np.all(repeats, axis=0)]


def _without_summaries(frame: pd.DataFrame, part: pd.Series, notes: list[str]) -> pd.DataFrame:
    """Less rows such as "Mean". `part` tells which of the joined exports a row came from."""
    filled, parts = frame.notna().to_numpy(), part[frame.index].to_numpy()
    leads, labels = np.ones(len(frame), bool), dict[int, str]()
    for place, name in enumerate(frame.columns):
        cells = frame.iloc[:, place]
        if cells.dtype.kind == "O" and (leads & filled[:, place]).any():
            labels |= cells[leads & _are_summaries(cells, filled, parts)].to_dict()
        if name:  # a label may follow the row's number
            leads &= ~filled[:, place]
    if labels:
        listed = _names.listing(dict.fromkeys(labels.values()))
        notes.append(f"Left out as summary rows ({len(labels):,}): {listed}.")
    return frame.drop(index=list(labels))


def _are_summaries(cells: pd.Series, filled: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Which cells label a summary. Their words alone cannot tell: "max" is a choice of pooling."""
    codes, distinct = pd.factorize(cells)
    texts = [cell.strip() if isinstance(cell, str) else "" for cell in distinct]
    is_word = np.array([bool(t) and not _numbers.is_number(t) for t in texts] + [False])[codes]
    named = np.array([bool(_vocabulary.STATISTIC.fullmatch(t)) for t in [*texts, ""]])[codes]
    lone = ~pd.DataFrame({"part": parts, "cell": codes}).duplicated(keep=False).to_numpy()
    if (named & is_word).any():  # the quartiles of pandas' `describe`
        named |= (
            lone & np.array([bool(re.fullmatch("(25|50|75)%", t)) for t in [*texts, ""]])[codes]
        )
    # Words in any language may close the table, if they stand apart and leave gaps.
    closing = np.logical_and.accumulate((named | (is_word & lone))[::-1])[::-1]
    closing &= closing.sum() <= min(_MOST_SUMMARIES, len(cells) - _LONG_TABLE)
    plain = ~named & ~closing
    if not plain.any():
        return np.zeros(len(cells), bool)
    has_gap = ~filled[:, filled[plain].all(axis=0)].all(axis=1)
    among_numbers = not is_word[plain].any()
    steps = np.diff(cells.index, prepend=cells.index[0])
    apart = np.logical_or.accumulate(closing & (named | (steps > steps[plain].max())))
    found = closing & has_gap & (apart | among_numbers)
    if among_numbers or (lone[plain].all() and plain.sum() >= _LONG_TABLE):
        found |= named & has_gap
    if lone[named & ~found].all():
        others = np.bincount(parts, ~named)[parts]
        found |= named & (others >= (2 if among_numbers else _LONG_TABLE))
        found[-1] |= named[-1] and bool(_vocabulary.TOTAL.fullmatch(texts[codes[-1]]))
    return found


def _joined(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    """One frame, in the file's order. A name is spelled as where it first stands."""
    if len(pieces) == 1:
        return pieces[0]
    spelled: dict[tuple[str, int], str] = {}
    keyed = []
    for piece in pieces:
        folded = pd.Series([_names.fold(name) for name in piece.columns])
        folded = folded.mask(folded.duplicated(keep=False), pd.Series(piece.columns))  # C and c
        keys = list(zip(folded, folded.groupby(folded).cumcount(), strict=True))
        for key, name in zip(keys, piece.columns, strict=True):
            spelled.setdefault(key, name)
        places = {key: place for place, key in enumerate(spelled)}
        keyed.append(piece.set_axis([places[key] for key in keys], axis=1).astype(object))
    check_shape(sum(map(len, pieces)), len(spelled), sum(piece.size for piece in pieces))
    return pd.concat(keyed).sort_index().set_axis(list(spelled.values()), axis=1)


def _without_errors(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """With blanks for a spreadsheet's failed formulas."""
    errors = frame.isin(SHEET_ERRORS).to_numpy()
    for place in errors.any(axis=0).nonzero()[0]:
        cells = frame.iloc[errors[:, place], place]
        more = f", and {len(cells) - 1:,} more" * (len(cells) > 1)
        first = f"{cells.iloc[0]!r} in row {cells.index[0]}"
        notes.append(f"Read as blank in {_names.listing([cells.name])}: {first}{more}.")
    return frame.mask(errors).dropna(how="all") if errors.any() else frame
