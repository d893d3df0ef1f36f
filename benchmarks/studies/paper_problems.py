"""`AdaptiveLiso`'s automatic temperature against the paper's hand-tuned schedule.

The figures are median squared errors on the paper's 12 adaptive problems.

The automatic rule was developed on these functions.
"""

import argparse
import itertools

import jax
import numpy as np

import liso_jax as liso
from liso_jax.experiments import error_curves
from liso_jax.experiments._paper import BUDGET, DIMS, FUNCTIONS, RUNS, paper_method, paper_problem

TINY = ["--dims 2 --seeds 2 --budget 900"]
FAR = 1.0  # a squared error that only another basin gives


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=DIMS)
    parser.add_argument("--seeds", type=int, default=RUNS)
    parser.add_argument("--budget", type=int, default=BUDGET)
    options = parser.parse_args()
    size = {"key": jax.random.key(1), "budget": options.budget, "num_seeds": options.seeds}
    print("| function | d | automatic | schedule | ratio | runs that end far away |")
    for dim, function in itertools.product(options.dims, FUNCTIONS):
        problem = paper_problem(function, dim, adaptive=True)
        methods = liso.AdaptiveLiso(dim**-0.5), paper_method("adaptive_liso", function, dim)
        errors = np.array([error_curves(each, problem, **size).errors[:, -1] for each in methods])
        (ours, theirs), far = np.median(errors, 1), (errors > FAR).sum(1)
        cells = f"{ours:.1e} | {theirs:.1e} | {ours / theirs:.2f} | {far[0]}, {far[1]}"
        print(f"| {function} | {dim} | {cells} |", flush=True)
