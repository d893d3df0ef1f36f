"""What each rule of CovarianceLiso is worth: the score without it, on problems where it acts.

A rule is switched off by giving its constants other values. Floats are traced, so those variants
share one compiled program. Any other value compiles again.
"""

import argparse
import contextlib
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import liso_jax as liso
from benchmarks.problems import ablation as ablation_problems
from liso_jax import experiments
from liso_jax._jax.structs import struct
from liso_jax._methods.covariance.surrogate.steering import Surrogate
from liso_jax._run import compiling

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


NO_SURROGATE = {"choose._surrogate": lambda task, size: Surrogate(None)}
NO_BACKTRACKING = {"exact._RETREAT": 0.0, "exact._NARROWING": 0.0}
NO_SWEEPS = {"bipop._SWEEP_TRIAL": -1e9, "sweeps._INTERACTION": 0.0}
ONE_MINIMUM = 1, 2, *range(5, 15)
SUITES = {
    "one minimum": Suite(bbob(10, *range(6, 15)), 20_000, 4, {
        "the surrogate": NO_SURROGATE,
        "power maps": {"warps._POWERS": (1,), "warps._OFFSETS": (1,)},
        "far points count less": {"kernel_fit._FAR_NOISE": 0.0},
        "the covariance bends to the Hessian": {"steering._BEND": 0.0},
        "sigma follows the Newton step": {"steering._SIZE_RATE": 0.0},
        "the mean follows a probe": {"exact._FOLLOW": 0.0},
        "no probe without trust": {"exact._PROBE_TRUST": -1.0},
        "steps taken back leave the path": {"cma._TAKE_BACK": 0.0},
        "the path yields to a trusted fit": {"cma._PATH_YIELDS": 0.0},
        "the fit's moves enter p_c": {"cma._MOVES_IN_SHAPE": 0.0},
        "a faster rank-mu update": {"cma._RANK_MU_BOOST": 1.0},
        "backtracking": NO_BACKTRACKING,
        "ties widen": {"cma._BLIND_GROWTH": 0.0},
        "samples at right angles": {"sampling._MOST_ORTHOGONAL": 0},
    }),
    "sums": Suite(bbob(5, 2, 3, 4), 10_000, 4, {
        "sweeps": NO_SWEEPS,
        "the first batch tests for a sum": {"sweeps._INTERACTION": 0.0},
        "a lopsided bracket steps to its long side": {"sweeps._LOPSIDED": 1e30},
        "a depth for hidden minima": {"sweeps._DEPTH": 0.0},
    }),
    "many minima": Suite(bbob(5, *range(15, 25)), 10_000, 3, {
        "restarts": {"bipop.Bipop._is_over": lambda *_: False},
        "large runs": {"bipop._FIRST_LARGE_RATE": 1.0, "bipop._SMALL_SHARE": 1e9},
        "small runs": {"bipop._SMALL_SHARE": 0.0, "bipop._HEAD_START": 0.0},
        "sweeps": NO_SWEEPS,
        "a last polish": {"bipop._POLISH_PER_DIM": 0.0, "bipop._POLISH_BATCHES": 0.0},
        "a stalled run narrows": {"bipop._COOLING": 0.0},
        "a hopeless run ends": {"progress._HOPELESS": 0.0},
        "a creeping run ends": {"progress._TINY": 0.0},
    }),
    "wide": Suite(bbob(10, *ONE_MINIMUM, 15, 17, 18), 300 * 256, 3, {
        "the surrogate": NO_SURROGATE,
        "the secant equation": {"pair_fit._SECANT_WEIGHT": 0.0},
        "damping by unseen curvature": {"pair_fit._DOUBT": 0.0},
    }, batch_size=256),
    "very wide": Suite(bbob(5, *range(1, 25)), 100 * 1024, 2, {
        "islands": {"choose._MOST_ISLANDS": 1},
    }, batch_size=1024),
    "noise": Suite(bbob(5, *range(101, 131)), 15_000, 2, {
        "the batch's weights in the step": {"pairs._BATCH_SHARE": 0.0},
        "growing noise narrows": {"pairs._NOISE_GROWTH": 0.0},
        "outliers leave the fit": {"noisy._OUTLIER": 1e30},
        "a young run learns its shape fast": {"noisy._YOUNG": 1e-9},
    }),
    "lasting noise": Suite(lambda: ablation_problems.lasting_noise(4), 30_000, 8, {
        "the answer is an average": {"noisy._LEASH": 0.0},
        "extrapolation to sigma = 0": {"pairs._EXTRAPOLATION": 0.0},
        "travel widens": {"noisy._TRAVEL": 1e9},
        "challengers": {"challenges._REST_RATE": 0.0},
    }),
    "constraints": Suite(constrained, 6000, 3, {
        "Newton steps onto the limits": {"restoration._TRUST_RADIUS": 1e-30},
        "they aim inside": {"constraints._MARGIN": 0.0},
        "a stiff penalty falls": {"lagrangian._STIFF": 1e30},
        "a cap on multipliers": {"lagrangian._BALANCE": 1e30},
    }),
    "whole numbers": Suite(lambda: ablation_problems.mixed(10), 5000, 12, {
        "neighbours of frozen numbers": {"whole_numbers._FROZEN": 0.0},
    }),
}  # fmt: skip


def full_name(name):
    module, rest = name.split(".", 1)
    rooms = "liso_jax._math", "liso_jax._methods.covariance"
    (found,) = (m for m in sys.modules if m.startswith(rooms) and m.endswith(f".{module}"))
    return f"{found}.{rest}"


@contextlib.contextmanager
def patched(values):
    with contextlib.ExitStack() as stack:
        for name, value in values.items():
            stack.enter_context(mock.patch(full_name(name), value))
        yield


@struct
class Variant(liso.CovarianceLiso):
    constants: dict | None = None

    def _start(self, *arguments):
        with patched(self.constants):
            return super()._start(*arguments)

    def _draw(self, *arguments):
        with patched(self.constants):
            return super()._draw(*arguments)

    def _update(self, *arguments):
        with patched(self.constants):
            return super()._update(*arguments)


def is_traced(changes):
    return all(isinstance(value, float) for value in changes.values())


def default(name):
    module, constant = full_name(name).rsplit(".", 1)
    return float(getattr(sys.modules[module], constant))


def forget_programs():
    jax.clear_caches()
    compiling._programs_for.cache_clear()


def ablate(suite, rules, seeds):
    problems, options = suite.problems(), {"budget": suite.budget, "num_seeds": seeds}
    defaults = {name: default(name) for each in filter(is_traced, rules.values()) for name in each}

    def scores(constants):
        method = Variant(batch_size=suite.batch_size, constants=defaults | constants)
        return experiments.compare({"": method}, problems, key=jax.random.key(0), **options).scores[
            0
        ]

    whole = scores({})
    print(f"  with every rule: {whole.mean():.3f}", flush=True)
    for rule, changes in sorted(rules.items(), key=lambda item: not is_traced(item[1])):
        if is_traced(changes):
            loss = whole - scores(changes)
        else:
            forget_programs()
            with patched(changes):
                loss = whole - scores({})
        # The problems are fixed, so only the seeds add error.
        error = np.sqrt(loss.var(1, ddof=1).mean() / loss.size)
        print(f"  | {rule} | {loss.mean():.3f} ± {error:.3f} |", flush=True)
    forget_programs()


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
