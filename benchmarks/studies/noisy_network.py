"""`maximize` on a network's noisy return, against evosax's strategies from the same sigma.

The function plays one episode of a task of the `policy` study, with a 16 x 16 tanh network on raw
observations. All points of a batch get the same episode. The peers have a batch of 32, and Open_ES
a learning rate of 0.3 sigma. Answers are judged on 200 fresh episodes, and a `±` is the standard
error over seeds.
"""

import argparse
import functools

import jax
import numpy as np

import liso_jax as liso
from benchmarks.peers.policy import FRESH_EPISODES, FRESH_KEY, RATES, Episodes, strategy
from benchmarks.problems.policy import TASKS
from benchmarks.studies.policy import standard_error
from liso_jax import rl

TINY = ["--task aiming --budget 64 --seeds 2 --sigmas 0.1"]
BATCH = 32


def ours(fun, budget, x0, key, sigma):
    options = {"stochastic": True, "common_random_numbers": True}
    method = liso.CovarianceLiso(sigma)
    return liso.maximize(fun, x0, key=key, budget=budget, method=method, **options).x


def peer(name, fun, budget, x0, key, sigma):
    made, params = strategy(name, BATCH, x0, sigma, 0.3 * sigma)

    def step(state, key):
        draw_key, episode_key = jax.random.split(key)
        points, state = made.ask(draw_key, state, params)
        losses = -jax.vmap(fun, (0, None))(points, episode_key)
        return made.tell(key, points, losses, state, params)[0], None

    keys = jax.random.split(key, budget // BATCH)
    return jax.lax.scan(step, made.init(key, x0, params), keys)[0].mean


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--task", choices=list(TASKS), default="Pendulum")
    add("--budget", type=int, default=4096)
    add("--seeds", type=int, default=16)
    add("--sigmas", type=float, nargs="+", default=[0.1, 0.3])
    sides = {"maximize": ours} | {name: functools.partial(peer, name) for name in RATES}
    add("--sides", nargs="+", choices=list(sides), default=list(sides))
    options = parser.parse_args()
    env = TASKS[options.task]()
    task = Episodes(env, rl.MLP(env.action_space))
    fresh = jax.random.split(jax.random.key(FRESH_KEY), FRESH_EPISODES)
    starts = np.array([task.first_point(seed) for seed in range(options.seeds)])
    keys = jax.random.split(jax.random.key(0), options.seeds)

    def fun(x, key):
        return task.episode(x, task.nothing, key)[0]

    judge = jax.jit(jax.vmap(lambda x: jax.vmap(fun, (None, 0))(x, fresh).mean()))
    print("| method |", *(f"sigma {sigma:g} |" for sigma in options.sigmas))
    for name in options.sides:
        run = jax.jit(jax.vmap(functools.partial(sides[name], fun, options.budget), (0, 0, None)))
        returns = (np.array(judge(run(starts, keys, sigma))) for sigma in options.sigmas)
        cells = (f"{each.mean():.4g} ± {standard_error(each):.2g} |" for each in returns)
        print(f"| {name} |", *cells, flush=True)
