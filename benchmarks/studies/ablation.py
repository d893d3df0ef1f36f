"""What each rule of CovarianceLiso is worth: the score without it, on problems where it acts.

A rule is switched off by other values in its `Tuning`. Floats are traced, so those variants
share one compiled program. Any other value compiles again.

Runs are paired by seed, and BBOB's instances are 6 and 7. Some rules are for a fault that a score
hardly sees: a far minimum in float32 (the surrogate's moves in the covariance path), a skewed
function at a very wide batch (the slower step-size rule), a plateau (widening on ties), a badly
scaled start (backtracking), a budget that ends early (the last polish), and a whole number that
freezes. CMA-ES's own rules are left out, as are guards against rounding and failed points.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import liso_jax as liso
from benchmarks.problems import ablation as ablation_problems
from liso_jax import experiments
from liso_jax._jax.structs import replace, struct
from liso_jax._methods.covariance.tuning import Tuning

TINY = ["--suites sums --only 'line searches' --seeds 2"]


class Suite(NamedTuple):
    problems: Callable
    budget: int
    seeds: int
    rules: dict
    batch_size: int | None = None


def bbob(dim, *functions):
    return lambda: experiments.bbob(dim, (6, 7), functions=functions)


def constrained():
    kinds = {"plain": {}, "thin": {"angle": 0.01}, "scaled": {"decades": 4}}
    made = {kind: ablation_problems.constrained(6, 12, **how) for kind, how in kinds.items()}
    return {f"{kind} {name}": each for kind in made for name, each in made[kind].items()}


NO_SURROGATE = {"has_surrogate": False}
NO_BACKTRACKING = {"retreat": 0.0, "narrowing": 0.0}
NO_SWEEPS = {"sweep_trial": -1e9, "interaction": 0.0}
ONE_MINIMUM = 1, 2, *range(5, 15)
SUITES = {
    "one minimum": Suite(bbob(10, *range(6, 15)), 20_000, 4, {
        "the surrogate": NO_SURROGATE,
        "power maps of the values before a fit": {"has_warps": False},
        "less weight for far points in a fit": {"far_noise": 0.0},
        "turning the covariance toward the fitted Hessian": {"bend": 0.0},
        "scaling sigma to the length of the Newton step": {"size_rate": 0.0},
        "moving to the surrogate's minimum if it is the best point": {"follow": 0.0},
        "not evaluating the minimum of a poor fit": {"probe_trust": -1.0},
        "not counting steps that the surrogate undoes as progress": {"take_back": 0.0},
        "a slower step-size rule while the fit is good": {"path_yields": 0.0},
        "the surrogate's moves in the covariance path": {"moves_in_shape": 0.0},
        "learning the covariance faster than CMA-ES": {"rank_mu_boost": 1.0},
        "backtracking after a batch that gains nothing": NO_BACKTRACKING,
        "widening when values tie": {"blind_growth": 0.0},
        "samples at right angles": {"is_orthogonal": False},
    }),
    "sums": Suite(bbob(5, 2, 3, 4), 10_000, 4, {
        "line searches": NO_SWEEPS,
        "testing the first batch for a sum over coordinates": {"interaction": 0.0},
        "stepping into the long side of a lopsided bracket": {"lopsided": 1e30},
        "looking for hidden minima far from a line's best point": {"depth": 0.0},
    }),
    "many minima": Suite(bbob(5, *range(15, 25)), 10_000, 3, {
        "restarts": {"has_restarts": False},
        "restarts that act as a larger population": {"first_large_rate": 1.0, "small_share": 1e9},
        "narrow restarts from random points": {"small_share": 0.0, "head_start": 0.0},
        "line searches": NO_SWEEPS,
        "a last polish of the best point": {"polish_per_dim": 0.0, "polish_batches": 0.0},
        "narrowing a run that has stalled": {"cooling": 0.0},
        "ending a run that trails far behind": {"hopeless": 0.0},
        "ending a narrow run that barely gains": {"tiny": 0.0},
    }),
    "box": Suite(lambda: ablation_problems.boxed(10), 50_000, 2, {
        "differential evolution": {"evolution_room": 1e9},
    }),
    "wide": Suite(bbob(10, *ONE_MINIMUM, 15, 17, 18), 300 * 256, 3, {
        "the surrogate": NO_SURROGATE,
        "curvature from the change of slope between batches": {"secant_weight": 0.0},
        "damping the step where curvature is not yet measured": {"doubt": 0.0},
    }, batch_size=256),
    "very wide": Suite(bbob(5, *range(1, 25)), 100 * 1024, 2, {
        "splitting the batch among several runs": {"most_islands": 1},
    }, batch_size=1024),
    "noise": Suite(bbob(5, *range(101, 131)), 15_000, 2, {
        "mixing rank weights into the step of the mirrored pairs": {"batch_share": 0.0},
        "narrowing where noise grows with sigma": {"noise_growth": 0.0},
        "leaving outliers out of the fit": {"outlier": 1e30},
        "learning the covariance faster while the mean travels": {"young": 1e-9},
    }),
    "lasting noise": Suite(lambda: ablation_problems.lasting_noise(4), 30_000, 8, {
        "averaging the means for the answer": {"leash": 0.0},
        "cancelling the shift of a skewed minimum": {"extrapolation": 0.0},
        "widening while successive steps agree": {"travel": 1e9},
        "trying other places once a run is at rest": {"rest_rate": 0.0},
    }),
    "constraints": Suite(constrained, 6000, 3, {
        "Newton steps onto the limits": {"restoration_radius": 1e-30},
        "aiming those steps a little inside an inequality": {"margin": 0.0},
        "lowering a penalty that outweighs the objective": {"stiff": 1e30},
        "a cap on the Lagrange multipliers": {"balance": 1e30},
    }),
    "whole numbers": Suite(lambda: ablation_problems.mixed(10), 5000, 12, {
        "trying the neighbours of a number that no longer varies": {"frozen": 0.0},
    }),
}  # fmt: skip


@struct
class Variant(liso.CovarianceLiso):
    _tuning: Tuning = liso.CovarianceLiso._tuning


def ablate(suite, rules, seeds):
    problems = suite.problems()
    options = {"key": jax.random.key(0), "budget": suite.budget, "num_seeds": seeds}

    def scores(changes):
        method = Variant(batch_size=suite.batch_size, _tuning=replace(Tuning(), **changes))
        return experiments.compare({"": method}, problems, **options).scores[0]

    whole = scores({})
    print(f"  with every rule: {whole.mean():.3f}", flush=True)
    for rule, changes in rules.items():
        loss = whole - scores(changes)
        # The problems are fixed, so only the seeds add error.
        error = np.sqrt(loss.var(1, ddof=1).mean() / loss.size)
        print(f"  | without {rule} | {loss.mean():.3f} ± {error:.3f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="+", default=list(SUITES), choices=list(SUITES))
    parser.add_argument("--only", nargs="+", help="some rules, by name")
    parser.add_argument("--seeds", type=int, help="for each problem; at least 2")
    options = parser.parse_args()
    warnings.filterwarnings("error", ".* failed on ")  # or a broken variant would just score 0
    jax.config.update("jax_enable_x64", True)
    for name in options.suites:
        suite = SUITES[name]
        if rules := {k: v for k, v in suite.rules.items() if k in (options.only or suite.rules)}:
            print(name)
            ablate(suite, rules, options.seeds or suite.seeds)
