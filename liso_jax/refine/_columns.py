"""Telling the parameters from the other columns: by marks, names, values and places."""

import itertools
import math
import re

import numpy as np
import pandas as pd
from scipy import stats

from liso_jax.refine import _names, _numbers, _vocabulary
from liso_jax.refine._parameters import unevenness
from liso_jax.refine._table import Table

_RESULTS, _TIMES, _CONSTANT = "other results", "times", "constant"
_SAMPLE = 2000


def parameters(table: Table, metric: str, losses: np.ndarray, skip: set) -> list[str]:
    """The parameter columns. The table's notes name all others, with the reason."""
    rows = np.union1d(np.random.default_rng(0).permutation(len(losses))[:_SAMPLE], losses.argmin())
    sample, losses = table.frame.iloc[rows], losses[rows]
    names = [name for name in sample.columns if name != metric and name not in skip]
    reasons = {name: _by_cells(sample[name], losses) for name in names}
    reasons |= {n: _by_name(sample[n]) or why for n, why in reasons.items() if why != _CONSTANT}
    reasons |= dict.fromkeys(set(_wandb_summary(list(sample.columns), metric)) & {*names}, _RESULTS)
    _find_results(table, sample, metric, losses, reasons)
    marked = {n: _by_cells(sample[n], losses, marked=True) for n in names if _names.MARK.match(n)}
    searched = any(map(_vocabulary.SEARCH_COLUMN.fullmatch, sample.columns))
    if searched or all((reasons | marked).values()):
        # A search space holds nothing but parameters, even where it allows one value only.
        marked = {n: why if why in ("bookkeeping", "empty") else None for n, why in marked.items()}
    rivals = sum(not why and name not in marked for name, why in reasons.items())
    if _marks_hold([name for name, why in marked.items() if not why], 0 if searched else rivals):
        reasons = {name: why or "unmarked" for name, why in reasons.items()} | marked
    for why in filter(None, dict.fromkeys(reasons.values())):
        table.leave_out([name for name in names if reasons[name] == why], why)
    if all(reasons.values()):
        raise ValueError(" ".join(["No column is a parameter.", *table.notes, "Set --params."]))
    return [name for name in names if not reasons[name]]


def _marks_hold(marked: list[str], rivals: int) -> bool:
    """Whether prefixes single out the parameters, though `rivals` other columns could be some."""
    telling = [n for n in marked if not _vocabulary.SIZE_OR_LABEL.fullmatch(_names.words(n))]
    return any(map(_names.NESTED.match, telling)) or len(telling if rivals else marked) > rivals


def _by_name(cells: pd.Series) -> str | None:
    words, head = _names.words(str(cells.name)), _numbers.distinct(cells)[1][:20]
    if not words or str(cells.name).startswith("_") or _vocabulary.BOOKKEEPING.fullmatch(words):
        return "bookkeeping"
    dates = head and all(re.match(r"\d{1,4}[-/.]\d\d?[-/.]\d\d|.*\d:\d\d", str(c)) for c in head)
    if _vocabulary.TIME.fullmatch(words) or cells.dtype.kind in "mM" or dates:
        return _TIMES
    if _vocabulary.RESULT_OR_SETTING.fullmatch(words) and cells.dtype.kind == "i":
        return None if len(head) <= min(len(cells) / 3, 10) else _RESULTS
    named = _vocabulary.RESULT.fullmatch(words) and not _vocabulary.NO_RESULT.fullmatch(words)
    return _RESULTS if named and any(map(_numbers.is_number, head)) else None  # not loss="hinge"


def _by_cells(cells: pd.Series, losses: np.ndarray, marked: bool = False) -> str | None:
    """Why a column holds nothing to tune, whether it was set or measured."""
    name, (codes, distinct) = _names.without_prefix(str(cells.name)), _numbers.distinct(cells)
    if marked and _vocabulary.INTERNAL.fullmatch(name):
        return "bookkeeping"
    # Many blanks or Nones are a choice. A few are runs that logged nothing.
    blanks = ((codes < 0) | cells.isna().to_numpy())[np.isfinite(losses)]
    if sum(cell is not None for cell in distinct) + (blanks.sum() > max(1, len(blanks) / 10)) < 2:
        return _CONSTANT if distinct else "empty"
    texts = [cell for cell in distinct if isinstance(cell, str) and not _numbers.is_number(cell)]
    # In a short table each choice may be tried just once, but choices are not numbered.
    numbered = not marked and all(re.match(r"[^\d(\[].*\d|[\da-f]{7}|.*/", text) for text in texts)
    likely = numbered and not _vocabulary.SETTING.fullmatch(_names.words(name))
    likely = likely or len(texts) > 8 or bool(_vocabulary.BOOKKEEPING.fullmatch(_names.words(name)))
    return "labels" if likely and len(texts) > max(2, 0.8 * len(cells)) else None


