"""BBOB's score on COCO's 30 noisy functions, from the noise-free value of the returned point.

The budget is 3000 d. The peers are pycma with doubling restarts, and `cmaes.CMA(lr_adapt=True)`.
Each runs once, and another seed moves a ratio by about 0.1, or more in a group.
"""

import argparse
import warnings

import cma
import cmaes
import jax
import numpy as np
from cma import bbobbenchmarks

import liso_jax as liso
from benchmarks.peers.store import Store
from benchmarks.problems.bbob import SIGMA, TARGETS
from liso_jax import experiments

BUDGET_PER_DIM = 3000
GROUPS = {"moderate": range(101, 107), "severe": range(107, 122), "multimodal": range(122, 131)}
STORE = Store("noisy_peer_scores.csv", ("peer", "function", "dim"), ("score",))
TINY = ["--dims 2 --seeds 2 --functions 101"]


class Problem:
    """For the peers. It keeps the noise-free gap of the answer at each budget that is scored."""

    def __init__(self, function, dim):
        self._function, self._optimum = bbobbenchmarks.instantiate(function, iinstance=1)
        self._budgets = np.geomspace(10 * dim, BUDGET_PER_DIM * dim, 40)
        self._count, self._gaps = 0, []
        self.dim, self.seed = dim, 100 * function + dim
        self._rng = np.random.default_rng(self.seed)
        np.random.seed(self.seed)  # the noise is drawn from it

    def start(self):
        return self._rng.uniform(-4, 4, self.dim)

    def __call__(self, rows, answer):
        """The noisy values. `answer()` is what the optimizer would return before it sees them."""
        self._count += len(rows)
        while not self.is_over and self._budgets[len(self._gaps)] < self._count:
            exact = self._function._evalfull(np.array(answer(), float))[1]
            self._gaps.append(exact - self._optimum)
            if self._gaps[-1] <= TARGETS[-1]:  # COCO's noise ends here
                self._gaps += [self._gaps[-1]] * (len(self._budgets) - len(self._gaps))
        return self._function(np.array(rows, float))

    @property
    def is_over(self):
        return len(self._gaps) == len(self._budgets)

    @property
    def score(self):
        return float((np.array(self._gaps)[:, None] <= TARGETS).mean())


def our_scores(functions, dim, seeds):
    methods, problems = {"ours": liso.CovarianceLiso()}, experiments.bbob(dim, functions=functions)
    options = {"key": jax.random.key(0), "budget": BUDGET_PER_DIM * dim, "num_seeds": seeds}
    with jax.enable_x64(True):
        study = experiments.compare(methods, problems, **options)
    return dict(zip(functions, study.scores[0].mean(1), strict=True))


def pycma(problem):
    """With doubling restarts. It returns the mean of the run whose last median was least."""
    population, kept = 4 + int(3 * np.log(problem.dim)), (np.inf, None)
    while not problem.is_over:
        options = {"popsize": population, "seed": np.nan, "verbose": -9}
        strategy = cma.CMAEvolutionStrategy(problem.start(), SIGMA, options)
        best = kept if kept[1] is not None else (np.inf, strategy.mean)
        while not problem.is_over and not strategy.stop():
            points = strategy.ask()
            values = problem(points, lambda best=best: best[1])
            strategy.tell(points, values.tolist())
            best = min((np.median(values), strategy.mean), kept, key=lambda pair: pair[0])
        population, kept = 2 * population, best


def lra_cma_es(problem):
    strategy = cmaes.CMA(problem.start(), SIGMA, seed=problem.seed, lr_adapt=True)
    while not problem.is_over:
        points = [strategy.ask() for _ in range(strategy.population_size)]
        strategy.tell(list(zip(points, problem(points, lambda: strategy.mean), strict=True)))


def score(optimizer, function, dim):
    problem = Problem(function, dim)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        optimizer(problem)
    return problem.score


def peer_score(optimizer, function, dim):
    case = optimizer.__name__, function, dim
    return STORE.get(case, lambda: [round(score(optimizer, function, dim), 5)])[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[5, 10, 20])
    parser.add_argument("--seeds", type=int, default=4, help="ours; a peer runs once")
    parser.add_argument("--functions", type=int, nargs="+", default=range(101, 131))
    options = parser.parse_args()
    functions = sorted(options.functions)
    groups = {name: set(group) & set(functions) for name, group in GROUPS.items()}
    for dim in options.dims:
        ours = our_scores(functions, dim, options.seeds)
        print(f"d = {dim}: CovarianceLiso scores {np.mean(list(ours.values())):.3f}")
        for peer in (pycma, lra_cma_es):
            theirs = {f: peer_score(peer, f, dim) for f in functions}
            ratios = {
                name: sum(ours[f] for f in group) / sum(theirs[f] for f in group)
                for name, group in ({"all": functions} | groups).items()
                if group
            }
            print(f"  over {peer.__name__}:", *(f"{name} {r:.2f};" for name, r in ratios.items()))
            losses = [f for f in functions if ours[f] < theirs[f] - 0.05]
            print("    losses:", *(f"f{f} {ours[f]:.2f}/{theirs[f]:.2f};" for f in losses))
