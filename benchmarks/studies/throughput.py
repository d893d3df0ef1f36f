"""AdaptiveLiso on 100 seeds x 300 batches x 300 points, against evosax and against the floor.

The peer is the fastest of SimpleES, Open_ES, SNES and Sep_CMA_ES. The floor only draws and
evaluates the same points, with our generator.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
from evosax import algorithms

import liso_jax as liso
from benchmarks.peers.evosax import run_strategy
from benchmarks.timing import best_time, compile_timed, describe_machine, run_time
from liso_jax._math import sampling
from liso_jax.experiments import rastrigin, sphere

BATCHES, BATCH = 300, 300
TINY = ["sphere:2 --seeds 1"]
FUNCTIONS = {"sphere": sphere, "rastrigin": rastrigin}
STRATEGIES = ("SimpleES", "Open_ES", "SNES", "Sep_CMA_ES")


def floor(fun, x0, sigma, key, stored):
    """Only draws and evaluates, with the library's own generator and layout.

    With `stored`, the points are written out first. XLA's fusion is sometimes slower than that.
    """

    def step(carry, key):
        best, last = carry
        points = x0[:, None] + sigma * sampling.normal(key, (len(x0), BATCH), x0.dtype)
        return (jnp.minimum(best, jax.vmap(fun, 1)(last if stored else points)), points), None

    first = jnp.full(BATCH, jnp.inf), jnp.zeros((len(x0), BATCH))
    return jax.lax.scan(step, first, jax.random.split(key, BATCHES))[0][0].min()


def measure(name, dim, seeds):
    fun, x0, sigma = FUNCTIONS[name], jnp.full(dim, 4 / dim**0.5), dim**-0.5
    keys = jax.random.split(jax.random.key(0), seeds)

    def ours(alpha):
        options = {"budget": BATCHES * BATCH + 1, "method": liso.AdaptiveLiso(sigma, alpha, BATCH)}
        return jax.vmap(lambda key: liso.minimize(fun, x0, key=key, **options))

    def theirs(strategy):
        strategy = getattr(algorithms, strategy)
        return jax.vmap(lambda key: run_strategy(strategy, fun, x0, BATCH, BATCHES, key))

    program, compiling = compile_timed(ours(None), keys)
    automatic = best_time(program, keys)
    scheduled = run_time(ours(liso.paper_schedule(1.0, dim)), keys)
    floors = (functools.partial(floor, fun, x0, sigma, stored=stored) for stored in (False, True))
    least = min(run_time(jax.vmap(loop), keys) for loop in floors)
    peers = {strategy: run_time(theirs(strategy), keys) for strategy in STRATEGIES}
    fastest = min(peers, key=peers.get)
    print(
        f"{name} d = {dim}: {automatic:.2f} s (+ {compiling:.1f} s to compile); "
        f"{peers[fastest] / automatic:.1f}x as fast as {fastest}; "
        f"{automatic / least:.2f}x the floor; {automatic / scheduled:.2f}x a fixed schedule",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    default = ["sphere:2", "sphere:12", "sphere:20", "rastrigin:4"]
    parser.add_argument("cases", nargs="*", default=default, help="FUNCTION:DIM")
    parser.add_argument("--seeds", type=int, default=100)
    options = parser.parse_args()
    describe_machine()
    for case in options.cases:
        name, dim = case.split(":")
        measure(name, int(dim), options.seeds)
