"""`liso paper`: the paper's figures."""

import argparse
import itertools
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from tqdm import tqdm

from liso_jax._cli import outputs
from liso_jax._extras import require
from liso_jax._problem.checks import whole_number
from liso_jax.experiments import Curves
from liso_jax.experiments._paper import (
    ADAPTIVE,
    BUDGET,
    DIMS,
    FUNCTIONS,
    RUNS,
    STATIC,
    paper_curves,
)

_METHODS = STATIC + ADAPTIVE
_Results = dict[int, dict[tuple[str, str], Curves]]
# Label and colour (Okabe and Ito's palette, which colour-blind readers can tell apart).
_STYLES = {
    "liso": ("LISO", "#0072B2"),
    "random_search": ("Random search", "#E69F00"),
    "adaptive_liso": ("Adaptive LISO", "#0072B2"),
    "adaptive_random_search": ("Adaptive random search", "#E69F00"),
    "isotropic_es": ("Isotropic ES", "#009E73"),
}


def register(subparsers: Any) -> None:
    summary = "reproduce the paper's figures"
    parser = subparsers.add_parser("paper", help=summary, description=summary)
    parser.add_argument("--dim", type=int, help="one dimension (default: 2, 4, 8 and 12)")
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder (default: out)")
    parser.add_argument("--runs", type=int, default=RUNS, help="seeds (default: %(default)s)")
    parser.add_argument("--budget", type=int, default=BUDGET, help="samples (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=0, help="random seed (default: 0)")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    dims = DIMS if options.dim is None else (whole_number("--dim", options.dim),)
    runs, budget = whole_number("--runs", options.runs, 2), whole_number("--budget", options.budget)
    require("matplotlib", "plot")
    out = outputs.make_folder(options.out)
    results = _compute(dims, budget, runs, options.seed)
    _print_table(results, budget, runs)  # first, in case the disk is full
    table = out / ("paper.csv" if options.dim is None else f"paper_d{options.dim}.csv")
    outputs.save_csv(table, _rows(results))
    figures = [out / f"paper_d{dim}.png" for dim in dims]
    for path, (dim, curves) in zip(figures, results.items(), strict=True):
        outputs.save_figure(_draw(dim, curves), path)
    print("\nWrote", *figures, table)


def _compute(dims: tuple[int, ...], budget: int, runs: int, seed: int) -> _Results:
    results: _Results = {dim: {} for dim in dims}
    jobs = list(itertools.product(dims, _METHODS))

    def compute(job: tuple[int, str]) -> None:
        dim, method = job
        for function in FUNCTIONS:
            results[dim][function, method] = paper_curves(method, function, dim, budget, runs, seed)

    # Threads let one program compile while another runs.
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        for _ in tqdm(pool.map(compute, jobs), total=len(jobs), unit="method"):
            pass
    return results


def _rows(results: _Results) -> Iterator[list[Any]]:
    yield ["function", "d", "method", "n", "mse", "lower", "upper", "median"]
    for function, dim, method in itertools.product(FUNCTIONS, results, _METHODS):
        curves = results[dim][function, method]
        columns = (curves.mean, curves.lower, curves.upper, curves.median)
        for count, *figures in zip(curves.num_evals, *columns, strict=True):
            yield [function, dim, method, count, *(f"{v:.5g}" for v in figures)]


def _print_table(results: _Results, budget: int, runs: int) -> None:
    print(f"Median squared error after {budget:,} evaluations, over {runs} runs\n")
    print(f"{'d':>3}  {'method':<24}" + "".join(f"{name:>11}" for name in FUNCTIONS))
    for dim, method in itertools.product(results, _METHODS):
        medians = (results[dim][function, method].median[-1] for function in FUNCTIONS)
        print(f"{dim:>3}  {method:<24}" + "".join(f"{median:>11.2e}" for median in medians))


def _draw(dim: int, curves: dict[tuple[str, str], Curves]) -> Any:
    """Static methods above and adaptive ones below, from curves by (function, method)."""
    figure = outputs.new_figure(12, 6.6)
    runs = len(next(iter(curves.values())).errors)
    figure.suptitle(f"d = {dim}: mean squared error over {runs} runs, with 95% intervals")
    grid = figure.subplots(2, len(FUNCTIONS), sharex=True)
    for row, kind, methods in zip(grid, ("static", "adaptive"), (STATIC, ADAPTIVE), strict=True):
        for axes, function in zip(row, FUNCTIONS, strict=True):
            _draw_panel(axes, dim, {method: curves[function, method] for method in methods})
            axes.set_title(f"{function.capitalize()}, {kind}")
        row[0].set_ylabel(r"$\|x_n - x^*\|^2$")
        row[0].legend(fontsize="small", frameon=False)
    for axes in grid[-1]:
        axes.set_xlabel("evaluations $n$")
    return figure


def _draw_panel(axes: Any, dim: int, lines: dict[str, Curves]) -> None:
    for method, curves in lines.items():
        label, colour = _STYLES[method]
        axes.loglog(curves.num_evals, curves.mean, color=colour, label=label)
        band = curves.lower, curves.upper
        axes.fill_between(curves.num_evals, *band, color=colour, alpha=0.2, lw=0)
    guides = ((-4 / (dim + 2), "--", "$n^{-4/(d+2)}$"), (-2 / dim, ":", "$n^{-2/d}$"))
    for curves, (slope, dashes, label) in zip(lines.values(), guides, strict=False):
        guide = curves.mean[-1] * (curves.num_evals / curves.num_evals[-1]) ** slope
        axes.loglog(curves.num_evals, guide, dashes, color="0.3", lw=1, label=label)
    axes.grid(alpha=0.2)
