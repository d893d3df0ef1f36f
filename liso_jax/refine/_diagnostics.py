"""Signs that a sweep is not what an average assumes: one basin, drawn blindly."""

import re

import numpy as np
import pandas as pd
from scipy import stats

from liso_jax.refine import _names, _numbers
from liso_jax.refine._parameters import NUMBER, Parameter
from liso_jax.refine._table import Table

_FALSE_ALARM = 0.002
_SAMPLER_TRACE = re.compile(r"system_attrs_(tpe|cma|sepcma|gp|nsga\w*|liso\w*):", re.IGNORECASE)
_ORDER_NAME = re.compile(r"number|trial(number|index)?|datetimestart|created|starttime|timestamp")
_MOST_ROWS = 20_000


def best_basin(
    points: np.ndarray, losses: np.ndarray, good: float
) -> tuple[np.ndarray, int] | None:
    """If a ridge parts the good trials: which trials are on the best one's side, and the axis.

    A ridge is a band across some direction that holds many trials, but none of the good ones.
    """
    order = np.argsort(losses, kind="stable")
    dim = points.shape[1]
    for size in {int(min(max(factor * good, 12 * factor), len(losses) / 3)) for factor in (1, 2)}:
        if size < 8 or losses[order[size - 1]] == losses[order[-1]]:
            continue
        # All that tie with the last are good, or the order of the rows would pick among them.
        top = np.flatnonzero(losses <= losses[order[size - 1]])
        sites = np.unique(points[top], axis=0)
        principal = np.linalg.svd(sites - sites.mean(0), full_matrices=False)[2][0]
        axes = [*range(dim), int(np.abs(principal).argmax())]
        for axis, heights in zip(axes, [*points.T, points @ principal], strict=True):
            cut = _empty_band(heights, top, len(sites), _FALSE_ALARM / (dim + 1))
            if cut is not None:
                return (heights > cut) == (heights[order[0]] > cut), axis
    return None


def _empty_band(heights: np.ndarray, top: np.ndarray, count: int, level: float) -> float | None:
    good = np.sort(heights[top])
    everyone = np.sort(heights[(heights >= good[0]) & (heights <= good[-1])])
    between = np.searchsorted(everyone, good[1:]) - np.searchsorted(everyone, good[:-1], "right")
    margin = max(2, len(good) // 8)  # a stray trial or two make no basin
    place = margin - 1 + between[margin - 1 : len(good) - margin].argmax()
    # The chance of so wide a band, were the good trials any of those in their range.
    chance = count * (1 - max(between[place], 0) / len(everyone)) ** (count - 2)
    return float(good[place] + good[place + 1]) / 2 if chance < level else None


def adaptivity(table: Table, parameters: list[Parameter], losses: np.ndarray) -> str | None:
    """What shows that earlier results steered the later trials, if anything does."""
    if table.adaptive or table.blind:
        return table.adaptive
    for name in table.frame.columns:
        if trace := _SAMPLER_TRACE.match(name):
            return f"the table has columns of Optuna's {trace[1]} sampler"
    order = _time_order(table)
    rows = np.arange(len(losses)) if order is None else order
    rows = rows[np.isfinite(losses[rows])]
    rows = rows[:: 1 + len(rows) // _MOST_ROWS]
    numeric = [p for p in parameters if (p.codes[rows] == NUMBER).all() and np.ptp(p.numbers[rows])]
    if len(rows) < 20 or not numeric:
        return None
    # A grid, or a sorted table, drifts without any sampler.
    series = [p.codes[rows] for p in parameters] + [p.numbers[rows] for p in numeric]
    if any(len(set(np.sign(np.diff(each))) - {0}) == 1 for each in [*series, losses[rows]]):
        return None
    points = np.column_stack([p.scaled(rows) / np.ptp(p.scaled(rows)) for p in numeric])
    centre = np.median(points[np.argsort(losses[rows])[:5]], axis=0)
    distances = np.abs(points - centre).sum(1)
    early, late = distances[: len(rows) // 4], distances[len(rows) // 2 :]
    test = stats.mannwhitneyu(early, late, alternative="two-sided" if order is None else "greater")
    return "later trials crowd around the best ones" if test.pvalue < _FALSE_ALARM else None


def _time_order(table: Table) -> np.ndarray | None:
    for name in filter(lambda name: _ORDER_NAME.fullmatch(_names.fold(name)), table.frame.columns):
        cells = table.frame[name]
        if _numbers.is_number(cells.iloc[0]):
            times = pd.Series(_numbers.split(cells, table.decimal or ".")[0])
        else:
            times = pd.to_datetime(cells.astype(str), errors="coerce", format="ISO8601", utc=True)
        if times.notna().mean() > 0.9:
            return times.reset_index(drop=True).sort_values(kind="stable").index.to_numpy()
    return None
