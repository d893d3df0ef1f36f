"""Each entry point of both drivers, against a closed form.

It needs no extra, and also runs by itself, to try an installation: python -I answers.py
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from numpy.testing import assert_allclose

import liso_jax as liso
from liso_jax import control, experiments, host, interop, rl

CENTRE = np.float32([1.0, -2.0, 0.5])
PRECISION = np.float32([[2.0, 0.8, 0.0], [0.8, 1.0, 0.3], [0.0, 0.3, 4.0]])
START = np.zeros(3, "float32")
key = functools.partial(jax.random.key, 0)  # made late, so that importing claims no device


def bowl(x):
    return (x - CENTRE) @ PRECISION @ (x - CENTRE) / 2


def hill(x):
    return -bowl(x)


def minimum(driver, **options):
    found = driver.minimize(bowl, START, key=key(), budget=600, **options)
    assert found.success, found.message
    assert_allclose(found.x, CENTRE, atol=1e-3)


def maximum(driver):
    assert_allclose(driver.maximize(hill, START, key=key(), budget=600).x, CENTRE, atol=1e-3)


def seeds():
    def run(key):
        return liso.minimize(bowl, START, key=key, budget=6000, method=liso.AdaptiveLiso()).x

    found = jax.jit(jax.vmap(run))(jax.random.split(key(), 8))
    assert_allclose(found, np.tile(CENTRE, (8, 1)), atol=0.1)


def large_model():
    """One row of 8,192 weights is read, and is to be all ones."""

    def loss(table, key):
        return jnp.sum((table[jnp.array([3])] - 1) ** 2)

    noise = {"stochastic": True, "common_random_numbers": True}
    found = liso.minimize(loss, np.full((512, 16), 0.5, "float32"), key=key(), budget=6000, **noise)
    assert_allclose(found.x[3], 1, atol=0.01)


def fit(driver):
    """A polynomial through data with little noise, whose errors TF32 would ruin."""
    design = np.vander(np.linspace(-1, 1, 200), 8)
    data = design.sum(1) + 1e-3 * np.random.default_rng(0).normal(size=200)
    best, (squares,), *_ = np.linalg.lstsq(design, data)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / (200 - 8))
    design, data = np.float32(design), np.float32(data)
    start = np.full(8, 0.5, "float32")
    found = driver.least_squares(lambda x: design @ x - data, start, key=key(), budget=400)
    assert found.success, found.message
    assert_allclose((found.x - best) / errors, 0, atol=0.3)
    assert_allclose(found.standard_error, errors, rtol=0.05)


def posterior(driver):
    found = driver.posterior(hill, START, key=key(), budget=4000)
    covariance = np.linalg.inv(PRECISION)
    assert found.success, found.message
    assert_allclose(found.mean, CENTRE, atol=0.1)
    assert_allclose(found.covariance, covariance, atol=0.1)
    assert_allclose(found.log_evidence, np.linalg.slogdet(2 * np.pi * covariance)[1] / 2, atol=0.05)


def average():
    points = np.random.default_rng(0).uniform(-3, 3, (20_000, 3))
    assert_allclose(liso.laplace_average(points, jax.vmap(bowl)(points)).x, CENTRE, atol=0.15)


def study():
    methods, problems = {"a": liso.IsotropicES(0.1)}, {"b": experiments.Problem(bowl, START)}
    found = experiments.compare(methods, problems, key=key(), budget=30_000, num_seeds=4)
    assert_allclose(found.best[..., -1], 0, atol=0.01)


def error_curves():
    problem = experiments.Problem(bowl, START, minimizer=CENTRE)
    found = experiments.error_curves(
        liso.AdaptiveLiso(), problem, key=key(), budget=6000, num_seeds=4
    )
    assert_allclose(found.mean[-1], 0, atol=0.01)


class Cancel:
    """The best action is minus the observation, for a return of 0. Doing nothing gives -5."""

    max_steps = 5
    action_space = rl.Continuous(-5, 5, (1,))

    def reset(self, key):
        return (jax.random.normal(key, (1,)),) * 2

    def step(self, key, state, action):
        return *self.reset(key), -jnp.sum((state + action) ** 2), False


def policy():
    found = rl.train(Cancel(), key=key(), budget=4096)
    assert_allclose(rl.evaluate(Cancel(), found.policy, key=key()).mean(), 0, atol=0.5)


def planner():
    """Far from the goal, the best action is the limit."""
    found = control.Planner(lambda x, u: x + u, lambda x, u: x**2, horizon=5, bounds=(-1, 1))
    assert_allclose(found.act(key(), found.init(0.0), 10.0)[0], -1, atol=0.01)


def scipy_method():
    found = scipy.optimize.minimize(bowl, np.zeros(3), method=interop.scipy_method)
    assert_allclose(found.x, CENTRE, atol=1e-3)


CHECKS = {
    "minimize": lambda: minimum(liso),
    "maximize": lambda: maximum(liso),
    "minimize under vmap": seeds,
    "minimize on a large model": large_model,
    "least_squares": lambda: fit(liso),
    "posterior": lambda: posterior(liso),
    "laplace_average": average,
    "compare": study,
    "error_curves": error_curves,
    "rl.train": policy,
    "Planner": planner,
    "host.minimize": lambda: minimum(host),
    "host.maximize": lambda: maximum(host),
    "host.least_squares": lambda: fit(host),
    "host.posterior": lambda: posterior(host),
    "scipy_method": scipy_method,
}

if __name__ == "__main__":
    for name, check in (CHECKS | {"workers": lambda: minimum(host, workers=2)}).items():
        print(name, flush=True)
        check()
