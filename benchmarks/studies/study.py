"""The time of one study from a cold start, against a jit for each function and against pycma.

Each side runs CMA-ES with 10 points a batch on BBOB's 24 functions at d = 10, in a process of its
own with no compile cache. The study and pycma end a run at the last target; a scan cannot.

All have XLA's defaults, and are timed from the start of Python. pycma's time is scaled up from its
seeds.
"""

import argparse
import os
import resource
import subprocess
import sys
import time

import numpy as np

DIM, BATCH, SIGMA, LAST_TARGET = 10, 10, 2.0, 1e-8
TINY = ["--functions 1 --seeds 2 --budget 200 --pycma-seeds 1"]


def study(functions, seeds, budget):
    """Like the other sides, it returns the last gap of each run."""
    import jax
    from evosax.algorithms import CMA_ES

    from liso_jax import experiments, interop

    problems = experiments.bbob(DIM, functions=functions)
    methods = {"CMA-ES": interop.from_evosax(CMA_ES, sigma=SIGMA, batch_size=BATCH)}
    options = {"key": jax.random.key(0), "budget": budget, "num_seeds": seeds}
    best = experiments.compare(methods, problems, **options).best[0, :, :, -1]
    return best - [[problem.minimum] for problem in problems.values()]


def jit_each(functions, seeds, budget):
    import jax
    from evosax.algorithms import CMA_ES

    from benchmarks.peers.evosax import run_strategy
    from liso_jax import experiments

    def gaps(problem):
        def run(key):
            start_key, key = jax.random.split(key)
            x0 = jax.random.uniform(start_key, (DIM,), minval=-4, maxval=4)
            steps = budget // BATCH
            return run_strategy(CMA_ES, problem.fun, x0, BATCH, steps, key, std_init=SIGMA)[1]

        return jax.jit(jax.vmap(run))(keys) - problem.minimum

    # No call waits for its result, so one function runs while the next compiles.
    keys = jax.random.split(jax.random.key(0), seeds)
    return [gaps(problem) for problem in experiments.bbob(DIM, functions=functions).values()]


def pycma(functions, seeds, budget):
    import cma
    import cocoex

    def gap(problem, seed):
        x0 = np.random.default_rng(seed).uniform(-4, 4, DIM)
        options = {"popsize": BATCH, "seed": seed + 1, "verbose": -9}
        strategy, least = cma.CMAEvolutionStrategy(x0, SIGMA, options), np.inf
        while strategy.countevals < budget and least > LAST_TARGET:
            points = strategy.ask()
            values = [problem(point) for point in points]
            strategy.tell(points, values)
            least = min(least, min(values) - problem.best_value())
        return least

    problems = [cocoex.BareProblem("bbob", function, DIM, 1) for function in functions]
    return [[gap(problem, seed) for seed in range(seeds)] for problem in problems]


SIDES = {side.__name__: side for side in (study, jit_each, pycma)}
PEERS = list(SIDES)[1:]


def measure(side, *flags):
    """Prints what a new process reports, and returns its seconds by the clock and of CPU."""
    env = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAX_ENABLE_X64": "true"}
    command = [sys.executable, "-W", "ignore", "-m", "benchmarks", "study", *sys.argv[1:], *flags]
    command += ["--side", side]
    began = clocks()
    report = subprocess.check_output(command, env=env, text=True).strip()
    wall, cpu = seconds = clocks() - began
    print(f"{' '.join([side, *flags])}: {wall:.1f} s, {cpu:.1f} s of CPU, {report}", flush=True)
    return seconds


def measure_share(side, seeds, of):
    """The seconds for `of` seeds, from those for fewer. Starting Python counts once."""
    start_up, some = (measure(side, "--seeds", str(count)) for count in (0, seeds))
    return start_up + (some - start_up) * of / seeds


def clocks():
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return np.array([time.perf_counter(), used.ru_utime + used.ru_stime])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--functions", type=int, nargs="+", default=range(1, 25))
    parser.add_argument("--seeds", type=int, default=16)
    parser.add_argument("--budget", type=int, default=5000)
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=PEERS)
    parser.add_argument("--pycma-seeds", type=int, help="time only this many, and scale up")
    parser.add_argument("--memory", action="store_true", help="the peak at two budgets instead")
    parser.add_argument("--side", choices=SIDES, help="run this one alone, in this process")
    options = parser.parse_args()
    if options.side:
        gaps = np.array(SIDES[options.side](options.functions, options.seeds, options.budget))
        reached = gaps[..., None] <= np.logspace(2, -8, 51)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        share = f", {reached.mean():.3f} of the targets reached" if reached.size else ""
        print(f"{peak:.0f} MB{share}")
        return
    if options.memory:
        for budget in (options.budget, 100 * options.budget):
            measure("study", "--functions", "24", "--seeds", "2", "--budget", str(budget))
        return
    ours = measure("study")
    for name in options.peers:
        if name == "pycma" and options.pycma_seeds:
            wall, cpu = measure_share(name, options.pycma_seeds, options.seeds) / ours
        else:
            wall, cpu = measure(name) / ours
        print(f"{name} takes {wall:.1f} times the study's time, and {cpu:.1f} times its CPU time")
