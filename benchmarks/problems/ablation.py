"""Problems for the rules of CovarianceLiso that BBOB does not reach. Each has a minimum of 0."""

import jax
import jax.numpy as jnp
import numpy as np

import liso_jax as liso
from liso_jax.experiments import Problem


def lasting_noise(dim):
    """Under unit noise, for budgets at which a run comes to rest."""
    functions = {
        "skewed": lambda x: jnp.sum(jnp.expm1(x - 1) - (x - 1)),
        "two basins": lambda x: 200 * jnp.minimum((x + 0.2) @ (x + 0.2) + 0.015, (x - 1) @ (x - 1)),
        "far away": lambda x: jnp.sum((x - 3000) ** 2) / 1e3,
    }

    def problem(fun):
        def noisy(x, key):
            return fun(x) + jax.random.normal(key)

        return Problem(noisy, np.zeros(dim), stochastic=True, minimum=0.0, noiseless=fun, sigma=2.0)

    return {name: problem(fun) for name, fun in functions.items()}


def _objective(x, p):
    y = x - p["minimizer"]
    return p["slope"] @ y + jnp.sum((p["axes"] @ y) ** 2)


def _levels(x, p):
    y = x - p["minimizer"]
    level = p["normals"] @ y + p["bend"] * jnp.sum((p["bowls"] @ y) ** 2, -1) - p["room"]
    return p["unit"] * jnp.expm1(p["steepness"] * level.clip(max=60)) / p["steepness"]


def constrained(dim, count=24, angle=None, decades=0):
    """Built from their optimality conditions, with 1 to `dim` of `dim + 2` constraints active.

    With an `angle`, the constraints face each other in pairs, and leave a thin wedge between them.
    The coordinates' effects on them differ by up to `decades`.
    """
    problems, rows = {}, dim + 2
    for number in range(count):
        rng = np.random.default_rng([0, number])
        is_active = np.arange(rows) < [1, dim // 2, dim - 1, dim][number % 4]
        normals = rng.normal(size=(rows, dim)) / dim**0.5
        if angle is not None:
            normals[1::2] = angle * normals[1::2] - normals[:-1:2]
        normals *= np.logspace(-decades / 2, decades / 2, dim)
        multipliers = is_active * 10 ** rng.uniform(-1, 1, rows)
        axes = (
            np.logspace(0, number % 3, dim)[:, None] * np.linalg.qr(rng.normal(size=(dim, dim)))[0]
        )
        p = {
            "minimizer": rng.uniform(-3, 3, dim),
            "normals": normals,
            "slope": -multipliers @ normals,
            "axes": axes * (0 if number % 8 == 7 else 0.5),
            "bowls": rng.normal(size=(rows, dim, dim)) / dim,
            "bend": rng.choice([0, 0.1, 1], rows),
            "room": ~is_active * rng.uniform(0.1, 2, rows),
            "unit": 10 ** rng.uniform(-2, 3, rows),
            "steepness": rng.choice([1e-6, 1e-6, 0.3], rows),
        }
        lower = np.full(rows, -np.inf)
        if number % 5 == 4:  # an equality, in units that make a study's tolerance tight
            lower[0], p["unit"][0] = 0, 1e3
        options = {"bounds": (-6, 6), "args": (p,), "spread": 4.0, "sigma": 2.0, "minimum": 0.0}
        limits = liso.Constraint(_levels, lower, 0)
        problems[str(number)] = Problem(_objective, np.zeros(dim), constraints=limits, **options)
    return problems


def _mixed(x, goal, scales):
    return scales @ (x - goal) ** 2


def mixed(dim):
    """Ellipsoids in which half of the coordinates are whole, and those matter least or most."""
    goal, is_whole = np.arange(dim) - dim // 2, np.arange(dim) < dim // 2
    options = {"integrality": is_whole, "spread": 4.0, "sigma": 2.0, "minimum": 0.0}
    return {
        str(k): Problem(_mixed, np.zeros(dim), args=(goal, np.logspace(-k, k, dim)), **options)
        for k in (-3, -1, 1, 3)
    }


def _schwefel(x, turn):
    y = jnp.clip(420.968746 + turn @ (x - 300), -500, 500)
    return jnp.sum(418.9828872724338 - y * jnp.sin(jnp.abs(y) ** 0.5) + 1e-6 * (x - 300) ** 2)


def boxed(dim):
    """Schwefel's function, whose best minima lie far apart, turned in pairs of coordinates."""
    options = {"bounds": (-500, 500), "spread": 400.0, "minimum": 0.0}
    turns = {a: [[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in (0.1, 0.3, 0.6)}
    return {
        str(a): Problem(_schwefel, np.zeros(dim), args=(np.kron(np.eye(dim // 2), t),), **options)
        for a, t in turns.items()
    }
