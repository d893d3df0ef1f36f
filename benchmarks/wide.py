"""Steps to a target on BBOB at wide batches, beside the better of pycma and evosax's CMA_ES."""

import argparse
import itertools

import jax
import numpy as np
from bbob_suite import FUNCTIONS, SIGMA
from wide_peers import PEERS, peer_steps
from wide_suite import GAPS, MOST_STEPS, WideProblem

import liso_jax as liso


def liso_steps(problem, size, dtype="float64"):
    method, key = liso.CovarianceLiso(SIGMA, size), jax.random.key(problem.seed)
    with jax.enable_x64(dtype == "float64"):
        state = method.init(problem.start.astype(dtype), budget=MOST_STEPS * size)
        for step in itertools.count():
            batch, state = method.ask(jax.random.fold_in(key, step), state)
            state, _ = method.tell(state, batch, problem(batch.x, dtype))
            if problem.is_over:
                return problem.steps_to(problem.gap)


def geometric_mean(ratios):
    return np.exp(np.log(ratios).mean())


def compare(dim, size, dtype, functions):
    """Prints the comparison, and returns the ratios. An unsolved problem counts as MOST_STEPS."""
    gap = GAPS[dtype == "float64"]
    theirs = {f: min(peer_steps(peer, f, dim, size)[gap] for peer in PEERS) for f in FUNCTIONS}
    tried = [f for f in FUNCTIONS if functions == "all" or theirs[f] < np.inf]
    ours = {f: liso_steps(WideProblem(f, dim, gap=gap), size, dtype) for f in tried}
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
    parser.add_argument("--dims", type=int, nargs="+", default=[10, 40, 80])
    parser.add_argument("--batches", type=int, nargs="+", default=[256, 1024])
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    parser.add_argument(
        "--functions",
        choices=["all", "solved"],
        default="solved",
        help="by default only those that a peer solves, which is quicker and favours the peers",
    )
    options = parser.parse_args()
    cases = itertools.product(options.dims, options.batches)
    ratios = [r for case in cases for r in compare(*case, options.dtype, options.functions)]
    print(f"In all: {geometric_mean(ratios):.2f} of the steps, on {len(ratios)} problems")


if __name__ == "__main__":
    main()
