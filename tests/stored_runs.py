"""Calls whose files release 0.3.0 wrote to `data/0.3.0`. Each takes the path and more keywords.

They were stopped on the way, unless their name says otherwise. Never write the files again.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from toy_environments import Steer

import liso_jax as liso
from liso_jax import experiments, host, rl

KEY = jax.random.key(0)
TIMES, DATA = np.arange(6.0), np.array([5.1, 2.9, 1.9, 1.1, 0.6, 0.5])
ES = liso.IsotropicES(0.05, 10)


def bowl(x, centre=3.0):
    return ((x - centre) ** 2).sum()


def default(path, fun=bowl, **options):
    return liso.minimize(fun, jnp.zeros(2), key=KEY, budget=400, checkpoint=path, **options)


def finished(path, fun=bowl, **options):
    return default(path, fun, method=ES, **options)


def noisy(path, **options):
    def fun(x, key):
        return -bowl(x) + 0.1 * jax.random.normal(key)

    options |= {"key": KEY, "budget": 2000, "stochastic": True, "log_scale": True}
    return liso.maximize(fun, jnp.ones(2), checkpoint=path, **options)


def wide_layer(path, budget=81, **options):
    def fun(w, key):
        return jnp.mean((jax.random.uniform(key, (8, 128)) @ w - 1) ** 2)

    options |= {"key": KEY, "budget": budget, "stochastic": True, "common_random_numbers": True}
    method = liso.CovarianceLiso(1e-3, 8)
    return liso.minimize(fun, jnp.zeros((128, 64)), method=method, checkpoint=path, **options)


def shared_noise(path, **options):
    def fun(x, key):
        return bowl(x) + jax.random.normal(key)

    options |= {"key": KEY, "budget": 6000, "stochastic": True, "common_random_numbers": True}
    return liso.minimize(fun, jnp.zeros(33), checkpoint=path, **options)


def fit(path, budget=80, **options):
    def decay(p):
        return p[1] * jnp.exp(-p[0] * TIMES) - DATA

    return liso.least_squares(
        decay, jnp.ones(2), key=KEY, budget=budget, checkpoint=path, **options
    )


def finished_fit(path):
    return fit(path, budget=300)


def training(path, **options):
    return rl.train(Steer(), lambda w, x: w * x, 0.0, key=KEY, checkpoint=path, **options)


def on_host(path, fun=bowl, **options):
    options = {"key": KEY, "budget": 200, "bounds": (-5, 5), "checkpoint": path} | options
    return host.minimize(fun, np.zeros(2), **options)


def with_a_wrong_known_value(path, fun=bowl, **options):
    known = [[1.0, 1.0], [2.0, 2.0]], [-1.0, 2.0]
    return on_host(path, fun, known=known, target=1e-6, **options)


def host_fit(path, budget=60, **options):
    def decay(p):
        return p[1] * np.exp(-p[0] * TIMES) - DATA

    return host.least_squares(decay, np.ones(2), key=KEY, budget=budget, checkpoint=path, **options)


def finished_host_fit(path):
    return host_fit(path, budget=155)


def host_posterior(path, log_density=lambda x: -bowl(x) / 2, **options):
    return host.posterior(log_density, np.zeros(1), key=KEY, budget=400, checkpoint=path, **options)


def study(path, num_seeds=2):
    problems = {"bowl": experiments.Problem(bowl, np.zeros(2), minimum=0.0, spread=1.0)}
    options = {"key": KEY, "budget": 100, "num_seeds": num_seeds, "checkpoint": path}
    return experiments.compare({"es": ES}, problems, **options)


def optuna_objective(trial):
    rate = trial.suggest_float("rate", 1e-5, 1e-1, log=True)
    return (math.log10(rate) + 3) ** 2 + (trial.suggest_float("drop", 0, 1) - 0.3) ** 2
