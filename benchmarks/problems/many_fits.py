"""Small models that are fitted to each of many pixels, each with its own truth and noise.

`HELD_OUT` played no part in choosing a default.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Model(NamedTuple):
    curve: Callable
    least: tuple  # the truths are uniform between these two
    most: tuple
    start: tuple
    noise: float
    bounds: tuple | None = None

    def residuals(self, x, data):
        return self.curve(x) - data

    def data(self, count, seed=0):
        rng = np.random.default_rng(seed)
        truths = rng.uniform(self.least, self.most, (count, len(self.start)))
        exact = jax.jit(jax.vmap(self.curve))(np.float32(truths))
        return exact + np.float32(self.noise * rng.normal(size=exact.shape))

    @property
    def x0(self):
        return np.float32(self.start)

    @property
    def box(self):
        return self.bounds and tuple(np.float32(self.bounds))


def spot(side):
    """A round Gaussian on a background, as in localization microscopy."""
    rows, columns = np.indices((side, side), np.float32).reshape(2, -1)

    def curve(x):
        height, row, column, width, background = x
        distance = (rows - row) ** 2 + (columns - column) ** 2
        return height * jnp.exp(-distance / (2 * width**2)) + background

    middle, width = (side - 1) / 2, side / 5
    least = 300, middle - width / 2, middle - width / 2, 0.8 * width, 5
    most = 700, middle + width / 2, middle + width / 2, 1.2 * width, 15
    return Model(curve, least, most, (400, middle, middle, width, 8), 10)


_WEIGHTINGS = np.float32([0, 5, 10, 20, 30, 40, 60, 80, 100, 150, 200, 300, 400, 600, 800, 1000])
_DOSES = np.logspace(-9, -4, 24, dtype=np.float32)
_TIMES = np.linspace(0, 3, 60, dtype=np.float32)


def two_decays(x):
    """Perfusion and diffusion in a voxel of an MRI scan."""
    signal, share, fast, slow = x
    return signal * (
        share * jnp.exp(-fast * _WEIGHTINGS) + (1 - share) * jnp.exp(-slow * _WEIGHTINGS)
    )


def dose_response(x):
    low, high, half, slope = x
    return low + (high - low) * jax.nn.sigmoid(slope * (np.log10(_DOSES) - half))


def ring_down(x):
    size, rate, frequency, phase, level = x
    return size * jnp.exp(-rate * _TIMES) * jnp.cos(frequency * _TIMES + phase) + level


TUNED = {
    "spot, 5 x 5": spot(5),
    "spot, 11 x 11": spot(11),
    "two decays": Model(
        two_decays,
        (0.8, 0.1, 0.02, 0.0007),
        (1.2, 0.4, 0.08, 0.002),
        (1, 0.2, 0.03, 0.001),
        0.02,
        ((0, 0, 0.005, 0), (2, 1, 0.2, 0.004)),
    ),
}
HELD_OUT = {
    "dose response": Model(
        dose_response, (0, 80, -7.5, 1.5), (20, 120, -5.5, 3.5), (5, 100, -6.5, 2), 3
    ),
    "ring-down": Model(
        ring_down, (1, 0.5, 5.3, -0.5, -0.3), (3, 1.2, 6.7, 0.5, 0.3), (2, 1, 6, 0, 0), 0.1
    ),
}
