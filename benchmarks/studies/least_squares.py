"""`least_squares` against DFO-LS and SciPy, on exact residuals and on noisy ones.

The score is the share of the tolerances 1e-1 to 1e-7 of the first gap that the best point tried
has reached, averaged over log-spaced budgets from 3 d to 200 d. Noise multiplies each residual by
1 + 0.001 normal, and a point is scored without it.

The peers get variables scaled by the start, and are told of the noise. Our constants were chosen on
the sets other than LARGER and MORE_CURVES.
"""

import argparse
import contextlib
import warnings

import jax
import numpy as np

from benchmarks.peers.least_squares import PEERS
from benchmarks.problems import fits
from liso_jax import host

TINY = ["--sets CLASSIC --problems 1 --seeds 1 --noise 0"]
TOLERANCES = np.logspace(-1, -7, 7)
PER_COORDINATE = 200


class SpentError(BaseException):
    """Ends a solver at the budget. No solver catches it."""


def trace(solve, residuals, x0, noise, seed):
    """The least true sum of squares after each evaluation."""
    x0, values, rng = np.array(x0, float), [], np.random.default_rng(seed)
    budget = PER_COORDINATE * len(x0)

    def watched(x):
        if len(values) == budget:
            raise SpentError
        found = residuals(x)
        values.append(found @ found)
        return found * (1 + noise * rng.normal(size=len(found)))

    with warnings.catch_warnings(), contextlib.suppress(SpentError, np.linalg.LinAlgError):
        warnings.simplefilter("ignore")
        solve(watched, x0, budget, noise, seed)
    return np.fmin.accumulate(np.pad(values, (0, budget - len(values)), "edge"))


def score(best, first, least):
    """Of one trace, given the value at the start and the least that any solver found."""
    budgets = np.geomspace(3 * len(best) / PER_COORDINATE, len(best), 20).round().astype(int)
    return np.mean(best[budgets - 1, None] - least <= TOLERANCES * (first - least))


def ours(residuals, x0, budget, noise, seed):
    key = jax.random.key(seed)
    host.least_squares(residuals, x0, key=key, budget=budget, stochastic=noise > 0, progress=False)


def scores_on(residuals, x0, noises, seeds):
    """By noise, then by solver."""
    solvers = {"ours": ours} | PEERS
    traces = {
        (noise, name): [
            trace(solve, residuals, x0, noise, seed)
            for seed in range(seeds if noise or solve is ours else 1)
        ]
        for noise in noises
        for name, solve in solvers.items()
    }
    first = (residuals(np.array(x0, float)) ** 2).sum()
    least = min(each[-1] for runs in traces.values() for each in runs)
    found = [np.mean([score(each, first, least) for each in runs]) for runs in traces.values()]
    return np.reshape(found, (len(noises), len(solvers)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", default=["CLASSIC", "CURVES", "LARGER", "MORE_CURVES"])
    parser.add_argument("--problems", type=int, help="only the first few of each set")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--noise", type=float, nargs="+", default=[0, 0.001])
    options = parser.parse_args()
    print("| problems | noise | ours | DFO-LS | SciPy | ours over the better | problems won |")
    for name in options.sets:
        problems = list(getattr(fits, name).values())[: options.problems]
        table = np.array([scores_on(*each, options.noise, options.seeds) for each in problems])
        for noise, rows in zip(options.noise, table.swapaxes(0, 1), strict=True):
            own, *peers = rows.mean(0)
            wins = (rows[:, 0] >= rows[:, 1:].max(1)).sum()
            cells = " | ".join(f"{each:.2f}" for each in (own, *peers, own / max(peers)))
            print(f"| {name} | {noise} | {cells} | {wins} of {len(rows)} |", flush=True)
