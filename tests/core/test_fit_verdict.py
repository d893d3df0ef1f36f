"""Whenever a fit is a success it is right, whatever its units, start, jitter and budget."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fit_cases import KEY, reference

import liso_jax as liso

COUNT, GRID = 96, np.linspace(-3, 3, 48)


def model(kind, p, t, xp):
    """A peak, a step or a ringing, on a level. Each has a height, a place and a width."""
    z = (t - p[1]) / p[2]
    shapes = xp.exp(-(z**2) / 2), xp.tanh(z), xp.cos(z) / (1 + z**2 / 4)
    return p[0] * sum(shape * (kind == k) for k, shape in enumerate(shapes)) + p[3]


def residuals(p, kind, t, data, jitter, sizes):
    """The jitter is a function of `p`, as a solver's is, and has no slope to speak of."""
    phase = ((p - sizes[0]) / sizes[1] * jnp.array([1234.5, 2345.6, 3456.7, 4567.8])).sum()
    return model(kind, p, t, jnp) - data + jitter * jnp.sin(phase * jnp.arange(50, 50 + len(t)))


def problems(dtype, seed=0):
    rng, digits = np.random.default_rng(seed), {np.float32: 4, np.float64: 9}[dtype]
    for number in range(COUNT):
        height, width = 10 ** rng.uniform(-21, 12), 10 ** rng.uniform(-9, 9)
        place = width * rng.choice([0, 10 ** rng.uniform(0, digits)])
        sizes = np.array([height, width, width, height])
        truth = np.array([0, place, 0, 0]) + sizes * rng.uniform([1, -0.5, 0.6, -1], [2, 0.5, 1, 1])
        start = truth + sizes * rng.uniform(-1, 1, 4) * [0.5, 0.5, 0.2, 0.5]
        start[3] = rng.choice([start[3], 0, 1e-10 * height])
        t, noise = dtype(place + width * GRID), height * 10 ** rng.uniform(-3, -1)
        data = model(number % 3, truth, t.astype(float), np) + noise * rng.normal(size=len(t))
        jitter = noise * rng.choice([0, 0, 10 ** rng.uniform(-4, -0.5)])
        yield dtype(start), number % 3, t, dtype(data), dtype(jitter), dtype([truth, sizes])


def judged(dtype, budget, seed=0):
    """Which fits are successes, and of those how far off the answers and the errors are."""
    cases = list(problems(dtype, seed))
    with jax.enable_x64(dtype == np.float64):
        fit = functools.partial(liso.least_squares, residuals, key=KEY, budget=budget)
        fits = jax.vmap(lambda x0, *args: fit(x0, args=args))(
            *map(np.array, zip(*cases, strict=True))
        )
        fits = jax.device_get(fits)
    misses = np.zeros((COUNT, 2))
    for k in np.flatnonzero(fits.success):
        _, kind, t, data, *_ = cases[k]
        x, errors = reference(
            lambda p, case=(kind, t, data): model(case[0], p, case[1].astype(float), np) - case[2],
            fits.x[k],
        )
        misses[k] = (
            abs((fits.x[k] - x) / errors).max(),
            abs(fits.standard_error[k] / errors - 1).max(),
        )
    return fits, misses


@pytest.mark.parametrize(
    ("dtype", "budget", "least_share"),
    [
        (np.float32, None, 0.85),
        pytest.param(np.float64, None, 0.85, marks=pytest.mark.slow),
        pytest.param(np.float32, 40, 0.5, marks=pytest.mark.slow),
        pytest.param(np.float64, 80, 0.8, marks=pytest.mark.slow),
        pytest.param(np.float32, 800, 0.85, marks=pytest.mark.slow),
    ],
)
def test_a_success_is_a_minimum_with_true_errors(dtype, budget, least_share):
    fits, misses = judged(dtype, budget)
    assert misses[:, 0].max() < 1 / 3
    assert misses[:, 1].max() < 0.1
    assert fits.success.mean() > least_share
    if budget is None:
        is_smooth = np.array([case[4] == 0 for case in problems(dtype)])
        assert fits.success[is_smooth].mean() > 0.95
