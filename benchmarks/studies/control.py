"""`control.Planner` at its defaults against MPPI and CEM, each tuned for the task on a grid.

    python -m benchmarks control               # closed-loop cost at equal rollouts
    python -m benchmarks control --time        # one `act` over one bare MPPI step, in a minute
    python -m benchmarks control --ample       # ours with 16 times the rollouts: what is left
    python -m benchmarks control --ablation    # the planner's constants, on the tuning tasks

The peers are tuned on seeds of their own. Ours runs with the cost in three units, and the worst
is reported. A peer's result would be the same in each, once it was tuned again.

Costs are means of 16 seeds at 256 rollouts a step (4 and 64 for the crane), to which ours adds two
for its average. The peers have white noise. The defaults were chosen on the --tuning tasks, though
the acrobot also counted against wider far draws.
"""

import argparse
import dataclasses
import functools
import itertools
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.control import REPORTED, TUNING
from benchmarks.timing import describe_machine
from liso_jax import control
from liso_jax.control import _noise, _planner

TINY = [
    "--tasks pendulum --steps 2",
    "--tasks pendulum --time",
    "--tasks pendulum --steps 2 --ablation",
]
UNITS = (1e-4, 1.0, 1e4)
WIDTHS = (0.02, 0.1, 0.25, 0.5, 1.0, 2.0)  # an action's range is 2
TEMPERATURES = (0.01, 0.1, 0.3, 1.0, 3.0, 10.0)
ELITE_SHARES = (0.03, 0.1, 0.25)
CEM_ROUNDS = (1, 4)
# A physics engine is slow, so it gets fewer seeds and a part of each grid.
SEEDS, TUNING_SEEDS = {True: 4, False: 16}, {True: 1, False: 4}
ABLATIONS = {
    "white noise": {"smoothness": 0.0},
    "noise that does not fade": {"_FADE": 0.0},
    "no scatter of scales": {"_SCATTER": 0.0},
    "no growth of the width": {"_GROWTH": 0.0},
    "no wide draws": {"_WIDE_SHARE": 0.0},
    "a width of at most sigma": {"_WIDEST": 1.0},
}
PROGRAM_ABLATIONS = {  # these change the program, so each compiles again
    "no far draws": (_noise, "_FAR_SHARE", 0.0),
    "noise that fades on a bound too": (_noise, "is_at_bound", lambda plan, *_: plan > np.inf),
    "an effective size of the square root": (_planner, "_SIZE_POWER", 1 / 2),
}


def rollouts(task, state, plans):
    """The cost of each of the plans, which are stacked on the last axis."""

    def advance(carry, action):
        return (task.step(carry[0], action), carry[1] + task.cost(carry[0], action)), None

    return jax.vmap(lambda plan: jax.lax.scan(advance, (state, 0.0), plan)[0][1], 2)(plans)


def draw(key, mean, width, count):
    noise = jax.random.normal(key, (*mean.shape, count))
    return jnp.clip(mean[..., None] + width[..., None] * noise, -1, 1)


def first_and_rest(plan):
    return plan[0], jnp.concatenate([plan[1:], plan[-1:]])


def mppi(task, width, temperature):
    def act(key, mean, state):
        plans = draw(key, mean, jnp.asarray(width), task.rollouts)
        return first_and_rest(plans @ jax.nn.softmax(-rollouts(task, state, plans) / temperature))

    return jnp.zeros((task.horizon, task.size)), act


def cem(rounds):
    def make(task, width, elite_share):
        count = task.rollouts // rounds
        elites = jnp.maximum(jnp.round(elite_share * count), 2)

        def act(key, mean, state):
            def refit(gaussian, key):
                plans = draw(key, *gaussian, count)
                ranks = rollouts(task, state, plans).argsort().argsort()
                weights = (ranks < elites) / elites
                mean = plans @ weights
                return (mean, jnp.sqrt((plans - mean[..., None]) ** 2 @ weights)), None

            start = mean, jnp.full_like(mean, width)
            return first_and_rest(jax.lax.scan(refit, start, jax.random.split(key, rounds))[0][0])

        return jnp.zeros((task.horizon, task.size)), act

    return make


def ours(task, unit=1.0, **options):
    planner = control.Planner(
        task.step,
        lambda state, action: unit * task.cost(state, action),
        horizon=task.horizon,
        bounds=(-1, 1),
        batch_size=task.rollouts,
        **options,
    )
    return planner.init(jnp.zeros(task.size)), planner.act


def closed_loop(task, make):
    """`mean_cost(settings, seeds)`. The settings are traced, so a grid compiles once."""

    @jax.jit
    def episode(settings, seed):
        plan, act = make(task, *settings)
        start_key, key = jax.random.split(jax.random.key(seed))

        def advance(carry, key):
            state, plan = carry
            action, plan = act(key, plan, state)
            return (task.step(state, action), plan), task.cost(state, action)

        keys = jax.random.split(key, task.steps)
        return jax.lax.scan(advance, (task.start(start_key), plan), keys)[1].sum()

    return lambda settings, seeds: np.mean([episode(settings, seed) for seed in seeds])


