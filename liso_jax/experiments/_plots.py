"""A study's figures."""

import math
from typing import Any

import numpy as np

from liso_jax._extras import require
from liso_jax._text import plot_label, without_tex
from liso_jax.experiments import _scores
from liso_jax.experiments._records import Records

# Okabe and Ito's colours, less yellow. Markers keep the lines apart in grey too.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vP*X<>h"
_PANEL = 2.6, 2.1  # inches
_MOST_PANELS = 120
_Z95 = 1.96


def draw(records: Records, kind: str, by: str | None, ax: Any) -> Any:
    if kind not in ("ecdf", "convergence"):
        raise ValueError(f'kind must be "ecdf" or "convergence", got {kind!r}.')
    panels = _panels(records, by or ("all" if kind == "ecdf" else "function"))
    if ax is not None and len(panels) > 1:
        raise ValueError(f'ax takes one panel, and this plot has {len(panels)}. Give by="all".')
    axes = [ax] if ax is not None else new_axes(len(panels))
    is_scaled = kind == "ecdf" and all(about.coco for about in records.problems)
    hits = _scores.hits(records)
    for panel, (title, places) in zip(axes, panels.items(), strict=True):
        if kind == "ecdf":
            x, bands = _ecdf(records, hits, places, is_scaled)
            panel.set(ylim=(0, 1))
        else:
            x, bands = records.checkpoints, _quartiles(records, places)
            panel.set_ylim(_limits(bands))
            panel.set_yscale("log")
        lines(panel, records.methods, x, bands)
        panel.set_xlim(x[0], max(x[-1], 2 * x[0]))
        panel.set_xscale("log")
        without_tex([panel.set_title(plot_label(title), fontsize="medium")])
    labels = (
        "evaluations / dimension" if is_scaled else "evaluations",
        "share of targets reached" if kind == "ecdf" else _gap_label(records),
    )
    return labelled(axes, records.methods, labels)


def labelled(axes: list[Any], names: tuple[str, ...], labels: tuple[str, str]) -> Any:
    """Gives the panels' figure its axis labels and its legend."""
    figure, drawn = axes[0].figure, axes[0].lines[-len(names) :]
    blanks = [" "] * len(names)  # matplotlib 3.9 drops a label that starts with an underscore
    if len(axes) == 1:
        axes[0].set(xlabel=labels[0], ylabel=labels[1])
        legend = axes[0].legend(drawn, blanks, frameon=False, fontsize="small")
    else:
        figure.supxlabel(labels[0])
        figure.supylabel(labels[1])
        columns = min(len(names), max(int(figure.get_figwidth() / 2), 1))
        place = "outside upper center"
        legend = figure.legend(drawn, blanks, loc=place, ncols=columns, frameon=False)
    for text, name in zip(legend.texts, names, strict=True):
        text.set_text(plot_label(name))
    without_tex(legend.texts)
    return figure


def _panels(records: Records, by: str) -> dict[str, list[int]]:
    problems = records.problems
    labels = {
        "all": [problems[0].name if len(problems) == 1 else ""] * len(problems),
        "group": [about.group or "no group" for about in problems],
        "function": [about.function for about in problems],
        "problem": [about.name for about in problems],
    }
    if by not in labels:
        raise ValueError(f"by must be one of {', '.join(map(repr, labels))}; got {by!r}.")
    panels = _scores.places_of(labels[by])
    if len(panels) > _MOST_PANELS:
        raise ValueError(f'That would be {len(panels)} panels. Give by="group", or use select.')
    return panels


def new_axes(count: int) -> list[Any]:
    """In a figure of pyplot's, so that `plt.show()` shows it."""
    columns = count if count <= 3 else math.ceil(math.sqrt(1.5 * count))
    rows = math.ceil(count / columns)
    size = (5.0, 3.6) if count == 1 else (_PANEL[0] * columns + 0.4, _PANEL[1] * rows + 1)
    pyplot = require("matplotlib.pyplot", "plot")
    from liso_jax.experiments._figure import Figure

    figure = pyplot.figure(figsize=size, layout="constrained", FigureClass=Figure)
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _ecdf(
    records: Records, hits: np.ndarray, places: list[int], is_scaled: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The share of (problem, seed, target) reached, between the ends of a 95% interval."""
    units = np.array([records.problems[place].dim if is_scaled else 1 for place in places])
    x = np.geomspace(1 / units.min(), max(records.budget, 2) / units.min(), 200)
    methods, _, seeds, _ = hits.shape
    total, variance = np.zeros((2, methods, len(x)))
    for place, unit in zip(places, units, strict=True):
        shares = (hits[:, place, ..., None] <= np.round(x * unit, 6)).mean(2)
        total += shares.mean(1)
        variance += shares.var(1) / max(seeds - 1, 1)
    margin = _Z95 * np.sqrt(variance)
    return x, np.stack([total - margin, total, total + margin], 1) / len(places)


def _quartiles(records: Records, places: list[int]) -> np.ndarray:
    """Of the gaps. Those below the last target are drawn at it, since a log scale has no zero."""
    gaps = []
    for place in places:
        gap = _scores.gaps(records, place)
        last = _scores.levels(records, place, gap)[-1]
        gaps.append(np.maximum(gap, last))
    bands = np.quantile(np.concatenate(gaps, 1), [0.25, 0.5, 0.75], axis=1, method="nearest")
    return np.where(np.isfinite(bands), bands, np.nan).swapaxes(0, 1)


def _limits(bands: np.ndarray) -> tuple[float, float]:
    shown = bands[np.isfinite(bands)]
    return (shown.min() / 2, min(shown.max(), 1e200) * 2) if len(shown) else (0.1, 10)


def lines(panel: Any, methods: tuple[str, ...], x: np.ndarray, bands: np.ndarray) -> None:
    """`x` is shared, or has a row for each method."""
    gap, grids = max(x.shape[-1] // 5, 1), np.broadcast_to(x, bands[:, 0].shape)
    for place, (x, (lower, middle, upper)) in enumerate(zip(grids, bands, strict=True)):
        colour, marker = _COLOURS[place % len(_COLOURS)], _MARKERS[place % len(_MARKERS)]
        style = {"marker": marker, "markersize": 4, "markevery": (place * gap // len(bands), gap)}
        panel.plot(x, middle, color=colour, label=plot_label(methods[place]), **style)
        panel.fill_between(x, lower, upper, color=colour, alpha=0.15, linewidth=0)
    panel.grid(alpha=0.3, linewidth=0.5)


def _gap_label(records: Records) -> str:
    is_known = all(about.minimum is not None for about in records.problems)
    return "gap to the minimum" if is_known else "gap to the least value known"
