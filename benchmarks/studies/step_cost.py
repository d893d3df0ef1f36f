"""CovarianceLiso's time for a step and for compiling, over that of evosax's CMA_ES.

Run it with no thread variable set, as a user would.

Both sides run Rosenbrock in float32 at the same population. `target` takes the fewest steps of a
doubling series in which most of 100 seeds reach 1e-6.
"""

import argparse
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import CMA_ES

import liso_jax as liso
from benchmarks.peers.evosax import run_strategy
from benchmarks.timing import best_time, compile_timed, describe_machine

WIDE, GAP = 512, 1e-6
TINY = ["steps --dims 2 --batches 0 --seeds 1"]


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def default_size(dim):
    method = liso.CovarianceLiso()
    batch, _ = method.ask(jax.random.key(0), method.init(jnp.zeros(dim), budget=1))
    return len(batch.x)


def ours(dim, size, steps, **options):
    options |= {"budget": steps * size + 1, "method": liso.CovarianceLiso(1.0, size)}
    return lambda key: liso.minimize(rosenbrock, jnp.full(dim, -1.0), key=key, **options).best_fun


def evosax(dim, size, steps):
    return lambda key: run_strategy(CMA_ES, rosenbrock, jnp.full(dim, -1.0), size, steps, key)[1]


def measure(run, seeds):
    """The seconds to run and to compile, and the best values."""
    keys = jax.random.split(jax.random.key(0), seeds) if seeds > 1 else jax.random.key(0)
    program, compiling = compile_timed(jax.vmap(run) if seeds > 1 else run, keys)
    values = jax.block_until_ready(program(keys))
    return best_time(program, keys, repeats=7, patience=1.0), compiling, values


def step_costs(options):
    print("| d | batch | seeds | µs a step | evosax | ratio | s to compile | evosax | ratio |")
    for dim, batch, seeds in itertools.product(options.dims, options.batches, options.seeds):
        size = batch or default_size(dim)
        steps = 500 if seeds == 1 else 20 if size >= WIDE else 100
        (a, b, _), (c, d, _) = (measure(run(dim, size, steps), seeds) for run in (ours, evosax))
        micro = 1e6 / steps / seeds
        cells = f"{a * micro:.0f} | {c * micro:.0f} | {a / c:.1f} | {b:.1f} | {d:.1f} | {b / d:.1f}"
        print(f"| {dim} | {size} | {seeds} | {cells} |", flush=True)


def time_to_target(options):
    """Each gets the fewest steps, of a doubling series, in which half the seeds reach the gap."""
    dim, seeds = min(options.dims), max(options.seeds)
    for size, (name, run) in itertools.product(
        [batch or default_size(dim) for batch in options.batches],
        (("liso_jax", ours), ("evosax", evosax)),
    ):
        for steps in (200 if size < WIDE else 40) * 2 ** np.arange(5):
            seconds, compiling, values = measure(run(dim, size, int(steps)), seeds)
            if (reached := int((values <= GAP).sum())) > seeds / 2:
                break
        print(
            f"batch {size}, {name}: {reached} of {seeds} seeds in {steps} steps, "
            f"{seconds:.1f} s after {compiling:.1f} s of compiling",
            flush=True,
        )


def main():
    parts = {"steps": step_costs, "target": time_to_target}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--dims", type=int, nargs="+", default=[10, 30])
    parser.add_argument("--batches", type=int, nargs="+", default=[0, WIDE], help="0: the default")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 100])
    options = parser.parse_args()
    describe_machine()
    measure(ours(2, 5, 1), 1), measure(evosax(2, 5, 1), 1)  # so that neither pays for JAX's start
    for part in options.parts:
        parts[part](options)
