"""`liso paper`: the paper's figures."""

import argparse
import csv
import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from tqdm import tqdm

from liso_jax._cli import paper_figure
from liso_jax._cli.figures import save_figure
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
    options.out.mkdir(parents=True, exist_ok=True)
    results = _compute(dims, budget, runs, options.seed)
    table = options.out / ("paper.csv" if options.dim is None else f"paper_d{options.dim}.csv")
    _write_csv(table, results)
    figures = [options.out / f"paper_d{dim}.png" for dim in dims]
    for path, (dim, curves) in zip(figures, results.items(), strict=True):
        save_figure(paper_figure.draw(dim, curves), path)
    _print_table(results, budget, runs)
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


def _write_csv(path: Path, results: _Results) -> None:
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["function", "d", "method", "n", "mse", "lower", "upper", "median"])
        for function, dim, method in itertools.product(FUNCTIONS, results, _METHODS):
            curves = results[dim][function, method]
            columns = (curves.mean, curves.lower, curves.upper, curves.median)
            for count, *figures in zip(curves.num_evals, *columns, strict=True):
                writer.writerow([function, dim, method, count, *(f"{v:.5g}" for v in figures)])


def _print_table(results: _Results, budget: int, runs: int) -> None:
    print(f"Median squared error after {budget:,} evaluations, over {runs} runs\n")
    print(f"{'d':>3}  {'method':<24}" + "".join(f"{name:>11}" for name in FUNCTIONS))
    for dim, method in itertools.product(results, _METHODS):
        medians = (results[dim][function, method].median[-1] for function in FUNCTIONS)
        print(f"{dim:>3}  {method:<24}" + "".join(f"{median:>11.2e}" for median in medians))
