"""The Kalman filter and the damped step, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from liso_jax._methods.gauss_newton import levenberg_marquardt
from liso_jax._methods.gauss_newton.kalman import LinearModel

RNG = np.random.default_rng(0)
JACOBIAN, RESIDUALS = RNG.normal(size=(6, 3)).astype("f"), RNG.normal(size=6).astype("f")


def damped_step(jacobian, residuals, radius):
    columns = jnp.column_stack([jacobian, residuals])
    return levenberg_marquardt.damped_step(columns.T @ columns, jnp.float32(radius), 8).offset


@jax.jit
def filtered(offsets, rows, noise):
    def observe(model, point):
        return model.observed(*point, noise, True), None

    blank = LinearModel.blank(rows.shape[1], jnp.ones(offsets.shape[1], bool), jnp.float32)
    return jax.lax.scan(observe, blank, (offsets, rows))[0]


def test_under_noise_the_filter_is_linear_regression():
    offsets = 0.01 * RNG.normal(size=(40, 3))  # too small for curvature to matter
    rows = RESIDUALS + offsets @ JACOBIAN.T + 0.01 * RNG.normal(size=(40, 6))
    design, model = np.column_stack([np.ones(40), offsets]), filtered(offsets, rows, 0.01)
    np.testing.assert_allclose(model.coefficients.T, np.linalg.lstsq(design, rows)[0], atol=0.005)
    np.testing.assert_allclose(model.covariance, 0.01 * np.linalg.inv(design.T @ design), rtol=0.01)


def test_after_a_step_the_slope_is_that_at_its_end():
    offsets = np.float32([[0], [1e-3]])
    model = filtered(offsets, (1 + offsets) ** 2, 0.0)
    moved = model.moved(jnp.array([0.5])).observed(jnp.zeros(1), jnp.array([1.5**2]), 0.0, True)
    np.testing.assert_allclose(moved.coefficients, [[1.5**2, 3]], rtol=0.02)  # a secant gives 2.5


@pytest.mark.parametrize("damping", [0, 0.3, 100])
def test_the_step_is_levenberg_and_marquardts_of_that_length(damping):
    step = -np.linalg.solve(JACOBIAN.T @ JACOBIAN + damping * np.eye(3), JACOBIAN.T @ RESIDUALS)
    radius = np.float32(np.linalg.norm(step) + (damping == 0))
    np.testing.assert_allclose(jax.jit(damped_step)(JACOBIAN, RESIDUALS, radius), step, atol=1e-5)


@pytest.mark.parametrize("last", [1.0, 0.0], ids=["free", "held"])
def test_with_many_residuals_the_step_is_that_of_least_squares(last):
    rng = np.random.default_rng(1)
    jacobian, residuals = rng.normal(size=(200, 3)) * [1, 0.01, last], rng.normal(size=200)
    step = jax.jit(damped_step)(jacobian, residuals, 1e3)
    np.testing.assert_allclose(step, -np.linalg.lstsq(jacobian, residuals)[0], 1e-4, 1e-6)
