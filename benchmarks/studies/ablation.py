"""What each rule of CovarianceLiso is worth: the score without it, on problems where it acts.

A rule is switched off by other values in its `Tuning`. Floats are traced, so those variants
share one compiled program. Any other value compiles again.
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

TINY = ["--suites sums --only sweeps --seeds 2"]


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
        "power maps": {"has_warps": False},
        "far points count less": {"far_noise": 0.0},
        "the covariance bends to the Hessian": {"bend": 0.0},
        "sigma follows the Newton step": {"size_rate": 0.0},
        "the mean follows a probe": {"follow": 0.0},
        "no probe without trust": {"probe_trust": -1.0},
        "steps taken back leave the path": {"take_back": 0.0},
        "the path yields to a trusted fit": {"path_yields": 0.0},
        "the fit's moves enter p_c": {"moves_in_shape": 0.0},
        "a faster rank-mu update": {"rank_mu_boost": 1.0},
        "backtracking": NO_BACKTRACKING,
        "ties widen": {"blind_growth": 0.0},
        "samples at right angles": {"is_orthogonal": False},
    }),
    "sums": Suite(bbob(5, 2, 3, 4), 10_000, 4, {
        "sweeps": NO_SWEEPS,
        "the first batch tests for a sum": {"interaction": 0.0},
        "a lopsided bracket steps to its long side": {"lopsided": 1e30},
        "a depth for hidden minima": {"depth": 0.0},
    }),
    "many minima": Suite(bbob(5, *range(15, 25)), 10_000, 3, {
        "restarts": {"has_restarts": False},
        "large runs": {"first_large_rate": 1.0, "small_share": 1e9},
        "small runs": {"small_share": 0.0, "head_start": 0.0},
        "sweeps": NO_SWEEPS,
        "a last polish": {"polish_per_dim": 0.0, "polish_batches": 0.0},
        "a stalled run narrows": {"cooling": 0.0},
        "a hopeless run ends": {"hopeless": 0.0},
        "a creeping run ends": {"tiny": 0.0},
    }),
    "box": Suite(lambda: ablation_problems.boxed(10), 50_000, 2, {
        "differential evolution": {"evolution_room": 1e9},
    }),
    "wide": Suite(bbob(10, *ONE_MINIMUM, 15, 17, 18), 300 * 256, 3, {
        "the surrogate": NO_SURROGATE,
        "the secant equation": {"secant_weight": 0.0},
        "damping by unseen curvature": {"doubt": 0.0},
    }, batch_size=256),
    "very wide": Suite(bbob(5, *range(1, 25)), 100 * 1024, 2, {
        "islands": {"most_islands": 1},
    }, batch_size=1024),
    "noise": Suite(bbob(5, *range(101, 131)), 15_000, 2, {
        "the batch's weights in the step": {"batch_share": 0.0},
        "growing noise narrows": {"noise_growth": 0.0},
        "outliers leave the fit": {"outlier": 1e30},
        "a young run learns its shape fast": {"young": 1e-9},
    }),
    "lasting noise": Suite(lambda: ablation_problems.lasting_noise(4), 30_000, 8, {
        "the answer is an average": {"leash": 0.0},
        "extrapolation to sigma = 0": {"extrapolation": 0.0},
        "travel widens": {"travel": 1e9},
        "challengers": {"rest_rate": 0.0},
    }),
    "constraints": Suite(constrained, 6000, 3, {
        "Newton steps onto the limits": {"restoration_radius": 1e-30},
        "they aim inside": {"margin": 0.0},
        "a stiff penalty falls": {"stiff": 1e30},
        "a cap on multipliers": {"balance": 1e30},
    }),
    "whole numbers": Suite(lambda: ablation_problems.mixed(10), 5000, 12, {
        "neighbours of frozen numbers": {"frozen": 0.0},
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
        print(f"  | {rule} | {loss.mean():.3f} ± {error:.3f} |", flush=True)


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
