"""The final gap on COCO's large-scale suite, beside evosax's strategies of linear cost.

One run of each function, for 300 d evaluations. The suite played no part in tuning.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.coco import load
from benchmarks.studies.many_coordinates import PEERS, batch_minima, evosax_loop, liso_loop

TINY = ["--dims 160 --functions 1 --budget 1"]
FLOOR = 1e-8  # COCO's last target


def gaps(loop, problems, budget):
    size = loop[0]

    def evaluate(index, rows):
        problem, least = problems[int(index)]
        return np.array([problem(row) for row in np.asarray(rows)]) - least

    @jax.jit
    def run(index):
        def fun(rows):
            return jax.pure_callback(evaluate, jax.ShapeDtypeStruct((size,), float), index, rows)

        least = batch_minima(loop, fun, jax.random.key(index), budget)
        return jnp.maximum(jnp.nanmin(least), FLOOR)

    return np.array([float(run(index)) for index in range(len(problems))])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[160, 640])
    parser.add_argument("--functions", type=int, nargs="+", default=list(range(1, 25)))
    parser.add_argument("--budget", type=int, default=300, help="evaluations a coordinate")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for dim in options.dims:
        x0, budget = jnp.asarray(np.random.default_rng(0).uniform(-4, 4, dim)), options.budget * dim
        problems = [load("bbob-largescale", function, dim, 1) for function in options.functions]
        ours = gaps(liso_loop(x0, budget), problems, budget)
        theirs = np.array([gaps(evosax_loop(kind, x0), problems, budget) for kind in PEERS])
        for function, own, others in zip(options.functions, ours, theirs.T, strict=True):
            best = np.nanargmin(others)
            print(f"d = {dim} f{function:<3} {own:9.2e} {others[best]:9.2e} {PEERS[best].__name__}")
        for kind, row in zip(PEERS, theirs, strict=True):
            ratio = np.exp(np.nanmean(np.log(ours / row)))
            print(f"  our gap over {kind.__name__}'s, as a geometric mean: {ratio:.2g}", flush=True)