def tuned(task, make, grid, seeds):
    """A peer's cost on `seeds` at the grid's best settings, and those settings."""
    mean_cost = closed_loop(task, make)
    own_seeds = range(2000, 2000 + TUNING_SEEDS[task.physics])
    best = min(itertools.product(*grid), key=lambda settings: mean_cost(settings, own_seeds))
    return mean_cost(best, seeds), best


def reported_seeds(task):
    return range(1000, 1000 + SEEDS[task.physics])


def compare(makers):
    print("| task | ours | MPPI (width, temperature) | CEM (width, elites, rounds) | ratios |")
    ratios = []
    for make_task in makers:
        task = make_task()
        seeds = reported_seeds(task)
        widths, temperatures = WIDTHS, TEMPERATURES
        if task.physics:
            widths, temperatures = WIDTHS[1:5], TEMPERATURES[1::2]
        mean_cost = closed_loop(task, ours)
        cost = max(mean_cost((unit,), seeds) for unit in UNITS)
        by_mppi = tuned(task, mppi, (widths, temperatures), seeds)
        by_cem = min(
            (score, (*settings, rounds))
            for rounds in CEM_ROUNDS
            for score, settings in [tuned(task, cem(rounds), (widths, ELITE_SHARES), seeds)]
        )
        ratios.append(cost / min(by_mppi[0], by_cem[0]))
        over = f"{cost / by_mppi[0]:.3f}, {cost / by_cem[0]:.3f}"
        peers = " | ".join(f"{score:.4g} {settings}" for score, settings in (by_mppi, by_cem))
        print(f"| {make_task.__name__} | {cost:.4g} | {peers} | {over} |", flush=True)
    print(f"Mean ratio to the better peer: {np.mean(ratios):.3f}\n")


def with_ample_rollouts(makers):
    for make_task in makers:
        task = make_task()
        mean_cost = closed_loop(dataclasses.replace(task, rollouts=16 * task.rollouts), ours)
        print(f"{make_task.__name__}: {mean_cost((), reported_seeds(task)):.4g}", flush=True)


def time_one_act(makers):
    """By the process's own CPU time, in turns, so that other programs disturb it little."""

    def seconds(act, *arguments, calls=20):
        began = time.process_time()
        for _ in range(calls):
            jax.block_until_ready(act(*arguments))
        return (time.process_time() - began) / calls

    for make_task in makers:
        task, key = make_task(), jax.random.key(0)
        state = task.start(key)
        turns = [(jax.jit(act), key, plan, state) for plan, act in (ours(task), mppi(task, 0.5, 1))]
        times = np.array([[seconds(*turn) for turn in turns] for _ in range(26)])[1:]
        own, ratio = np.median(times[:, 0]), np.median(times[:, 0] / times[:, 1])
        print(f"{make_task.__name__}: {1e6 * own:.0f} us, {ratio:.2f} of MPPI's", flush=True)


def ablate(makers):
    def costs(change, loops):
        return np.array([loop((defaults | change,), range(16)) for loop in loops])

    def variant(task, constants):
        constants = dict(constants)
        plan, act = ours(task, smoothness=constants.pop("smoothness"))

        def patched(*arguments):
            with mock.patch.multiple(_noise, **constants):
                return act(*arguments)

        return plan, patched

    def show(name, ratios):
        print(f"{name}: {ratios.round(2)}, mean {ratios.mean():.2f}", flush=True)

    def new_loops():
        return [closed_loop(make(), variant) for make in makers]

    known = vars(_noise) | {"smoothness": control.Planner.smoothness}
    defaults = {name: known[name] for change in ABLATIONS.values() for name in change}
    print("Cost over the default's on", ", ".join(make.__name__ for make in makers))
    loops = new_loops()
    unchanged = costs({}, loops)
    for name, change in ABLATIONS.items():
        show(name, costs(change, loops) / unchanged)
    for name, patch in PROGRAM_ABLATIONS.items():
        with mock.patch.object(*patch):
            show(name, costs({}, new_loops()) / unchanged)


def shortened(make, steps):
    return functools.wraps(make)(lambda: dataclasses.replace(make(), steps=steps))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time", action="store_true")
    parser.add_argument("--ample", action="store_true")
    parser.add_argument("--ablation", action="store_true")
    parser.add_argument("--tuning", action="store_true", help="the tuning tasks, not the reported")
    tasks = {make.__name__: make for make in (*REPORTED, *TUNING)}
    parser.add_argument("--tasks", nargs="+", choices=list(tasks), help="only these")
    parser.add_argument("--steps", type=int, help="of an episode")
    options = parser.parse_args()
    describe_machine()
    makers = TUNING if options.tuning or options.ablation else REPORTED
    if options.tasks:
        makers = [tasks[name] for name in options.tasks]
    if options.steps:
        makers = [shortened(make, options.steps) for make in makers]
    if options.ablation:
        ablate(makers)
    elif options.time:
        time_one_act(makers)
    elif options.ample:
        with_ample_rollouts(makers)
    else:
        compare(makers)
