"""Bounded problems with many minima: the share of paired runs won against minionpy's solvers.

Each side has the same bounds and budget, and its default settings. Ours starts at a random point.
Values that agree to 1e-8, or to that share of their size, tie, and a tie counts half.

The designs are five made-up problems: a dispatch of generators, a reservoir, a beam, a packing and
a wind farm.
"""

import argparse

import jax
import minionpy
import numpy as np

import liso_jax as liso
from benchmarks.problems import engineering

TINY = ["--suites designs:6 --budget 300 --seeds 1"]
PEERS = "ARRDE", "BIPOP_aCMAES", "LSHADE"
SUITES = "2022:10", "2017:10", "designs:16"


def problems_of(suite):
    kind, dim = suite.split(":")
    return (
        engineering.designs(int(dim)) if kind == "designs" else engineering.cec(int(kind), int(dim))
    )


def ours(problems, budget):
    """A function of a seed and a method. The problems run side by side, to share each callback."""
    lower, upper = np.array([(each.lower, each.upper) for each in problems]).swapaxes(0, 1)

    def on_host(x):
        x = np.asarray(x)
        rows = x.reshape(len(problems), -1, x.shape[-1])
        values = [each.fun(points) for each, points in zip(problems, rows, strict=True)]
        return np.reshape(values, x.shape[:-1])

    def fun(x):
        value = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(on_host, value, x, vmap_method="broadcast_all")

    def solve(key, x0, bounds, method):
        return liso.minimize(fun, x0, key=key, budget=budget, bounds=bounds, method=method).best_fun

    program = jax.jit(jax.vmap(solve, (0, 0, 0, None)))

    def run(seed, method=None):
        keys = jax.random.split(jax.random.key(seed), len(problems))
        starts = np.random.default_rng(seed).uniform(lower, upper)
        return np.array(program(keys, starts, (lower, upper), method))

    return run


def theirs(peer, problem, budget, seed):
    values = []

    def fun(points):
        values.extend(found := problem.fun(np.array(points)).tolist())
        return found

    bounds = list(zip(problem.lower, problem.upper, strict=True))
    minionpy.Minimizer(fun, bounds, algo=peer, maxevals=budget, seed=seed + 1).optimize()
    return np.nanmin(values[:budget])


def wins(a, b):
    return np.where(np.isclose(a, b, rtol=1e-8, atol=1e-8), 0.5, a < b)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="+", default=SUITES, help="2017:d, 2022:d or designs:d")
    parser.add_argument("--budget", type=int, default=50_000)
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seeds, rows = range(options.seeds), []
    print("| suite | runs |", " | ".join(PEERS), "|")
    for suite in options.suites:
        problems = problems_of(suite)
        run = ours(problems, options.budget)
        found = np.concatenate([run(seed) for seed in seeds])
        cases = [(each, options.budget, seed) for seed in seeds for each in problems]
        rows.append(wins(found, [[theirs(peer, *case) for case in cases] for peer in PEERS]))
        report(suite, rows[-1])
    report("all", np.concatenate(rows, 1))


def report(name, won):
    cells = (f"{row.mean():.0%} ± {100 * row.std() / len(row) ** 0.5:.0f}" for row in won)
    print(f"| {name} | {won.shape[1]} |", " | ".join(cells), "|", flush=True)
