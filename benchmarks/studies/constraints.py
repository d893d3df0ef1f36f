"""Constrained problems solved, and the evaluations needed, beside COBYLA and pycma.

Solved is a violation of at most 1e-5 and a value within 1e-4 (relative, for the classics) of the
least, at any point evaluated within 1000 d evaluations.

The classics are six engineering designs and four problems with equalities, from random starts. From
COCO's constrained suite come its six families without ripples, each with three sets of constraints.
pycma runs `fmin_con2`. Evaluations are compared where both succeed, as a geometric mean.
"""

import argparse
import contextlib
import warnings

import cma
import jax
import numpy as np
import scipy.optimize

import liso_jax as liso
from benchmarks.problems import constrained as constrained_problems
from benchmarks.problems.bbob import Finished
from liso_jax import host

TINY = ["--seeds 1 --problems 1 --dims"]


class Trial:
    """One optimizer on one problem."""

    def __init__(self, problem, seed):
        self.problem, self.seed, self.budget = problem, seed, 1000 * len(problem.lower)
        is_classic = problem.start is None
        drawn = np.random.default_rng(seed).uniform(problem.lower, problem.upper)
        self.start = drawn if is_classic else problem.start
        self._goal = problem.least + 1e-4 * (abs(problem.least) if is_classic else 1)
        self._count, self._solved_at = 0, np.inf
        self.has_below = len(problem.below(self.start)) > 0
        self.has_equal = len(problem.equal(self.start)) > 0

    def __call__(self, x):
        problem = self.problem
        if self._count >= self.budget or self._solved_at < np.inf:
            raise Finished
        self._count += 1
        value = problem.fun(x)
        if value <= self._goal:
            outside = np.maximum(problem.lower - x, x - problem.upper)
            if np.max([*problem.below(x), *np.abs(problem.equal(x)), *outside]) <= 1e-5:
                self._solved_at = self._count
        return value

    def evaluations(self, optimizer):
        with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
            optimizer(self)
        return self._solved_at


def liso_jax(trial):
    problem = trial.problem
    constraints = [liso.Constraint(problem.below)] * trial.has_below
    constraints += [liso.Constraint(problem.equal, 0, 0)] * trial.has_equal
    options = {"bounds": (problem.lower, problem.upper), "constraints": constraints}
    key = jax.random.key(trial.seed)
    host.minimize(trial, trial.start, key=key, budget=trial.budget, progress=False, **options)


def cobyla(trial):
    """In units of each range, since it has one radius for all coordinates."""
    problem, kind = trial.problem, scipy.optimize.NonlinearConstraint
    ranges = problem.upper - problem.lower
    constraints = [kind(lambda u: problem.below(u * ranges), -np.inf, 0)] * trial.has_below
    constraints += [kind(lambda u: problem.equal(u * ranges), 0, 0)] * trial.has_equal
    scipy.optimize.minimize(
        lambda u: trial(u * ranges),
        trial.start / ranges,
        method="COBYLA",
        bounds=scipy.optimize.Bounds(problem.lower / ranges, problem.upper / ranges),
        constraints=constraints,
        options={"maxiter": trial.budget, "rhobeg": 0.25, "tol": 1e-12},
    )


def pycma(trial):
    """An equality is two inequalities, as its manual advises."""
    problem = trial.problem

    def levels(x):
        equal = np.array(problem.equal(x))
        return [*problem.below(x), *(equal - 1e-6), *(-equal - 1e-6)]

    options = {
        "bounds": [problem.lower, problem.upper],
        "CMA_stds": (problem.upper - problem.lower) / 4,
        "tolstagnation": 0,
        "seed": trial.seed + 1,
        "verbose": -9,
    }
    cma.fmin_con2(trial, trial.start, 1.0, levels, options=options, restarts=9)


def report(title, problems, seeds, optimizers):
    counts = {
        optimizer.__name__: np.array(
            [[Trial(each, seed).evaluations(optimizer) for seed in seeds] for each in problems]
        )
        for optimizer in optimizers
    }
    print(f"{title}: median evaluations of", *counts)
    for row, problem in enumerate(problems):
        print(f"  {problem.name:16}", *(f"{np.median(each[row]):6.0f}" for each in counts.values()))
    ours = counts["liso_jax"]
    for name, theirs in counts.items():
        both = np.isfinite(ours + theirs)
        ratio = np.exp(np.log(ours[both] / theirs[both]).mean())
        solved = f"{np.isfinite(theirs).sum()} of {theirs.size}"
        print(f"  {name} solves {solved}; where both do, we need {ratio:.2f} times as many")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="for the classics")
    parser.add_argument("--dims", type=int, nargs="*", default=[5], help="for COCO")
    parser.add_argument("--problems", type=int, help="only the first few classics")
    parser.add_argument("--alone", action="store_true", help="run no peer")
    options = parser.parse_args()
    optimizers = [liso_jax] if options.alone else [liso_jax, cobyla, pycma]
    classics = constrained_problems.classics()[: options.problems]
    report("Classics", classics, range(options.seeds), optimizers)
    if options.dims:
        report("COCO", list(constrained_problems.coco(options.dims)), [0], optimizers)
