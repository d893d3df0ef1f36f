"""Many small fits in one `vmap`, against optimistix's Levenberg-Marquardt, which has derivatives.

Ours come with standard errors and a verdict. optimistix gives neither, and has no bounds. It runs
once in one `vmap`, and once in chunks through `lax.map`, as ours does by itself on a CPU. A fit has
reached the minimum if it is within 0.1% of the least sum of squares that anyone has found.

optimistix has a tolerance of 1e-3, and at most 30 steps.
"""

import argparse
import os
import subprocess
import sys
import time

import jax
import numpy as np

import liso_jax as liso
from benchmarks import ROOT
from benchmarks.problems.many_fits import HELD_OUT, TUNED
from benchmarks.timing import describe_machine

TINY = ["--fits 8 --models 1"]
MODELS = TUNED | HELD_OUT
CHUNK = 128
FIRST_CALL = """
import time, jax, numpy as np
from benchmarks.problems.many_fits import HELD_OUT
{imports}
model = HELD_OUT["ring-down"]
data = np.float32(model.curve(np.float32(model.most)) + 0.1 * np.sin(np.arange(60) ** 2))
key = jax.random.key(0)
began = time.process_time()
jax.block_until_ready({call})
print(time.process_time(), time.process_time() - began)
"""
CALLS = {
    "ours": (
        "import liso_jax as liso",
        "liso.least_squares(model.residuals, model.x0, key=key, args=(data,))",
    ),
    "optimistix": (
        "import optimistix as optx",
        "optx.least_squares(model.residuals, optx.LevenbergMarquardt(1e-3, 1e-3), model.x0, data)",
    ),
}


def ours(model, data, **options):
    fit = liso.least_squares(
        model.residuals, model.x0, key=jax.random.key(0), args=(data,), bounds=model.box, **options
    )
    return fit.x, fit.standard_error, fit.success


def peer(model, data):
    """At a loose tolerance and with few steps, since a `vmap` waits for its slowest fit."""
    import optimistix as optx

    solver = optx.LevenbergMarquardt(rtol=1e-3, atol=1e-3)
    return (
        optx.least_squares(
            model.residuals, solver, model.x0, data, throw=False, max_steps=30
        ).value,
    )


def compare(model, count):
    """For each solver the fits a CPU-second, and the share that reach the minimum."""
    data = model.data(count)
    whole = count // CHUNK * CHUNK or count
    solvers = [
        jax.vmap(lambda each: ours(model, each)),
        jax.vmap(lambda each: peer(model, each)),
        lambda data: jax.lax.map(lambda each: peer(model, each), data[:whole], batch_size=CHUNK),
    ]
    programs = [jax.jit(solve).lower(data).compile() for solve in solvers]
    rates, found = np.zeros(len(programs)), [None] * len(programs)
    for _ in range(3):
        for place, program in enumerate(programs):
            began = time.process_time()
            found[place] = jax.block_until_ready(program(data))
            rates[place] = max(rates[place], len(found[place][0]) / (time.process_time() - began))

    restarts = {"budget": 600, "method": liso.CovarianceLiso(batch_size=len(model.start) + 2)}
    thorough = jax.jit(jax.vmap(lambda each: ours(model, each, **restarts)))(data)
    value = jax.jit(jax.vmap(lambda x, each: (model.residuals(x, each) ** 2).sum()))
    lower, upper = model.box or (-np.inf, np.inf)
    values = np.array([value(np.clip(x, lower, upper), data) for x, *_ in (*found[:2], thorough)])
    shares = (values <= 1.001 * np.nanmin(values, 0)).mean(1)
    return rates, shares, found[0][2].mean()


def first_call(name):
    """CPU seconds in a new process: in all, and for the call alone."""
    code = FIRST_CALL.format(imports=CALLS[name][0], call=CALLS[name][1])
    env = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=env)
    return tuple(map(float, output.split()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=10_000)
    parser.add_argument("--models", type=int, default=len(MODELS), help="only the first few")
    parser.add_argument("--first-call", action="store_true", help="time that instead")
    options = parser.parse_args()
    describe_machine()
    if options.first_call:
        own, other = np.min([[first_call(name) for name in CALLS] for _ in range(2)], 0)
        for label, a, b in zip(("process", "call alone"), own, other, strict=True):
            print(f"{label}: liso_jax {a:.1f} s, optimistix {b:.1f} s, ratio {a / b:.2f}")
        return
    print("| model | fits a second | over the peer | in chunks | at the minimum | peer | success |")
    for name, model in list(MODELS.items())[: options.models]:
        (own, plain, chunked), shares, success = compare(model, options.fits)
        cells = f"{own:,.0f} | {own / plain:.1f} | {own / chunked:.1f}"
        print(
            f"| {name} | {cells} | {shares[0]:.2%} | {shares[1]:.2%} | {success:.2%} |", flush=True
        )
