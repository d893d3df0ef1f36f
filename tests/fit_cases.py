"""Models and references for the tests of fits."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import liso_jax as liso
from liso_jax import host

KEY = jax.random.key(0)
TIMES = np.linspace(0, 5, 40)
NOISE = np.random.default_rng(0).normal(size=len(TIMES))
START = np.array([4, 1, 0.5])
DRIVERS = {"compiled": (liso, jnp), "host": (host, np)}


def decay(p, t=TIMES, xp=np):
    return p[0] * xp.exp(-p[1] * t) + p[2]


def peak(p, t, xp=np):
    return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)


DATA = decay([5, 0.8, 1]) + 0.05 * NOISE


def reference(residuals, start):
    """The minimum near `start` and its standard errors, by SciPy on exact float64 derivatives."""
    start = np.array(start, float)

    def jacobian(x):
        steps = 1e-30 * np.where(x == 0, 1, abs(x))
        return np.array([residuals(x + 1j * step).imag for step in np.diag(steps)]).T / steps

    scale = np.linalg.norm(residuals(start))
    units = scale / np.linalg.norm(jacobian(start), axis=0).clip(1e-200)
    found = scipy.optimize.least_squares(
        lambda u: residuals(start + units * u) / scale,
        0 * start,
        lambda u: jacobian(start + units * u) * units / scale,
        method="lm",
    )
    variance = 2 * found.cost / (len(found.fun) - len(start))
    errors = np.linalg.norm(np.linalg.pinv(found.jac), axis=1) * variance**0.5
    return start + units * found.x, units * errors


def assert_is_right(fit, x, errors, within=0.05, rtol=0.02):
    assert fit.success, fit.message
    np.testing.assert_allclose((np.array(fit.x, float) - x) / errors, 0, atol=within)
    np.testing.assert_allclose(fit.standard_error, errors, rtol=rtol)
