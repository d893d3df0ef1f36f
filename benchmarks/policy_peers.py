"""evosax's strategies, each tuned for the task, on `rl.train`'s network, episodes and statistics.

A physics engine takes longer to compile than to train on. So an episode is compiled once, and the
runs of all strategies and settings are stepped from Python.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax import algorithms
from jax.flatten_util import ravel_pytree

from liso_jax import rl
from liso_jax.rl._moments import Moments
from liso_jax.rl._policy import make_policy
from liso_jax.rl._rollout import first_observation, play

CHUNK = 256  # episodes that are played side by side
FRESH_KEY, FRESH_EPISODES = 12345, 200
SIGMAS = (0.01, 0.03, 0.1, 0.3, 1.0)
RATES = {"Open_ES": (0.1, 0.3, 1.0), "SNES": (0.0,), "Sep_CMA_ES": (0.0,)}  # Adam's, over sigma


class Setting(NamedTuple):
    name: str
    sigma: float
    rate: float

    def __str__(self):
        return f"{self.name}({self.sigma:g}" + f", lr {self.rate:.2g}" * (self.rate > 0) + ")"


GRID = [Setting(n, s, k * s) for n, rates in RATES.items() for s in SIGMAS for k in rates]


def strategy(name, size, x0, sigma, rate):
    if name == "Open_ES":
        made = algorithms.Open_ES(size, x0, True, optax.adam(rate), lambda _: sigma)
        return made, made.default_params
    made = getattr(algorithms, name)(size, x0)
    return made, made.default_params.replace(std_init=sigma)


class Run(NamedTuple):
    state: Any
    moments: Moments
    key: jax.Array
    sigma: jax.Array
    rate: jax.Array


@functools.partial(jax.jit, static_argnums=(0, 1))
def _start(name, size, nothing, *each):
    def start(x0, seed, sigma, rate):
        (made, params), key = strategy(name, size, x0, sigma, rate), jax.random.key(seed)
        return Run(made.init(key, x0, params), nothing, key, sigma, rate)

    return jax.vmap(start)(*each)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _ask(name, size, runs):
    """The runs, and the rows of their next batches. A batch plays one episode."""

    def ask(run):
        made, params = strategy(name, size, run.state.mean, run.sigma, run.rate)
        key, draw_key, episode_key = jax.random.split(run.key, 3)
        points, state = made.ask(draw_key, run.state, params)
        shared = jax.tree.map(lambda a: jnp.stack([a]).repeat(size, 0), (run.moments, episode_key))
        return run._replace(state=state, key=key), (points, *shared)

    runs, rows = jax.vmap(ask)(runs)
    return runs, jax.tree.map(lambda a: a.reshape(CHUNK, *a.shape[2:]), rows)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _tell(name, size, runs, *rows):
    def tell(run, points, returns, seen):
        made, params = strategy(name, size, run.state.mean, run.sigma, run.rate)
        losses = jnp.where(jnp.isfinite(returns), -returns, jnp.inf)
        state = made.tell(run.key, points, losses, run.state, params)[0]
        return run._replace(state=state, moments=run.moments.merge(seen, jnp.ones(size, bool)))

    rows = jax.tree.map(lambda a: a.reshape(-1, size, *a.shape[1:]), rows)
    return jax.vmap(tell)(runs, *rows)


class Arena:
    """One task's episodes, `CHUNK` at a time, for flat parameters."""

    def __init__(self, env):
        network, self.nothing = rl.MLP(env.action_space), Moments.empty(first_observation(env))
        init = jax.jit(lambda seed: network.init(jax.random.key(seed), self.nothing.mean))
        self.first_point = functools.cache(lambda seed: np.array(ravel_pytree(init(seed))[0]))
        unravel = ravel_pytree(init(0))[1]

        def episode(x, moments, key):
            return play(env, make_policy(network, unravel(x), moments.mean, moments.std()), key)

        self.play = jax.jit(jax.vmap(episode))
        fresh = jax.random.split(jax.random.key(FRESH_KEY), FRESH_EPISODES)
        self._fresh = fresh[np.arange(CHUNK) % FRESH_EPISODES]

    def judge(self, point, moments):
        """A policy's mean return on the fresh episodes."""
        rows = jax.tree.map(lambda a: np.repeat(np.array(a)[None], CHUNK, 0), (point, moments))
        returns = np.array(self.play(*rows, self._fresh)[0])[:FRESH_EPISODES]
        return np.nan_to_num(returns.mean(), nan=-np.inf)

    def train(self, settings, seeds, size, budget):
        """The fresh return of each setting's last mean, with the axes (setting, seed)."""
        found, count = {}, CHUNK // size
        for name in RATES:
            runs = [(each, seed) for each in settings if each.name == name for seed in seeds]
            for at in range(0, len(runs), count):
                group = (runs[at : at + count] * count)[:count]
                found |= zip(group, self._train_group(group, size, budget), strict=True)
        return np.array([[found[each, seed] for seed in seeds] for each in settings])

    def _train_group(self, group, size, budget):
        name = group[0][0].name
        each = [(self.first_point(seed), seed, *np.float32(s[1:])) for s, seed in group]
        runs = _start(name, size, self.nothing, *map(np.array, zip(*each, strict=True)))
        for _ in range(budget // size):
            runs, rows = _ask(name, size, runs)
            runs = _tell(name, size, runs, rows[0], *self.play(*rows))
        ends = jax.device_get((runs.state.mean, runs.moments))
        return [self.judge(*jax.tree.map(lambda a, i=i: a[i], ends)) for i in range(len(group))]

    def best_setting(self, size, budget, effort):
        """All settings play `effort` seeds, and the best four twice as many more."""
        seeds = 2000 + np.arange(3 * effort)
        first = self.train(GRID, seeds[:effort], size, budget)
        kept = np.argsort(-first.mean(1), kind="stable")[:4]
        more = self.train([GRID[i] for i in kept], seeds[effort:], size, budget)
        return GRID[kept[np.argmax(first[kept].sum(1) + more.sum(1))]]