def _find_results(
    table: Table, sample: pd.DataFrame, metric: str, losses: np.ndarray, reasons: dict
) -> None:
    """Gives a reason to each open column whose values and place show that it was not set."""
    names, goal = list(sample.columns), list(sample.columns).index(metric)
    # Parameters come first and results after them, unless the alphabet set the order.
    ordered = names not in (sorted(names), sorted(names, key=str.lower))
    outcomes = [goal, *(i for i, n in enumerate(names) if reasons.get(n) in (_RESULTS, _TIMES))]
    kept: list[int] = []
    for place, name in ((i, n) for i, n in enumerate(names) if not reasons.get(n, "skipped")):
        words, logged = _names.words(name), _vocabulary.LOGGED.fullmatch(name)
        numbers = _numbers.split(sample[name], table.decimal)[0]
        numbers = np.where(np.abs(numbers) < _numbers.HUGE, numbers, np.nan)
        later = [i for i in outcomes if i > kept[-1]] if kept and ordered else []
        behind = goal in later and goal < place
        # A sure sign of a result outweighs all but a grid. A hint needs measured values too.
        sure = logged or (behind and len(later) > 1) or _is_full_grid(sample, kept)
        hint = any(i < place for i in later) or _vocabulary.MEASURE.search(words)
        is_result = {"tracking": True, "measured": sure or hint, "range": sure}
        look = "set" if _vocabulary.SETTING.fullmatch(words) else _look(numbers, losses)
        if look != "set" and len(names) > 2 and _is_counter(numbers, len(table.frame)):
            reasons[name] = "bookkeeping"
        elif is_result.get(look) or (logged and (behind or logged[2] in reasons)):
            reasons[name] = _RESULTS
            outcomes.append(place)
        else:
            kept.append(place)


def _look(numbers: np.ndarray, losses: np.ndarray) -> str:
    """Whether numbers seem a "grid", a drawn "range", "measured", or "tracking" the metric."""
    levels, both = np.unique(numbers[np.isfinite(numbers)]), np.isfinite(numbers + losses)
    if len(levels) < 3:
        return "grid"
    scales = [levels, np.log(levels)] if 0 < levels[0] < levels[-1] / 1.01 else [levels]
    uneven = min(map(unevenness, scales))
    if len(levels) <= min(np.isfinite(numbers).sum() / 2, 10):
        typed = all(float(f"{level:.3g}") == level or level % 16 == 0 for level in levels)
        return "grid" if typed or uneven < 0.01 else "measured"
    if uneven * math.sqrt(len(levels)) > 1.6:  # Kolmogorov's test, at 1%
        varied = len(levels) >= max(20, both.sum() / 2) and len(set(losses[both])) > 1
        tracks = varied and abs(stats.spearmanr(numbers[both], losses[both]).statistic) > 0.9
        return "tracking" if tracks else "measured"
    # A uniform law is likelier than a normal one while its width is under sqrt(2 pi e) deviations.
    width = min(1 / np.std(scale / np.ptp(scale)) for scale in scales) * (1 + 2 / len(levels))
    return "measured" if width > math.sqrt(math.tau * math.e) else "range"


def _is_full_grid(sample: pd.DataFrame, places: list[int]) -> bool:
    """Whether these hold each combination once, which leaves no room for another parameter."""
    if len(places) < 2 or len(sample) < max(6, 2 ** len(places)):
        return False
    codes = np.array([_numbers.distinct(sample.iloc[:, place])[0] for place in places])
    return math.prod(map(len, map(set, codes))) == np.unique(codes, axis=1).shape[1] == len(sample)


def _is_counter(numbers: np.ndarray, rows: int) -> bool:
    """Whether a sample of a column numbers the rows, in any order."""
    whole = len(set(numbers)) == len(numbers) >= 5 and np.all(numbers == numbers.round())
    return bool(whole and 0.99 * rows <= np.ptp(numbers) + 1 <= rows)


def _wandb_summary(names: list[str], metric: str) -> list[str]:
    """The results in a Weights & Biases export, which lists the config, then them, each sorted."""
    folded = [name.lower() for name in names]
    if not {"name", "created", "runtime", "sweep"} <= set(folded):
        return []
    rest = names[folded.index("sweep") + 1 :]
    pairs = enumerate(itertools.pairwise(name.lower() for name in rest), 1)
    restarts = [place for place, (before, name) in pairs if name < before]
    if len(restarts) > 1 or metric not in rest:
        return []
    summary = rest[restarts[0] if restarts else rest.index(metric) :]
    return summary if metric in summary and len(summary) < len(rest) else []
