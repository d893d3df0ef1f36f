"""The public call."""

import math
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from liso_jax.refine import (
    _checkpoints,
    _columns,
    _diagnostics,
    _files,
    _names,
    _outcomes,
    _parameters,
    _sources,
)
from liso_jax.refine._estimate import estimate
from liso_jax.refine._parameters import UNUSED, Parameter
from liso_jax.refine._suggestion import Suggestion
from liso_jax.refine._table import Table, fill_none, tidy

Names: TypeAlias = str | Iterable[str]
_TRAITS = ("log", "linear", "integer", "real", "categorical")


def refine(
    trials: Any,
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    params: Names = (),
    ignore: Names = (),
    log: Names = (),
    linear: Names = (),
    integer: Names = (),
    real: Names = (),
    categorical: Names = (),
    alpha: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Suggestion:
    """Suggests a better configuration from a finished sweep, with no new evaluation.

    Choices are made by Laplace weight, and the numbers are averaged within them. Each reason to
    doubt the result is issued as a `UserWarning`, and kept in `Suggestion.warnings`.

    Args:
        trials: A path (CSV, TSV, JSON, xlsx or a host run's checkpoint), a pandas DataFrame, an
            Optuna study or a fitted scikit-learn search.
        minimize: The metric's column, if less is better. A study, a search or a checkpoint
            knows its own.
        maximize: The metric's column, if more is better.
        params: The parameter columns, in place of those that are found.
        ignore: Columns that are neither parameters nor the trials' status.
        log: Parameters to average on a log scale.
        linear: Parameters to average on a linear scale.
        integer: Parameters to round.
        real: Parameters not to round.
        categorical: Parameters to choose from the values that were tried.
        alpha: An inverse temperature, in units of 1 / metric. With one, the result is the plain
            Laplace average, with no correction.
        encoding: A text file's encoding, in place of the detected one.
        decimal: A file's decimal mark, "." or ",", in place of the detected one.
        sheet: The sheet to read, if a workbook has several tables.

    Raises:
        ValueError: If the table is ambiguous or too large, a column is missing, or no trial
            finished.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> from liso_jax.refine import refine
        >>> rng = np.random.default_rng(0)
        >>> sweep = pd.DataFrame({"lr": 10 ** rng.uniform(-5, -1, 99)})
        >>> sweep["depth"] = rng.integers(1, 9, 99)
        >>> sweep["loss"] = (np.log10(sweep.lr) + 3) ** 2 + (sweep.depth - 4.2) ** 2 / 4
        >>> x = refine(sweep, minimize="loss").x
        >>> round(x["lr"], 4), x["depth"]
        (0.001, 4)
    """
    if alpha is not None and not 0 <= alpha < math.inf:
        raise ValueError(f"alpha must be finite and not negative, got {alpha}.")
    table = _load(trials, encoding, decimal, sheet)
    columns = list(table.frame.columns)
    metric, maximizing = _goal(table, minimize, maximize)
    ignored, named = (_find_all(names, columns, "column") for names in (ignore, params))
    if metric in named:
        raise ValueError(f"{metric!r} cannot be both the metric and a parameter.")
    values, endings, status = _outcomes.read(table, metric, ignored + named)
    losses = np.where(endings == "finished", -values if maximizing else values, np.inf)
    unwanted = [name for name in columns if name not in (*named, metric, status)]
    table.leave_out(unwanted if named else ignored, "asked")
    chosen = named or [name for name in table.parameters if name not in (*ignored, metric)]
    chosen = chosen or _columns.parameters(table, metric, losses, {*ignored, status})
    if len(chosen) == 1 and not named and not _names.NESTED.match(chosen[0]):
        # Nothing can leave a lone parameter unused, so a blank is how None was saved.
        fill_none(table.frame, chosen[0], np.isfinite(losses))
    forced = dict(zip(_TRAITS, (log, linear, integer, real, categorical), strict=True))
    parameters = _read_parameters(table, chosen, forced)
    others = [name for name in columns if name not in (*chosen, *ignored, metric)]
    if "n_resources" not in columns:  # the rounds of successive halving are told apart already
        is_early = _outcomes.superseded(table, parameters, others)
        losses[is_early], endings[is_early] = np.inf, "unfinished"
    blank = np.all([p.codes == UNUSED for p in parameters], axis=0) & np.isfinite(losses)
    losses[blank], endings[blank] = np.inf, "failed"
    if not np.isfinite(losses).any():
        raise ValueError(f"No finished trial has a value for any of {_names.listing(chosen)}.")

    result = estimate(parameters, losses, endings == "failed", alpha)
    if sign := _diagnostics.adaptivity(table, parameters, losses):
        result.warnings.append(
            f"The trials seem to come from an adaptive sampler ({sign}). Its density is unknown, "
            "so the average leans to where it sampled most."
        )
    result.warnings.extend(table.warnings)
    for message in result.warnings:
        warnings.warn(message, stacklevel=2)
    best = int(losses.argmin())
    return Suggestion(
        x=result.x,
        best_x={p.name: p.at(best) for p in parameters if p.codes[best] != UNUSED},
        best_value=float(values[best]),
        metric=metric,
        maximize=maximizing,
        kinds={p.name: p.kind for p in parameters},
        spread=result.spread,
        ess=float(1 / (result.weights**2).sum()),
        weights=result.weights,
        corrected=result.corrected,
        counts={ending: int((endings == ending).sum()) for ending in _outcomes.ENDINGS},
        notes=tuple(table.notes),
        warnings=tuple(result.warnings),
        _parameters=parameters,
        _losses=losses,
    )


def _load(trials: Any, encoding: str | None, decimal: str | None, sheet: str | None) -> Table:
    if isinstance(trials, str | os.PathLike):
        path = Path(trials).expanduser()
        if _checkpoints.is_checkpoint(path):
            table = _checkpoints.read(path)
        else:
            table = _files.read(path, encoding, decimal, sheet)
    elif encoding or decimal or sheet:
        raise ValueError("encoding, decimal and sheet apply to files only.")
    else:
        table = _sources.from_object(trials)
    table.frame = tidy(table.frame)
    return table


def _goal(table: Table, minimize: str | None, maximize: str | None) -> tuple[str, bool]:
    columns = list(table.frame.columns)
    if minimize is not None and maximize is not None:
        raise ValueError("Give minimize or maximize, not both.")
    wanted = maximize if minimize is None else minimize
    if wanted is None and table.goal is not None:
        return _names.find(table.goal[0], columns, "column"), table.goal[1]
    if wanted is None:
        raise ValueError(f"Name the metric to minimize or maximize: {_names.listing(columns)}.")
    if not isinstance(wanted, str):
        raise TypeError(f"minimize and maximize take the metric's name, got {wanted!r}.")
    return _names.find(wanted, columns, "column"), minimize is None


def _find_all(wanted: Names, names: Sequence[str], role: str) -> list[str]:
    listed = [wanted] if isinstance(wanted, str) else wanted
    return list(dict.fromkeys(_names.find(str(name), names, role) for name in listed))


def _read_parameters(table: Table, columns: list[str], forced: dict[str, Names]) -> list[Parameter]:
    found = {trait: _find_all(names, columns, "parameter") for trait, names in forced.items()}
    short = [_names.without_prefix(column) for column in columns]
    names = short if len(set(short)) == len(short) else columns
    return [
        _parameters.read(table, column, name, {trait for trait in found if column in found[trait]})
        for name, column in zip(names, columns, strict=True)
    ]
