"""The noise-free gap at the returned point, under unit Gaussian noise, against pycma's best.

The figure is a median over seeds at d = 10. pycma gets the best of populations 10, 50 and 300, with
and without its noise handler. Our constants were tuned on these families, with other rotations and
seeds.
"""

import argparse
import itertools

import cma
import jax
import jax.numpy as jnp
import numpy as np

import liso_jax as liso
from benchmarks.peers.store import Store

DIM, SIGMA = 10, 2.0
STORE = Store(
    "noise_peer_gaps.csv", ("function", "budget", "population", "noise handler", "seed"), ("gap",)
)
TINY = ["--functions skewed --seeds 1 --budget 300"]
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0]
OPTIMUM = np.random.default_rng(1).uniform(-2, 2, DIM)
FUNCTIONS = {
    "sphere": lambda xp, y: xp.sum(y * y),
    "ellipsoid": lambda xp, y: xp.sum(np.logspace(0, 2, DIM) * (ROTATION @ y) ** 2),
    "skewed": lambda xp, y: xp.sum(xp.expm1(y) - y),
    "Rosenbrock": lambda xp, y: xp.sum(100 * (y[1:] - y[:-1] * (y[:-1] + 2)) ** 2 + y[:-1] ** 2),
}


def start(seed):
    return np.random.default_rng(100 + seed).uniform(-4, 4, DIM)


def liso_gap(function, budget, seeds):
    def noisy(x, key):
        return function(jnp, x - OPTIMUM) + jax.random.normal(key)

    def run(x0, key):
        method = liso.CovarianceLiso(sigma=SIGMA)
        return liso.minimize(noisy, x0, key=key, budget=budget, method=method, stochastic=True).x

    starts = np.stack([start(seed) for seed in range(seeds)])
    answers = jax.jit(jax.vmap(run))(starts, jax.random.split(jax.random.key(0), seeds))
    return np.median([function(np, np.asarray(x, float) - OPTIMUM) for x in answers])


def pycma_gap(function, budget, population, handle_noise, seed):
    rng = np.random.default_rng(seed)
    options = {"popsize": population, "seed": seed + 1, "maxfevals": budget, "verbose": -9}
    _, strategy = cma.fmin2(
        lambda x: function(np, x - OPTIMUM) + rng.normal(),
        start(seed),
        SIGMA,
        options | {"tolstagnation": 10**9},  # so that it uses its whole budget
        noise_handler=cma.NoiseHandler(DIM) if handle_noise else None,
    )
    return function(np, strategy.result.xfavorite - OPTIMUM)


def stored_gap(name, *case):
    return STORE.get((name, *case), lambda: [float(f"{pycma_gap(FUNCTIONS[name], *case):.5g}")])[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=7)
    parser.add_argument("--functions", nargs="+", choices=list(FUNCTIONS), default=list(FUNCTIONS))
    parser.add_argument("--budget", type=int, default=30_000)
    parser.add_argument("--no-peer", action="store_true", help="pycma takes most of the time")
    options = parser.parse_args()
    budget, seeds = options.budget, options.seeds
    for name in options.functions:
        ours = liso_gap(FUNCTIONS[name], budget, seeds)
        if options.no_peer:
            print(f"{name:<10} CovarianceLiso {ours:.2e}", flush=True)
            continue
        theirs = {
            setting: np.median([stored_gap(name, budget, *setting, seed) for seed in range(seeds)])
            for setting in itertools.product((10, 50, 300), (0, 1))
        }
        best = min(theirs, key=theirs.get)
        print(
            f"{name:<10} CovarianceLiso {ours:.2e}  pycma {theirs[best]:.2e} "
            f"(population {best[0]}, noise handler {bool(best[1])})  "
            f"ratio {theirs[best] / ours:.1f}",
            flush=True,
        )
