"""Small fits from their usual starts, with no sigma given, against local methods and pycma.

A run solves a problem to a tolerance once it has closed all but that share of the way from the
start's value to the least that any run found (Moré and Wild, 2009). The area is the share solved,
averaged over the tolerances and over log-spaced budgets.

Twenty problems are from Moré, Garbow and Hillstrom (1981), and fourteen fit curves in SI units to
made-up data. Backtracking and the first run's scale were tuned on them.
"""

import argparse
import contextlib
import warnings

import cma
import jax
import numpy as np
from scipy import optimize

from benchmarks.problems.bbob import Finished
from benchmarks.problems.fits import CLASSIC, CURVES
from liso_jax import host

TINY = ["--seeds 1 --problems 1"]
BUDGET_PER_DIM = 500
TOLERANCES = np.array([1e-1, 1e-3, 1e-5, 1e-7])


def liso(fun, x0, seed):
    host.minimize(
        fun, x0, key=jax.random.key(seed), budget=BUDGET_PER_DIM * len(x0), progress=False
    )


def nelder_mead(fun, x0, seed):
    limits = {"maxfev": np.inf, "maxiter": np.inf, "xatol": 0, "fatol": 0}
    optimize.minimize(fun, x0, method="Nelder-Mead", options=limits)


def bfgs(fun, x0, seed):
    optimize.minimize(fun, x0, method="BFGS", options={"gtol": 0})


def pycma(fun, x0, seed):
    """With each coordinate scaled by its start, as pycma's documentation advises."""
    scales = np.where(x0 == 0, 1, np.abs(x0))
    options = {"seed": seed + 1, "verbose": -9, "tolfun": 0}
    cma.fmin2(lambda y: fun(y * scales), x0 / scales, 0.3, options, restarts=9)


SOLVERS = {"liso_jax": liso, "Nelder-Mead": nelder_mead, "BFGS": bfgs, "pycma": pycma}


def best_so_far(solver, residuals, start, seed):
    """The least value after each evaluation of the budget. The first entry is the start's."""
    x0, values = np.array(start, float), []
    budget = BUDGET_PER_DIM * len(x0)

    def fun(x):
        if len(values) > budget:
            raise Finished
        values.append(float(np.nan_to_num(np.sum(residuals(x) ** 2), nan=np.inf, posinf=np.inf)))
        return values[-1]

    with contextlib.suppress(Finished), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fun(x0)
        solver(fun, x0, seed)
    return np.minimum.accumulate(np.pad(values, (0, budget + 1 - len(values)), "edge"))


def solved(curves):
    """Whether each run had met each tolerance: (solver, seed, budget, tolerance)."""
    dim = (curves.shape[-1] - 1) // BUDGET_PER_DIM
    budgets = np.geomspace(5 * dim, BUDGET_PER_DIM * dim, 30).round().astype(int)
    gaps = curves - curves.min()
    return gaps[..., budgets, None] <= TOLERANCES * gaps[0, 0, 0]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--problems", type=int, help="only the first few of each set")
    options = parser.parse_args()
    seeds = range(options.seeds)
    classic, curves = (dict(list(each.items())[: options.problems]) for each in (CLASSIC, CURVES))
    results = {
        name: solved(
            np.array([[best_so_far(s, *problem, seed) for seed in seeds] for s in SOLVERS.values()])
        )
        for name, problem in (classic | curves).items()
    }
    for label, names in (("classic", classic), ("curves", curves), ("all", results)):
        table = np.stack([results[name] for name in names], 1)
        print(f"{label}: area, and problems of {len(names)} solved to 1e-7")
        for solver, rows in zip(SOLVERS, table, strict=True):
            print(f"  {solver:<12}{rows.mean():.3f}{rows[:, :, -1, -1].mean(1).sum():>6.1f}")
    areas = {name: rows.mean((1, 2, 3)) for name, rows in results.items()}
    ratios = {name: area[0] / area[1:].max() for name, area in areas.items()}
    print("below 0.8 of the best peer:", *(f"{n} {r:.2f};" for n, r in ratios.items() if r < 0.8))
