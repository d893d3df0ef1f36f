"""Steps to a target on BBOB at wide batches, beside the better of pycma and evosax's CMA_ES.

Instance 1, one run each. The figure is a geometric mean of our steps over the better peer's, and a
failure counts as the limit of 1,500.
"""

import argparse
import dataclasses
import itertools

import jax
import numpy as np

import liso_jax as liso
from benchmarks.peers.wide import PEERS, peer_steps
from benchmarks.problems.bbob import FUNCTIONS
from benchmarks.problems.wide import GAPS, MOST_STEPS
from liso_jax import experiments

TINY = ["--dims 2 --batches 16 --only 1"]


def liso_steps(problems, size, dtype="float64", seeds=1):
    """The steps to the dtype's gap, as (problem, seed). They are inf beyond MOST_STEPS."""
    with jax.enable_x64(dtype == "float64"):
        study = experiments.compare(
            {"ours": liso.CovarianceLiso(batch_size=size)},
            {name: without_constant(problem) for name, problem in problems.items()},
            key=jax.random.key(0),
            budget=MOST_STEPS * size,
            num_seeds=seeds,
            targets=[GAPS[dtype == "float64"]],
        )
    return np.ceil(study.hits[0, :, :, 0] / size)


def without_constant(problem):
    """float32 could not hold a small gap beside it."""
    fun = dataclasses.replace(problem.fun, minimum=0.0)
    return dataclasses.replace(problem, fun=fun, minimum=0.0)


def geometric_mean(ratios):
    return np.exp(np.log(ratios).mean())


def compare(dim, size, dtype, functions, only):
    """Prints the comparison, and returns the ratios. An unsolved problem counts as MOST_STEPS."""
    gap = GAPS[dtype == "float64"]
    theirs = {f: min(peer_steps(peer, f, dim, size)[gap] for peer in PEERS) for f in only}
    tried = [f for f in sorted(only) if functions == "all" or theirs[f] < np.inf]
    counts = liso_steps(experiments.bbob(dim, functions=tried), size, dtype)[:, 0]
    ours = dict(zip(tried, counts, strict=True))
    either = [f for f in tried if min(ours[f], theirs[f]) < np.inf]
    ratios = [min(ours[f], MOST_STEPS) / min(theirs[f], MOST_STEPS) for f in either]
    print(
        f"d = {dim}, batch {size}, {dtype}, to {gap:g}: {geometric_mean(ratios):.2f} of the steps"
    )
    print("  ours/theirs:", *(f"f{f}:{ours[f]:g}/{theirs[f]:g}" for f in either))
    for label, steps in (("a peer", ours), ("liso_jax", theirs)):
        print(f"  only {label} solves:", [f for f in either if steps[f] == np.inf], flush=True)
    return ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[10, 40])
    parser.add_argument("--batches", type=int, nargs="+", default=[256, 1024])
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    parser.add_argument(
        "--functions",
        choices=["all", "solved"],
        default="solved",
        help="by default only those that a peer solves, which is quicker and favours the peers",
    )
    parser.add_argument("--only", type=int, nargs="+", default=FUNCTIONS, help="some functions")
    options = parser.parse_args()
    cases = itertools.product(options.dims, options.batches)
    ratios = [
        r for case in cases for r in compare(*case, options.dtype, options.functions, options.only)
    ]
    print(f"In all: {geometric_mean(ratios):.2f} of the steps, on {len(ratios)} problems")
