"""evosax's strategies, each tuned for the task, on `rl.train`'s network, episodes and statistics.

A physics engine takes longer to compile than to train on. So an `Arena` compiles an episode once,
and steps the runs of all settings from Python. `Trainer` is one compiled loop, for long runs.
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


def start(name, size, nothing, x0, seed, sigma, rate):
    (made, params), key = strategy(name, size, x0, sigma, rate), jax.random.key(seed)
    return Run(made.init(key, x0, params), nothing, key, sigma, rate)


def ask(name, size, run):
    """The run, its next batch, and the key of the one episode that all of the batch play."""
    made, params = strategy(name, size, run.state.mean, run.sigma, run.rate)
    key, draw_key, episode_key = jax.random.split(run.key, 3)
    points, state = made.ask(draw_key, run.state, params)
    return run._replace(state=state, key=key), points, episode_key


def tell(name, size, run, points, returns, seen):
    made, params = strategy(name, size, run.state.mean, run.sigma, run.rate)
    losses = jnp.where(jnp.isfinite(returns), -returns, jnp.inf)
    state = made.tell(run.key, points, losses, run.state, params)[0]
    return run._replace(state=state, moments=run.moments.merge(seen, jnp.ones(size, bool)))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _start(name, size, nothing, *each):
    return jax.vmap(functools.partial(start, name, size, nothing))(*each)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _ask(name, size, runs):
    """The runs, and a row for each episode of their next batches."""
    runs, points, keys = jax.vmap(functools.partial(ask, name, size))(runs)
    shared = jax.tree.map(lambda a: a.repeat(size, 0), (runs.moments, keys))
    return runs, (points.reshape(CHUNK, -1), *shared)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _tell(name, size, runs, *rows):
    rows = jax.tree.map(lambda a: a.reshape(-1, size, *a.shape[1:]), rows)
    return jax.vmap(functools.partial(tell, name, size))(runs, *rows)


class Episodes:
    """One task's episodes, for a network's flat parameters."""

    def __init__(self, env, network):
        self.env, self.network, self.nothing = env, network, Moments.empty(first_observation(env))
        init = jax.jit(lambda seed: network.init(jax.random.key(seed), self.nothing.mean))
        self.first_point = functools.cache(lambda seed: np.array(ravel_pytree(init(seed))[0]))
        self._unravel = ravel_pytree(init(0))[1]

    def policy(self, x, moments):
        return make_policy(self.network, self._unravel(x), *moments.statistics())

    def episode(self, x, moments, key):
        return play(self.env, self.policy(x, moments), key)


class Trainer(Episodes):
    @functools.partial(jax.jit, static_argnums=(0, 1, 2), donate_argnums=3)
    def _advance(self, name, size, run, batches):
        def step(_, run):
            run, points, key = ask(name, size, run)
            played = jax.vmap(self.episode, (0, None, None))(points, run.moments, key)
            return tell(name, size, run, points, *played)

        return jax.lax.fori_loop(0, batches, step, run)

    def train(self, setting, seed, size, marks):
        """Yields the policy after each of these numbers of batches."""
        name, floats = setting.name, np.float32(setting[1:])
        run = jax.jit(start, static_argnums=(0, 1))(
            name, size, self.nothing, self.first_point(seed), seed, *floats
        )
        for batches in np.diff(marks, prepend=0):
            run = self._advance(name, size, run, batches)
            yield self.policy(*jax.tree.map(jnp.copy, (run.state.mean, run.moments)))


def fresh_return(env, policy):
    key = jax.random.key(FRESH_KEY)
    return float(rl.evaluate(env, policy, key=key, num_episodes=FRESH_EPISODES).mean())


class Arena(Episodes):
    """The default network's episodes, `CHUNK` at a time."""

    def __init__(self, env):
        super().__init__(env, rl.MLP(env.action_space))
        self.play = jax.jit(jax.vmap(self.episode))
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
