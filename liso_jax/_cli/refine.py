"""`liso refine`: a better configuration from a sweep that has already run."""

import argparse
import dataclasses
import json
import math
import sys
import warnings
from pathlib import Path
from typing import Any

from liso_jax._cli.outputs import save_figure
from liso_jax._extras import require

_NAME_LISTS = {
    "params": "the parameter columns, in place of those that are found",
    "ignore": "columns that are neither parameters nor the status",
    "log": "parameters to average on a log scale",
    "linear": "parameters to average on a linear scale",
    "integer": "parameters to round",
    "real": "parameters not to round",
    "categorical": "parameters to choose from the values that were tried",
}
_SINGLE_OPTIONS = ("minimize", "maximize", "alpha", "encoding", "decimal", "sheet")


def register(subparsers: Any) -> None:
    summary = "suggest a better configuration from a finished sweep"
    limits = "FILE may hold up to 5,000,000 rows and 1 GB."
    parser = subparsers.add_parser("refine", help=summary, description=summary, epilog=limits)
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="CSV, TSV, JSON, xlsx or a host run's checkpoint"
    )
    goal = parser.add_mutually_exclusive_group()
    goal.add_argument("--minimize", metavar="COLUMN", help="the metric, if less is better")
    goal.add_argument("--maximize", metavar="COLUMN", help="the metric, if more is better")
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw to a png, pdf or svg file")
    parser.add_argument("--alpha", type=float, help="the plain average at this inverse temperature")
    guesses = parser.add_argument_group("overriding the guesses")
    for name, text in _NAME_LISTS.items():
        guesses.add_argument(
            f"--{name}", nargs="+", action="extend", default=[], metavar="NAME", help=text
        )
    guesses.add_argument("--encoding", help="the file's encoding, such as cp1251")
    guesses.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    guesses.add_argument("--sheet", help="the sheet of a workbook")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    from liso_jax.refine import refine  # here, as the other commands work without pandas

    if options.plot is not None:
        _check_plot(options.plot, options.file)
    arguments = {name: getattr(options, name) for name in _SINGLE_OPTIONS}
    for name in _NAME_LISTS:
        arguments[name] = [
            part for item in getattr(options, name) for part in item.split(",") if part
        ]
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the report has them
        suggestion = refine(options.file, **arguments)
    if options.json:
        names = [field.name for field in dataclasses.fields(suggestion)]
        fields = {n: getattr(suggestion, n) for n in names if n != "weights" and n[0] != "_"}
        print(json.dumps(_strict(fields), indent=2, default=str))
        for warning in suggestion.warnings:
            print(f"liso: warning: {warning}", file=sys.stderr)
    else:
        print(suggestion)
    if options.plot is not None:
        save_figure(suggestion.plot(), options.plot)


def _check_plot(plot: Path, source: Path) -> None:
    if plot.exists() and source.exists() and plot.samefile(source):
        raise ValueError(f"--plot {plot} would overwrite the trials. Choose another file.")
    formats = require(
        "matplotlib.backend_bases", "refine"
    ).FigureCanvasBase.get_supported_filetypes()
    if plot.suffix[1:].lower() not in formats:
        raise ValueError(f"--plot {plot} must end in the name of a format, such as .png or .pdf.")
    if not plot.parent.is_dir():
        raise ValueError(f"--plot {plot}: there is no folder {plot.parent}.")


def _strict(value: Any) -> Any:
    """`value` with text for infinities, which JSON cannot hold."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
