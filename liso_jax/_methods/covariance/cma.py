"""CMA-ES's covariance and step size, in whitened coordinates.

Equation numbers are those of Hansen, "The CMA Evolution Strategy: A Tutorial" (2016). A learning
rate of 1 / k spreads one update of a population k times larger over k batches.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math.weights import ratio
from liso_jax._methods.covariance.gaussian import Diagonal, Gaussian
from liso_jax._methods.covariance.tuning import Tuning
from liso_jax._methods.covariance.weights import Weights, mu_eff

_STALL = 0.4  # the excess at which h_sigma stalls p_c, in many coordinates. (45)


class Rates(NamedTuple):
    """For one batch."""

    c_sigma: Scalar
    c_c: Scalar
    step_size: Scalar  # c_sigma / d_sigma
    c_1: Scalar
    c_mu: Scalar
    negative: float  # the sum of the negative weights, where that of the positive is 1
    speedup: Scalar  # for what has only d numbers to learn (Ros and Hansen, 2008)

    @classmethod
    def of(
        cls, dim: int, size: int, tuning: Tuning, rate: Scalar, shape_share: Scalar | float = 1.0
    ) -> "Rates":
        mu = mu_eff(size)
        c_sigma = (mu + 2) / (dim + mu + 5)  # (55)
        d_sigma = 1 + c_sigma + 2 * max(math.sqrt((mu - 1) / (dim + 1)) - 1, 0)
        c_1 = 2 / ((dim + 1.3) ** 2 + mu)  # (57)
        c_mu = min(2 * (mu - 1.75 + 1 / mu) / ((dim + 2) ** 2 + mu), 1 - c_1)  # (58)
        # c_sigma and c_mu grow with the population, until they near 1 an update.
        return cls(
            c_sigma=jnp.minimum(c_sigma, rate),
            c_c=rate * (4 + mu / dim) / (dim + 4 + 2 * mu / dim),  # (56)
            step_size=rate * (c_sigma / d_sigma),
            c_1=rate * c_1 * shape_share,
            c_mu=jnp.minimum(c_mu * tuning.rank_mu_boost * shape_share, rate),
            negative=min(1 + c_1 / c_mu, (1 - c_1 - c_mu) / (dim * c_mu)),  # (50), (52)
            speedup=jnp.maximum(rate * min((dim + 2) / 3, 1 / c_mu) / tuning.rank_mu_boost, 1),
        )


class Step(NamedTuple):
    """A whitened move of the mean, `sum(w z)`."""

    direction: Float[Array, " d"]
    noise: Scalar  # the size of its entries if f told nothing: |w|

    def times(self, factor: Scalar) -> "Step":
        return Step(factor * self.direction, factor * self.noise)


class Paths(NamedTuple):
    """The evolution paths: fading sums of the steps."""

    p_sigma: Float[Array, " d"]
    p_c: Float[Array, " d"]

    @property
    def excess(self) -> Scalar:
        """Above 0 while successive steps agree, and below while they undo each other."""
        dim = len(self.p_sigma)
        return jnp.linalg.norm(self.p_sigma) / math.sqrt(dim - 0.5 + 1 / (8 * dim)) - 1

    def after(self, step: Step, other: Float[Array, " d"], rates: Rates, tuning: Tuning) -> "Paths":
        """With `step`, less what the mean's `other` moves take back of it. (43), (45)

        Else the weights and an overshooting surrogate could pull against each other batch after
        batch, and the path would read that as progress and widen without end.
        """
        z = step.direction
        kept = 1 + tuning.take_back * ratio((other * z).sum(), (z * z).sum()).clip(-1, 0)
        unit = ratio(kept * z, step.noise)

        def faded(path: Array, c: Scalar, new: Array) -> Array:
            return (1 - c) * path + jnp.sqrt(c * (2 - c)) * new

        paths = self._replace(p_sigma=faded(self.p_sigma, rates.c_sigma, unit))
        # While sigma is far too small all steps agree, which says nothing of the shape.
        h_sigma = paths.excess < _STALL + 2 / (len(z) + 1)
        other = (
            tuning.moves_in_shape * other / jnp.maximum(jnp.linalg.norm(other) / len(z) ** 0.5, 1)
        )
        return paths._replace(p_c=faded(self.p_c, rates.c_c, h_sigma * unit) + other)


def log_growth(paths: Paths, rates: Rates, rate: Scalar, trust: Scalar, tuning: Tuning) -> Scalar:
    """Cumulative step size adaptation. (44)"""
    return jnp.minimum(rates.step_size * paths.excess, rate) * (1 - tuning.path_yields * trust)


def blind_growth(weights: Weights, is_sample: Bool[Array, " n"], tuning: Tuning) -> Scalar:
    """Equal values show no way to go: look further out, or closer in if they all failed."""
    growth = jnp.where(jnp.isfinite(weights.best), tuning.blind_growth, -tuning.blind_growth)
    return (is_sample.sum() > 2) * growth.astype(weights.positive.dtype)


def whiten(gaussian: Gaussian, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
    """Shortened where a batch told late lies far from today's distribution."""
    z = gaussian.whiten(points)
    z = jnp.where(jnp.isnan(z), 0, z.clip(-1e6, 1e6))
    longest = len(z) ** 0.5 + 3
    return z * (longest / jnp.maximum(jnp.linalg.norm(z, axis=0), longest))


def reshape(
    gaussian: Gaussian, paths: Paths, z: Float[Array, "d n"], weights: Weights, rates: Rates
) -> Gaussian:
    """Longer toward the better points and along the path, and shorter toward the worse. (47)"""
    assert not isinstance(gaussian, Diagonal)
    w = rates.c_mu * (weights.positive - rates.negative * weights.negative)
    z *= jnp.where(w < 0, len(z) / jnp.maximum((z * z).sum(0), 1e-12), 1) ** 0.5  # (46)
    z, w = jnp.column_stack([z, paths.p_c]), jnp.append(w, rates.c_1)
    return gaussian.reshaped(z, w, rates.speedup)
