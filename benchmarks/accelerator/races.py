"""Timed runs. Each side of a race is a function that returns a `Timing`."""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import liso_jax as liso
from benchmarks.peers.evosax import trace_strategy
from benchmarks.problems.policy import swing_up
from benchmarks.studies import large_model
from benchmarks.timing import best_time
from liso_jax import experiments, rl

PAPER_ERROR = 1e-3  # squared, from the minimizer
GAP = 1e-4
SQUARES = 1e-6
RETURN = 45.0  # a tuned peer ends at 55
IN_TURN = 3  # seeds behind the steps to the target, where a program takes only one


class Timing(NamedTuple):
    step_seconds: float  # for all the seeds or fits together
    target_seconds: float | None  # None if half of them or more miss the target
    compile_seconds: float  # what the first call takes beyond a later one


def timed(function, *args):
    """The result, the seconds of a run, and those of compiling."""
    began = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    first = time.perf_counter() - began
    seconds = best_time(function, *args, patience=1.0)
    return result, seconds, max(first - seconds, 0)


def timing(seconds, compiling, steps, marks, is_reached):
    """`is_reached` has a row for each seed, and a column for each number of steps in `marks`."""
    needed = float(np.median(np.where(is_reached, marks, np.inf).min(-1)))
    step = seconds / steps
    return Timing(step, needed * step if needed < np.inf else None, compiling)


def over_seeds(run, seeds):
    if seeds > 1:
        return timed(jax.jit(jax.vmap(run)), jax.random.split(jax.random.key(0), seeds))
    run = jax.jit(run)
    _, *times = timed(run, jax.random.key(0))
    results = [run(jax.random.key(seed)) for seed in range(IN_TURN)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results), *times


def strategy(name, fun, x0, size, steps, seeds, observe, target, **settings):
    from evosax import algorithms

    def run(key):
        given = getattr(algorithms, name), fun, x0, size, steps, key
        return trace_strategy(*given, observe, **settings)[1]

    found, *times = over_seeds(run, seeds)
    return timing(*times, steps, np.arange(1, steps + 1), found <= target)


def paper(steps, seeds):
    """The adaptive panel for the sphere at d = 4."""
    fun, x0, sigma, size = experiments.sphere, np.full(4, 2, "float32"), 0.5, 300

    def ours():
        given = liso.AdaptiveLiso(sigma, batch_size=size), experiments.Problem(fun, x0)
        options = {"key": jax.random.key(0), "budget": steps * size, "num_seeds": seeds}
        found, *times = timed(lambda: experiments.error_curves(*given, **options))
        return timing(*times, steps, found.num_evals / size, found.errors <= PAPER_ERROR)

    def peer():
        given = fun, jnp.array(x0), size, steps, seeds, lambda state: (state.mean**2).sum()
        return strategy("Sep_CMA_ES", *given, PAPER_ERROR, std_init=sigma)

    return {"liso_jax": ours, "Sep_CMA_ES": peer}


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def minimize(size, steps, seeds):
    """Rosenbrock's function at d = 10."""
    x0 = np.full(10, -1, "float32")

    def ours():
        options = {"budget": steps * size + 1, "method": liso.CovarianceLiso(1.0, size)}

        def run(key):
            history = liso.minimize(rosenbrock, x0, key=key, **options).history
            return history.num_evals / size, history.best_fun <= GAP

        found, *times = over_seeds(run, seeds)
        return timing(*times, steps, *found)

    def peer():
        given = rosenbrock, jnp.array(x0), size, steps, seeds, lambda state: state.best_fitness
        return strategy("CMA_ES", *given, GAP)

    return {"liso_jax": ours, "CMA_ES": peer}


def decay(x, data):
    return x[0] * jnp.exp(-x[1] * jnp.linspace(0, 5, 60)) + x[2] - data


def fits(count):
    """Exact decays of 60 points. The time to the target is that of the whole call."""

    def side(solve):
        def run(key):
            data = decay(jax.random.uniform(key, (3,), minval=0.5, maxval=2), 0)
            x, steps = solve(key, data)
            return (decay(x, data) ** 2).sum(), steps

        (squares, steps), *times = over_seeds(run, count)
        return timing(*times, int(steps.max()), int(steps.max()), squares[:, None] <= SQUARES)

    def ours(key, data):
        found = liso.least_squares(decay, jnp.ones(3), key=key, args=(data,))
        return found.x, found.num_evals

    def peer(key, data):
        from benchmarks.peers.optimistix import levenberg_marquardt

        return levenberg_marquardt(decay, jnp.ones(3), data)

    return {"liso_jax": lambda: side(ours), "optimistix": lambda: side(peer)}


def policy(size, steps):
    """Swinging up a pole. The peer has the setting that was tuned for this task."""

    def ours():
        options = {"budget": size * steps, "method": liso.CovarianceLiso(batch_size=size)}
        curve, *times = over_seeds(lambda key: rl.train(swing_up, key=key, **options).curve, 1)
        return timing(*times, steps, curve.num_episodes / size, curve.mean_return >= RETURN)

    def peer():
        from benchmarks.peers.policy import Setting, Trainer, fresh_return

        trainer = Trainer(swing_up, rl.MLP(swing_up.action_space))
        marks = np.unique(np.linspace(0, steps, 21).round().astype(int))[1:]
        setting = Setting("Open_ES", 0.3, 0.3)
        _, *times = timed(lambda: list(trainer.train(setting, 0, size, marks)))
        runs = (trainer.train(setting, seed, size, marks) for seed in range(IN_TURN))
        returns = np.array([[fresh_return(swing_up, each) for each in run] for run in runs])
        return timing(*times, steps, marks, returns >= RETURN)

    return {"liso_jax": ours, "Open_ES": peer}


def transformer(steps, *sizes):
    """Batches of 64 candidates, beside the forward passes alone. There is no target."""

    def side(name):
        loss, params = large_model.problem(*sizes)
        run = jax.jit(lambda params, key: large_model.SIDES[name](loss, params, key, 64, steps))
        _, seconds, compiling = timed(run, params, jax.random.key(0))
        return Timing(seconds / steps, None, compiling)

    return {"liso_jax": lambda: side("ours"), "forward passes": lambda: side("floor")}


# Those that may run out of time come last.
FULL = {
    "paper, 100 runs": paper(100, 100),
    "minimize, batch 8": minimize(8, 1500, 1),
    "minimize, batch 64": minimize(64, 500, 1),
    "minimize, batch 512": minimize(512, 300, 1),
    "minimize, batch 4,096": minimize(4096, 200, 1),
    "policy, batch 256": policy(256, 100),
    "minimize, batch 8, 100 seeds": minimize(8, 1500, 100),
    "transformer, 100 million weights": transformer(16, 1024, 7, 12_000, 128),
    "10,000 fits": fits(10_000),
    "minimize, batch 8, 10,000 seeds": minimize(8, 20, 10_000),
}
SMALL = {
    "paper, 4 runs": paper(100, 4),
    "minimize, batch 64, 2 seeds": minimize(64, 300, 2),
    "policy, batch 16": policy(16, 4),
    "8 fits": fits(8),
    "transformer, 14,000 weights": transformer(2, 32, 1, 32, 4),
}
