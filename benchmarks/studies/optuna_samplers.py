"""`LisoSampler` beside Optuna's GP, TPE and CMA-ES samplers, each at its defaults.

GPSampler needs `torch`, and `greenlet` for speed, but only for `time` or a case that is not stored.
Up to 100 trials ours is a Gaussian process too, so only `long` measures `CovarianceLiso`.

A BBOB function is won by the mean log gap over its instances, and any other problem seed by seed.
In `tuning` a seed also splits the data. CMA-ES ignores constraints.
"""

import argparse
import math
import time
import warnings

import numpy as np
import optuna
from sklearn.exceptions import ConvergenceWarning

from benchmarks.peers.store import Store
from benchmarks.problems.optuna import CONSTRAINED, TUNING, bbob
from benchmarks.timing import describe_machine
from liso_jax import CovarianceLiso
from liso_jax.interop import LisoSampler

TINY = ["bbob constraints tuning --peers TPE CMA-ES --only f1 spring SVR --seeds 1 --trials 12"]
PEERS = {
    "GP": optuna.samplers.GPSampler,
    "TPE": optuna.samplers.TPESampler,
    "CMA-ES": optuna.samplers.CmaEsSampler,
}
ALONE = "the method alone"
OURS = {"LisoSampler": LisoSampler, ALONE: lambda seed: LisoSampler(CovarianceLiso(), seed=seed)}
STORE = Store("optuna_peer_values.csv", ("peer", "problem", "trials", "seed"), ("best",))
SOLVED = 1e-8  # COCO's last target: smaller gaps tie


def run(problem, sampler, seed, trials):
    """The best feasible value."""
    study = optuna.create_study(sampler=(OURS | PEERS)[sampler](seed=seed))
    study.optimize(problem(seed), n_trials=trials)
    complete = study.get_trials(deepcopy=False, states=[optuna.trial.TrialState.COMPLETE])
    feasible = [t.value for t in complete if all(size <= 0 for size in t.constraints.values())]
    return min(feasible, default=math.inf)


def compare(name, problem, samplers, seeds, trials):
    """The best values, with a row a sampler and a column a seed."""

    def best(sampler, seed):
        if sampler in OURS:
            return run(problem, sampler, seed, trials)
        case = sampler, name, trials, seed
        return STORE.get(case, lambda: [run(problem, sampler, seed, trials)])[0]

    return np.array([[best(each, seed) for seed in range(seeds)] for each in samplers])


def tally(ours, theirs):
    return f"{(ours < theirs).sum()}-{(ours > theirs).sum()}"


def print_head(first, columns):
    print(f"\n| {first} | {' | '.join(columns)} |\n{'| --- ' * (len(columns) + 1)}|")


def chosen(problems, only):
    return {
        name: problem
        for name, problem in problems.items()
        if not only or name.split(",")[0] in only
    }


def by_problem(problems, options, seeds=5, trials=50):
    samplers = ["LisoSampler", *options.peers]
    seeds, trials = options.seeds or seeds, options.trials or trials
    print_head(f"median of {seeds} seeds, {trials} trials (seeds won-lost)", samplers)
    for name, problem in chosen(problems, options.only).items():
        ours, *peers = compare(name, problem, samplers, seeds, trials)
        cells = [f"{np.median(each):.4g} ({tally(ours, each)})" for each in peers]
        print(f"| {name} | {np.median(ours):.4g} | {' | '.join(cells)} |", flush=True)


def over_bbob(peers, dims, options, seeds, trials):
    """Each seed has an instance of its own."""
    seeds, trials = options.seeds or seeds, options.trials or trials
    print_head("functions won-lost; our gap over theirs; those lost", peers)
    for dim in options.dims or dims:
        problems = chosen({f"f{f}, d = {dim}": bbob(f, dim) for f in range(1, 25)}, options.only)
        runs = [compare(*each, ["LisoSampler", *peers], seeds, trials) for each in problems.items()]
        gaps = np.moveaxis(runs, 0, -1)
        ours, *others = np.log(np.maximum(gaps, SOLVED)).mean(1)
        names = np.array([name.split(",")[0] for name in problems])
        cells = [
            f"{tally(ours, each)}; {np.exp(np.median(ours - each)):.2f}; "
            + " ".join(names[ours > each])
            for each in others
        ]
        print(f"| d = {dim}, {trials} trials | {' | '.join(cells)} |", flush=True)


def long(options):
    """Without GPSampler, whose cost grows with the cube of the trials."""
    over_bbob([*(peer for peer in options.peers if peer != "GP"), ALONE], [5], options, 1, 300)


def trial_cost(options):
    samplers, trials = [*OURS, *options.peers], options.trials or 50

    def milliseconds(sampler):
        run(bbob(1, 5), sampler, 0, 12)  # imports and compiles
        began = time.process_time()
        run(bbob(8, 5), sampler, 0, trials)
        return f"{1e3 * (time.process_time() - began) / trials:.1f}"

    print_head("ms of CPU a trial", samplers)
    print(f"| Rosenbrock, d = 5 | {' | '.join(map(milliseconds, samplers))} |")


PARTS = {
    "tuning": lambda options: by_problem(TUNING, options),
    "constraints": lambda options: by_problem(CONSTRAINED, options),
    "bbob": lambda options: over_bbob(options.peers, (3, 10), options, 2, 50),
    "long": long,
    "time": trial_cost,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--peers", nargs="+", default=list(PEERS), choices=[*PEERS, ALONE])
    parser.add_argument("--only", nargs="+", help="some problems, by their names up to a comma")
    parser.add_argument("--dims", type=int, nargs="+")
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--trials", type=int)
    options = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", ConvergenceWarning)
    warnings.filterwarnings("ignore", "Constraints have been set")  # CMA-ES ignores them
    describe_machine()
    print(f"Optuna {optuna.__version__}")
    for name in options.parts:
        PARTS[name](options)
