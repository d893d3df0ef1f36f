"""Lotka-Volterra fitted to lynx and hare pelts: `least_squares`, `minimize`, SciPy and DFO-LS.

A run has solved it once its sum of squares is within 0.1% of the least. A far start is uniform in
the box of the logarithms. With --wide, our two methods run in float32 at a batch of 1,024.

The counts are medians, and leave out the evaluations for the standard errors.
"""

import argparse
import contextlib

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import liso_jax as liso
from benchmarks import DATA

TINY = ["--starts 1 --budget 40 --solvers least_squares SciPy DFO-LS"]
TABLE = np.loadtxt(DATA / "lynx_hare.csv", delimiter=",")
TIMES, PELTS = TABLE[:, 0] - TABLE[0, 0], TABLE[:, 1:]

# The search is over the logarithms of these.
NAMES = ("hare birth", "predation", "lynx death", "lynx birth", "hares in 1900", "lynx in 1900")
LOWER = np.log([0.1, 0.001, 0.1, 0.001, 1, 1])
UPPER = np.log([10, 1, 10, 1, 100, 100])

NEAR = np.log([0.5, 0.03, 0.8, 0.02, 30, 4])
TARGET = 1.001 * 2.0187  # the least sum of squares, which SciPy finds from NEAR
OURS = {"least_squares": liso.least_squares, "minimize": liso.minimize}


def growth(t, counts, rates):
    hare, lynx = counts
    birth, predation, death, conversion = rates
    return jnp.array([(birth - predation * lynx) * hare, (conversion * hare - death) * lynx])


def residuals(log_parameters):
    """Of the log counts, or NaN if the solve diverged."""
    parameters = jnp.exp(log_parameters)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(growth),
        diffrax.Tsit5(),
        t0=TIMES[0],
        t1=TIMES[-1],
        dt0=0.1,
        y0=parameters[4:],
        args=parameters[:4],
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
        max_steps=256,
        throw=False,
    )
    has_ended = solution.result == diffrax.RESULTS.successful
    return jnp.where(has_ended, jnp.log(solution.ys / PELTS), jnp.nan).ravel()


def loss(log_parameters):
    return jnp.sum(residuals(log_parameters) ** 2)


def far_start(key):
    return jax.random.uniform(key, LOWER.shape, minval=LOWER, maxval=UPPER)


def fit(name, key, budget, x0=None, **options):
    """One compiled run, by default from a far start."""
    start_key, key = jax.random.split(key)
    function, x0 = (
        residuals if name == "least_squares" else loss,
        far_start(start_key) if x0 is None else x0,
    )
    return OURS[name](function, x0, key=key, budget=budget, bounds=(LOWER, UPPER), **options)


def evaluations_of_ours(name, key, x0, budget):
    result = fit(name, key, budget, x0, target=TARGET)
    return int(result.history.num_evals[-1]) if result.fun <= TARGET else np.inf


def evaluations_of_peer(name, key, x0, budget, simulate=jax.jit(residuals)):  # noqa: B008
    values = []

    def watched(x):
        found = np.nan_to_num(simulate(x), nan=10, posinf=10, neginf=10)  # neither takes NaN
        values.append(found @ found)
        if values[-1] <= TARGET or len(values) == budget:
            raise StopIteration
        return found

    with contextlib.suppress(StopIteration):
        if name == "SciPy":
            scipy.optimize.least_squares(watched, x0, bounds=(LOWER, UPPER))
        else:
            import dfols  # here, as the tests use this module without it

            dfols.solve(
                watched, x0, bounds=(LOWER, UPPER), maxfun=budget, scaling_within_bounds=True
            )
    return len(values) if values[-1] <= TARGET else np.inf


def compare(options):
    jax.config.update("jax_enable_x64", True)
    keys = jax.random.split(jax.random.key(0), options.starts)
    print("| | evaluations from a near start | far starts solved | their median evaluations |")
    for name in options.solvers:
        count = evaluations_of_ours if name in OURS else evaluations_of_peer
        near = [count(name, key, NEAR, options.budget) for key in keys[:5]]
        far = np.array([count(name, key, np.array(far_start(key)), options.budget) for key in keys])
        solved = far[far < np.inf]
        cells = (
            np.median(near),
            f"{len(solved)} of {len(far)}",
            np.median(solved if len(solved) else far),
        )
        print(f"| {name} | {' | '.join(map(str, cells))} |", flush=True)


def compare_wide(options, most_steps=400):
    """Under vmap every seed would wait for the slowest, so a CPU takes them in turn."""
    method = liso.CovarianceLiso(batch_size=1024)
    for name in OURS.keys() & options.solvers:
        keys = jax.random.split(jax.random.key(0), options.starts)
        runs = [fit(name, key, 1024 * most_steps, method=method, target=TARGET) for key in keys]
        median, most = np.percentile([run.history.num_evals[-1] // 1024 for run in runs], [50, 100])
        solved = sum(run.fun <= TARGET for run in runs)
        print(f"{name}: {solved} of {len(keys)} solved; steps: median {median:g}, most {most:g}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wide", action="store_true")
    parser.add_argument("--starts", type=int, default=20)
    parser.add_argument("--budget", type=int, default=6000)
    parser.add_argument("--solvers", nargs="+", default=[*OURS, "SciPy", "DFO-LS"])
    options = parser.parse_args()
    compare_wide(options) if options.wide else compare(options)
