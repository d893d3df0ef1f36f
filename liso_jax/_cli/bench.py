"""`liso bench`: the library's methods, and evosax's CMA-ES, on COCO's functions."""

import argparse
import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

import liso_jax as liso
from liso_jax import experiments, interop
from liso_jax._cli import outputs
from liso_jax._extras import require
from liso_jax._problem.checks import whole_number

_BUDGET_PER_DIM = 1000
_DPI = 200
_PEER = "CMA-ES"
_TIE = "Without noise a run is scored at its best point, so Liso ties with RandomSearch."
_METHODS: dict[str, Callable[[], liso.Method]] = {
    "CovarianceLiso": liso.CovarianceLiso,
    _PEER: lambda: interop.from_evosax(require("evosax.algorithms", "evosax").CMA_ES),
    "AdaptiveLiso": liso.AdaptiveLiso,
    "AdaptiveRandomSearch": liso.AdaptiveRandomSearch,
    "IsotropicES": liso.IsotropicES,
    "Liso": liso.Liso,
    "RandomSearch": liso.RandomSearch,
}


def register(subparsers: Any) -> None:
    summary = "compare the methods on COCO's BBOB functions"
    parser = subparsers.add_parser("bench", help=summary, description=summary)
    add, numbers = parser.add_argument, {"type": int, "nargs": "+", "metavar": "N"}
    add("--dim", type=int, default=5, help="dimension (default: 5)")
    add("--budget", type=int, help=f"evaluations in a run (default: {_BUDGET_PER_DIM} x dim)")
    add("--runs", type=int, default=8, help="seeds for each problem (default: 8)")
    add("--functions", default=range(1, 25), help="1 to 24 (the default), 101 to 130", **numbers)
    add("--instances", default=[1], help="COCO's instances (default: 1)", **numbers)
    add("--noise", choices=["gaussian", "uniform", "cauchy"], help="add COCO's severe noise")
    names = f"of {', '.join(_METHODS)} (default: all, and {_PEER} if evosax is installed)"
    add("--methods", nargs="+", choices=list(_METHODS), metavar="NAME", help=names)
    add("--out", type=Path, default=Path("out"), help="folder (default: out)")
    add("--checkpoint", type=Path, help="a file to save runs in, and to go on from")
    add("--seed", type=int, default=0, help="random seed (default: 0)")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    dim, runs = whole_number("--dim", options.dim, 2), whole_number("--runs", options.runs)
    budget = _BUDGET_PER_DIM * dim if options.budget is None else options.budget
    budget, pyplot = whole_number("--budget", budget), require("matplotlib.pyplot", "plot")
    has_peer = importlib.util.find_spec("evosax") is not None
    names = options.methods or [name for name in _METHODS if has_peer or name != _PEER]
    problems = experiments.bbob(
        dim, options.instances, functions=options.functions, noise=options.noise
    )
    with jax.enable_x64(True):
        methods = {name: _METHODS[name]() for name in names}
        out = outputs.make_folder(options.out)
        partial = out / f"bench_d{dim}_interrupted.npz"
        with outputs.keeping_on_interrupt(partial, experiments.Study.save):
            study = experiments.compare(
                methods,
                problems,
                key=jax.random.key(options.seed % 2**32),
                budget=budget,
                num_seeds=runs,
                progress=True,
                checkpoint=options.checkpoint,
            )
    endings = ".npz", ".md", "_ecdf.png", "_convergence.png"
    saved, table, *figures = paths = [out / f"bench_d{dim}{ending}" for ending in endings]
    title = f"{len(problems)} BBOB problems at d = {dim}, {runs} runs of {budget:,} evaluations"
    note = f"\n{_TIE}\n" if {"Liso", "RandomSearch"} <= set(names) else ""
    text = f"{title}\n\n{study.table()}\n{note}"
    print(text)  # first, in case the disk is full
    study.save(saved)
    outputs.save(table, text.encode())
    pyplot.switch_backend("agg")
    for path, kind in zip(figures, ("ecdf", "convergence"), strict=True):
        figure = study.plot(kind)
        with pyplot.rc_context({"savefig.dpi": _DPI}):
            outputs.save_figure(figure, path)
        pyplot.close(figure)
    if not has_peer:
        print(f"Install evosax to compare with its {_PEER} too.")
    print("Wrote", *paths)
