"""Cost and progress against the dimension, from 2 to 10,000, beside evosax's CR_FM_NES."""

import argparse
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from evosax.algorithms import CR_FM_NES
from many_coordinates import evosax_loop, functions, liso_loop
from timing import compile_timed

# They include both sides of each place where the parts change: 14, 62 and 128.
DIMS = [2, 4, 8, 14, 15, 32, 48, 62, 63, 128, 129, 300, 1000, 3000, 10_000]
NAMES = "scaled, 3 flat", "chain"
BUDGET_PER_DIM = 100
MOST_DECADES = 12


def measure(loop, x0, seeds):
    """Microseconds an evaluation, and for each function the median decades that f fell."""
    (size, init, step), shapes = loop, [functions(len(x0))[name] for name in NAMES]
    batches = BUDGET_PER_DIM * len(x0) // size

    def run(index, key):
        fun = jax.vmap(lambda y: jax.lax.switch(index, shapes, y))
        keys = jax.random.split(key, batches + 1)
        least = jax.lax.scan(lambda state, key: step(fun, state, key), init(keys[0]), keys[1:])[1]
        return jnp.log10(fun(x0[None])[0] / jnp.nanmin(least)).clip(max=MOST_DECADES)

    program, _ = compile_timed(run, 0, jax.random.key(0))
    keys, began = jax.random.split(jax.random.key(0), seeds), time.perf_counter()
    decades = [np.median([float(program(i, key)) for key in keys]) for i in range(len(shapes))]
    seconds = (time.perf_counter() - began) / (len(shapes) * seeds)
    return 1e6 * seconds / (batches * size), *decades


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=DIMS)
    parser.add_argument("--out", default="dimensions.png")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = {"liso_jax": [], "CR_FM_NES": []}
    for dim in options.dims:
        x0 = jnp.asarray(np.random.default_rng(0).uniform(-4, 4, dim))
        loops = liso_loop(x0, BUDGET_PER_DIM * dim), evosax_loop(CR_FM_NES, x0)
        for (name, row), loop in zip(rows.items(), loops, strict=True):
            row.append(measure(loop, x0, seeds=3 if dim <= 300 else 1))
            print(f"d = {dim:<6} {name:<10}", *(f"{x:8.2f}" for x in row[-1]), flush=True)

    figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    titles = ["µs an evaluation", *(f"decades gained: {name}" for name in NAMES)]
    for column, (axis, title) in enumerate(zip(axes, titles, strict=True)):
        for name, row in rows.items():
            axis.plot(options.dims, np.array(row)[:, column], ".-", label=name)
        axis.set(xscale="log", yscale="linear" if column else "log", xlabel="d", title=title)
    axes[0].legend()
    figure.savefig(options.out, dpi=90)


if __name__ == "__main__":
    main()
