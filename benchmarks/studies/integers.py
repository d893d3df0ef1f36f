"""Evaluations to a target on COCO's mixed-integer suite, as a ratio to CMAwM's and to pycma's.

The figure is a geometric mean over each of nine targets from 10 to 1e-7 that either side reaches. A
miss counts as twice the budget. Both peers restart with a doubled population. The last two groups
vary several times over from run to run.
"""

import argparse
import contextlib
import itertools
import warnings

import cma
import cmaes
import jax
import numpy as np

import liso_jax as liso
from benchmarks.peers.store import Store
from benchmarks.problems import coco
from benchmarks.problems.bbob import FUNCTIONS, GROUPS, Finished
from liso_jax import host

TARGETS = np.logspace(1, -7, 9)
STORE = Store(
    "integer_peer_evaluations.csv",
    ("peer", "function", "dim", "instance", "budget"),
    tuple(f"to {target:g}" for target in TARGETS),
)
TINY = ["--dims 5 --instances 1 --functions 1 --budget 40"]


class Problem:
    """Records when each target was first reached."""

    def __init__(self, function, dim, instance, budget):
        self._coco, self._optimum = coco.load("bbob-mixint", function, dim, instance)
        self.lower, self.upper = self._coco.lower_bounds, self._coco.upper_bounds
        self.is_whole = np.arange(dim) < self._coco.number_of_integer_variables
        self.budget, self.seed = budget, 100 * function + instance
        self.rng = np.random.default_rng(self.seed)
        self._count, self._reached = 0, np.full(len(TARGETS), np.inf)

    def start(self):
        return self.rng.uniform(self.lower, self.upper)

    def __call__(self, x):
        if self._count >= self.budget or self._reached[-1] < np.inf:
            raise Finished
        value = self._coco(np.where(self.is_whole, np.round(x), x))
        self._count += 1
        self._reached[(value - self._optimum <= TARGETS) & (self._reached == np.inf)] = self._count
        return value

    def evaluations(self, optimizer):
        with contextlib.suppress(Finished):
            optimizer(self)
        return self._reached.tolist()


def liso_jax(problem):
    host.minimize(
        problem,
        problem.start(),
        key=jax.random.key(problem.seed),
        budget=problem.budget,
        method=liso.CovarianceLiso(),
        bounds=(problem.lower, problem.upper),
        integrality=problem.is_whole,
        progress=False,
    )


def cma_with_margin(problem):
    """With doubling restarts, from a quarter of each range."""
    size, widths = 4 + int(3 * np.log(len(problem.lower))), (problem.upper - problem.lower) / 4
    while True:
        optimizer = cmaes.CMAwM(
            problem.start(),
            1.0,
            np.column_stack([problem.lower, problem.upper]),
            problem.is_whole.astype(float),
            seed=int(problem.rng.integers(2**31)),
            population_size=size,
            cov=np.diag(widths**2),
        )
        while not optimizer.should_stop():
            asked = [optimizer.ask() for _ in range(size)]
            optimizer.tell([(raw, problem(x)) for x, raw in asked])
        size *= 2


def pycma(problem):
    options = {
        "bounds": [problem.lower, problem.upper],
        "integer_variables": np.flatnonzero(problem.is_whole).tolist(),
        "CMA_stds": (problem.upper - problem.lower) / 4,
        "seed": problem.seed,
        "verbose": -9,
    }
    with warnings.catch_warnings(action="ignore"):
        cma.fmin2(problem, problem.start, 1.0, options, restarts=9)


def peer_evaluations(peer, case):
    return STORE.get((peer.__name__, *case), lambda: Problem(*case).evaluations(peer))


def compare(name, ours, theirs, cases):
    """Over the targets that either reaches. A miss counts as twice the budget."""
    ours, theirs, functions = np.array(ours), np.array(theirs), np.array(cases)[:, 0]
    miss = 2 * cases[0][-1]
    logs = np.log(np.minimum(ours, miss) / np.minimum(theirs, miss))
    counts = np.minimum(ours, theirs) < np.inf

    def ratio(group):
        chosen = logs[counts & np.isin(functions, group)[:, None]]
        return np.exp(chosen.mean()) if chosen.size else np.nan

    solved = (int(np.isfinite(each[:, -1]).sum()) for each in (ours, theirs))
    print(f"  {ratio(FUNCTIONS):.2f} of {name}'s evaluations; solved", "{} to {}".format(*solved))
    print("    ", ", ".join(f"{title} {ratio(group):.2f}" for title, group in GROUPS.items()))
    print("     above 1:", *(f"f{f} {ratio([f]):.2f}" for f in FUNCTIONS if ratio([f]) > 1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[5, 10])
    parser.add_argument("--instances", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--functions", type=int, nargs="+", default=FUNCTIONS)
    parser.add_argument("--budget", type=int, default=1000, help="evaluations a coordinate")
    options = parser.parse_args()
    for dim in options.dims:
        axes = options.functions, [dim], options.instances, [options.budget * dim]
        cases = list(itertools.product(*axes))
        ours = [Problem(*case).evaluations(liso_jax) for case in cases]
        print(f"d = {dim}, {len(cases)} problems", flush=True)
        for peer in cma_with_margin, pycma:
            compare(peer.__name__, ours, [peer_evaluations(peer, case) for case in cases], cases)
