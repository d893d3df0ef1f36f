"""A suggestion as a picture: the metric against each parameter."""

import math
from typing import Any

import numpy as np

from liso_jax._extras import require
from liso_jax._text import plot_label, without_tex
from liso_jax.refine._names import shown
from liso_jax.refine._parameters import NUMBER, UNUSED, Parameter

_MOST_PANELS = 24
_MOST_POINTS = 4000
_MOST_CHOICES = 20
_GREY, _BLUE, _RED = "#b8b8b8", "#0072b2", "#d55e00"


def draw(
    parameters: list[Parameter],
    losses: np.ndarray,
    weights: np.ndarray,
    x: dict,
    metric: str,
    sign: int,
) -> Any:
    """The metric is `sign * losses`. Constant parameters are drawn only if there are no others."""
    used = [p for p in parameters if p.name in x]
    parameters = ([p for p in used if p.varies or np.ptp(p.codes)] or used)[:_MOST_PANELS]
    columns = min(len(parameters), 4 if len(parameters) > 6 or len(parameters) == 4 else 3)
    lines = math.ceil(len(parameters) / columns)
    size = max(3.2 * columns + 0.5, 6.5), 2.8 * lines + 0.9
    figure = require("matplotlib.figure", "refine").Figure(size, dpi=110, layout="constrained")
    panels = figure.subplots(lines, columns, sharey=True, squeeze=False)
    trials, finished = _visible(losses, weights), np.isfinite(losses).sum()
    for panel, parameter in zip(panels.flat, parameters, strict=False):
        rows, places = _axis(panel, parameter, x[parameter.name], weights.argmax(), trials)
        values, shares = sign * losses[rows], weights[rows] / weights.max()
        heavy, best = shares > 0.01, rows == trials[0]
        panel.scatter(places, values, s=7, color=_GREY, linewidths=0, label="trial")
        style = {"color": _BLUE, "alpha": 0.55, "linewidths": 0, "label": "weight"}
        panel.scatter(places[heavy], values[heavy], s=10 + 130 * shares[heavy], **style)
        panel.scatter(places[best], values[best], marker="x", color="black", label="best trial")
    for panel in panels.flat[len(parameters) :]:
        panel.remove()
    for panel in panels[:, 0]:
        without_tex([panel.set_ylabel(_label(metric))])
    omitted = f" ({finished - len(trials):,} not shown)" * bool(finished > len(trials))
    ess = 1 / (weights**2).sum()
    figure.suptitle(f"{finished:,} finished trials{omitted}, effective sample size {ess:.1f}")
    handles, labels = panels[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _visible(losses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The trials to draw, best first. The worst would flatten the axis where it matters."""
    order = np.argsort(losses, kind="stable")[: np.isfinite(losses).sum()]
    gaps = losses[order] - losses[order[0]]
    kept = order[(gaps <= (3 * np.median(gaps) or np.inf)) | (weights[order] > 1e-3)]
    half = _MOST_POINTS // 2
    return np.append(kept[:half], kept[half :: max(len(kept) // half, 1)])


def _axis(
    panel: Any, parameter: Parameter, value: Any, heaviest: Any, trials: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Marks the suggested value. Returns the trials that the axis can show, and their places."""
    numeric = parameter.codes[heaviest] == NUMBER
    panel.set_xscale("log" if numeric and parameter.log else "linear")
    panel.axvline(value if numeric else 0, color=_RED, label="suggestion")
    without_tex([panel.set_xlabel(f"{_label(parameter.name)} = {_label(value)}")])
    if numeric:
        panel.tick_params(axis="x", which="minor", labelbottom=False)
        rows = trials[parameter.codes[trials] == NUMBER]
        return rows, parameter.numbers[rows]
    codes = list(dict.fromkeys(parameter.codes[[heaviest, *trials]]))[:_MOST_CHOICES]
    names = {NUMBER: "(a number)", UNUSED: "(unused)"}
    labels = [names.get(code) or _label(parameter.choices[code]) for code in codes]
    panel.set_xticks(range(len(codes)), labels, rotation=30 * (len("".join(labels)) > 28))
    without_tex(panel.get_xticklabels())
    rows = trials[np.isin(parameter.codes[trials], codes)]
    jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(rows))
    return rows, jitter + [codes.index(code) for code in parameter.codes[rows]]


def _label(value: Any) -> str:
    return plot_label(shown(value, 32))
