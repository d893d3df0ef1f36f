"""Score and final gap against the dimension, beside evosax's strategies of linear cost.

The score is BBOB's: the share of its targets reached, averaged over log-spaced budgets.

Our constants were tuned on such bowls. The first two are sums over coordinates, which line searches
solve at once, so they give most of the lead.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import CR_FM_NES, LM_MA_ES, Sep_CMA_ES

import liso_jax as liso
from benchmarks.problems.bbob import SIGMA, TARGETS

TINY = ["--dims 200 --budget 11"]
PEERS = CR_FM_NES, LM_MA_ES, Sep_CMA_ES


def functions(dim):
    """Of the offset from the optimum."""
    axes = np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, 3)))[0]
    scales = np.logspace(0, 2, dim)

    def bowl(y, weight):
        along = y @ axes
        return jnp.sum((y - axes @ along) ** 2) + weight * jnp.sum(along**2)

    return {
        "sphere": lambda y: y @ y,
        "ellipsoid": lambda y: jnp.sum((scales * y) ** 2),
        "3 flat": lambda y: bowl(y, 1e-4),
        "3 steep": lambda y: bowl(y, 1e3),
        "scaled, 3 flat": lambda y: bowl(scales**0.5 * y, 1e-4),
        "chain": lambda y: jnp.sum(jnp.diff(y, prepend=0) ** 2),
    }


def liso_loop(x0, budget):
    """A batch's size, the first state from a key, and one step."""
    method = liso.CovarianceLiso(SIGMA)
    first = method.init(x0, budget=budget)

    def step(fun, state, key):
        batch, state = method.ask(key, state)
        values = fun(batch.x)
        return method.tell(state, batch, values)[0], values.min()

    return len(jax.eval_shape(method.ask, jax.random.key(0), first)[0].x), lambda key: first, step


def evosax_loop(kind, x0):
    """At CMA-ES's population, made even."""
    size = 2 * -(-(4 + int(3 * np.log(len(x0)))) // 2)
    strategy = kind(population_size=size, solution=x0)
    params = strategy.default_params.replace(std_init=SIGMA)

    def step(fun, state, key):
        points, state = strategy.ask(key, state, params)
        values = fun(points)
        return strategy.tell(key, points, values, state, params)[0], values.min()

    return size, lambda key: strategy.init(key, x0, params), step


def batch_minima(loop, fun, key, budget):
    """The least value of each batch of one run."""
    size, init, step = loop
    keys = jax.random.split(key, budget // size + 1)
    return jax.lax.scan(lambda state, key: step(fun, state, key), init(keys[0]), keys[1:])[1]


def measure(loop, dim, budget, seeds):
    """For each function, the mean score and the median final gap."""
    size, shapes = loop[0], list(functions(dim).values())

    @jax.jit
    def run(index, key):
        def fun(rows):
            return jax.vmap(lambda y: jax.lax.switch(index, shapes, y))(rows)

        return batch_minima(loop, fun, key, budget)

    least = [[run(i, jax.random.key(seed)) for seed in range(seeds)] for i in range(len(shapes))]
    best = np.fmin.accumulate(np.array(least), -1)
    batches = np.geomspace(10 * dim, budget, 40).round().astype(int) // size
    return (best[..., batches - 1, None] <= TARGETS).mean((1, 2, 3)), np.median(best[..., -1], 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[16, 62, 63, 128, 129, 640])
    parser.add_argument("--budget", type=int, default=300, help="evaluations a coordinate")
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for dim in options.dims:
        x0, budget = jnp.asarray(np.random.default_rng(0).uniform(-4, 4, dim)), options.budget * dim
        loops = {kind.__name__: evosax_loop(kind, x0) for kind in PEERS}
        print(f"d = {dim:<9} score", *(f"{name:>15}" for name in functions(dim)))
        for name, loop in ({"liso_jax": liso_loop(x0, budget)} | loops).items():
            scores, gaps = measure(loop, dim, budget, options.seeds)
            print(f"  {name:<11} {scores.mean():.3f}", *(f"{g:15.1e}" for g in gaps), flush=True)
