"""A parameter's kind and scale, and the unit interval that it is averaged in."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from liso_jax.refine import _names, _numbers
from liso_jax.refine._table import Table

NUMBER, UNUSED = -1, -2
_OPPOSITES = {"log": "linear", "linear": "log", "integer": "real", "real": "integer"}
_LEAST_LOG_RATIO = 4


@dataclasses.dataclass(frozen=True)
class Parameter:
    """One parameter in every trial. It may mix numbers and choices, as `gamma="scale"` does.

    Attributes:
        name: Its name, without a prefix.
        numbers: Its number in each trial, or NaN.
        codes: For each trial NUMBER, UNUSED or a place in `choices`.
        choices: The values that are not averaged.
        log: Whether the logarithms are averaged.
        integer: Whether the numbers are whole.
        step: The first of the allowed numbers and their spacing, if they have one.
    """

    name: str
    numbers: np.ndarray
    codes: np.ndarray
    choices: list[Any]
    log: bool = False
    integer: bool = False
    step: tuple[float, float] | None = None

    @property
    def kind(self) -> str:
        if not (self.codes == NUMBER).any():
            return "categorical"
        return ("log " if self.log else "") + ("integer" if self.integer else "real")

    @property
    def varies(self) -> bool:
        return len(np.unique(self.numbers[self.codes == NUMBER])) > 1

    def scaled(self, rows: np.ndarray) -> np.ndarray:
        """The numbers of these trials, on the scale that they are averaged in."""
        return np.log(self.numbers[rows]) if self.log else self.numbers[rows]

    def unscaled(self, position: float, rows: np.ndarray) -> float:
        """The allowed number nearest to a position, within the range of these trials."""
        number = float(np.exp(position) if self.log else position)
        if self.step is not None:
            first, spacing = self.step
            number = float(f"{first + spacing * round((number - first) / spacing):.12g}")
        return self._typed(np.clip(number, self.numbers[rows].min(), self.numbers[rows].max()))

    def at(self, row: int) -> Any:
        """The value in a trial that uses this parameter."""
        code = self.codes[row]
        return self._typed(self.numbers[row]) if code == NUMBER else self.choices[code]

    def _typed(self, number: float) -> float:
        return round(float(number)) if self.integer else float(number)


def read(table: Table, column: str, name: str, forced: set[str]) -> Parameter:
    """Reads a column. Traits that the user forced come first, then declared ones, then guesses."""
    cells, declared = table.frame[column], table.declared.get(name, set())
    traits, nowhere = _merged(name, declared, forced), np.full(len(cells), np.nan)
    if "categorical" in traits and cells.dtype == object and declared:
        codes, choices = _numbers.distinct(cells)  # a search space's own objects, untouched
        return Parameter(name, nowhere, np.where(codes < 0, UNUSED, codes), choices)
    numbers, places, choices = _numbers.split(cells, table.decimal)
    if not np.isnan(numbers).all():  # as in max_depth
        choices = [None if isinstance(c, str) and c in ("None", "null") else c for c in choices]
    if not table.is_exact:
        places, choices = _spelt_one_way(name, places, choices, table.notes)
    for endless in np.unique(numbers[np.abs(numbers) >= _numbers.HUGE]).tolist():
        places = np.where(numbers == endless, len(choices), places)
        choices = [*choices, endless]
    numbers = np.where(places < 0, numbers, np.nan)
    codes = np.where(places >= 0, places, np.where(np.isnan(numbers), UNUSED, NUMBER))
    levels = np.unique(numbers[codes == NUMBER])
    whole = "integer" in traits or ("real" not in traits and bool(np.all(levels % 1 == 0)))
    if forced - {"categorical"} and not len(levels):
        raise ValueError(f"{name!r} holds no numbers, so it cannot be {min(forced)}.")
    if "categorical" not in traits:
        _refuse_typos(name, cells, codes, choices, whole or not len(levels))
        if len(levels) and not declared:
            table.notes += _notes_on_strays(name, cells, codes, choices)
    chosen = not forced and not {"log", "linear"} & traits and _are_choices(levels)
    if "categorical" in traits or chosen:
        codes = np.where(codes == NUMBER, len(choices) + np.searchsorted(levels, numbers), codes)
        choices = choices + [round(level) if whole else level for level in levels.tolist()]
        return Parameter(name, nowhere, codes, choices)
    if "log" in traits and len(levels) and levels[0] <= 0:
        raise ValueError(f"{name!r} cannot be on a log scale: it holds {levels[0]:g}.")
    log = "log" in traits or ("linear" not in traits and _looks_logarithmic(levels, numbers))
    step = None if "real" in forced else table.steps.get(name)
    return Parameter(name, numbers, codes, choices, log, whole, step)


def unevenness(ordered: np.ndarray) -> float:
    """The greatest distance of rising numbers from even spacing, as a share of their range."""
    shares = (ordered - ordered[0]) / (ordered[-1] - ordered[0])
    return float(np.abs(shares - np.linspace(0, 1, len(ordered))).max())


def _spelt_one_way(
    name: str, places: np.ndarray, choices: list[Any], notes: list[str]
) -> tuple[np.ndarray, list[Any]]:
    """The places and the choices, with the spellings of each choice joined under the commonest."""
    groups: dict[Any, list[int]] = {}
    for place, choice in enumerate(choices):
        key = _names.spelling_key(choice) if isinstance(choice, str) else place
        groups.setdefault(None if choice is None else key, []).append(place)
    uses, moved = (
        np.bincount(places + 1, minlength=len(choices) + 1)[1:],
        np.full(len(choices) + 1, -1),
    )
    kept, joined = list[Any](), []
    for group in groups.values():
        moved[group] = len(kept)
        kept.append(choices[group[uses[group].argmax()]])
        if len(group) > 1 and kept[-1] is not None:
            joined.append(kept[-1])
    if joined:
        notes.append(
            f"Taken as one choice of {name!r}, though spelt in several ways: "
            f"{_names.listing(joined, 5)}. Rename any that differ."
        )
    return moved[places], kept


def _merged(name: str, declared: set[str], forced: set[str]) -> set[str]:
    opposed = {_OPPOSITES.get(trait) for trait in forced}
    if forced & opposed or ("categorical" in forced and len(forced) > 1):
        raise ValueError(f"{name!r} cannot be {' and '.join(sorted(forced))} at once.")
    return forced | (declared - opposed - ({"categorical"} if forced else set()))


def _are_choices(levels: np.ndarray) -> bool:
    """Two numbers are a switch, and no scale holds a grid such as 0, 1e-4, 1e-3, 1e-2."""
    if len(levels) < 3:
        return len(levels) == 2
    return levels[0] == 0 and len(levels) <= 10 and levels[-1] >= 50 * levels[1]


def _looks_logarithmic(levels: np.ndarray, numbers: np.ndarray) -> bool:
    if len(levels) < 3 or levels[0] <= 0 or levels[-1] < _LEAST_LOG_RATIO * levels[0]:
        return False
    drawn = np.sort(numbers[np.isfinite(numbers)])
    # A grid shows its scale in its spacing; the integers 1 to 10 only in how often each was drawn.
    consecutive = len(levels) > 5 and np.median(np.diff(levels)) == 1
    sample = drawn if consecutive else levels
    return unevenness(np.log(sample)) < 0.8 * unevenness(sample)


def _refuse_typos(
    name: str, cells: pd.Series, codes: np.ndarray, choices: list[Any], whole: bool
) -> None:
    if whole and (codes == NUMBER).sum() <= 4 * (codes >= 0).sum():
        return  # layer sizes such as 64 and "64,64"
    for place, choice in enumerate(choices):
        if isinstance(choice, str) and re.match(r"[-+.,]?\d", choice):
            raise ValueError(
                f"Row {cells.index[(codes == place).argmax()]} of {name!r} holds {choice!r} among "
                f"numbers. Mend it, or set --decimal or --categorical."
            )


def _notes_on_strays(
    name: str, cells: pd.Series, codes: np.ndarray, choices: list[Any]
) -> list[str]:
    """A word among numbers may be a setting or a slip, and only the user can tell."""
    strays = [place for place, choice in enumerate(choices) if choice is not None]
    if not strays:
        return []
    listed = _names.listing((choices[place] for place in strays), 5)
    row = cells.index[np.isin(codes, strays).argmax()]
    return [f"Taken as choices among the numbers of {name!r}: {listed} (first in row {row})."]
