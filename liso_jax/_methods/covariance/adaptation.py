"""What the sampled weights do to the distribution: CMA-ES's covariance and step size.

Equation numbers are those of Hansen, "The CMA Evolution Strategy: A Tutorial" (2016). A learning
rate of 1 / k spreads one update of a population k times larger over k batches.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from liso_jax._math import weights
from liso_jax._methods.covariance.distribution import Diagonal, Gaussian
from liso_jax._methods.covariance.weighing import Weights, parents

_RANK_MU_BOOST = 1.5
_MOVE_IN_SHAPE = 0.2  # how much the surrogate's moves count in the path that shapes


class Paths(NamedTuple):
    """Fading sums of the whitened steps."""

    for_size: Float[Array, " d"]
    for_shape: Float[Array, " d"]

    @property
    def excess(self) -> Scalar:
        """Above 0 while successive steps agree, and below while they undo each other."""
        dim = len(self.for_size)
        return jnp.linalg.norm(self.for_size) / math.sqrt(dim - 0.5 + 1 / (8 * dim)) - 1


class Rates(NamedTuple):
    """For one batch."""

    size_path: Scalar
    shape_path: Scalar
    step_size: Scalar
    rank_one: Scalar
    rank_mu: Scalar
    negative: float  # the weight of the worse half, where that of the better is 1
    speedup: Scalar  # for what has only d numbers to learn (Ros and Hansen, 2008)

    @classmethod
    def of(cls, dim: int, size: int, learning_rate: Scalar, shape_share: Scalar | float) -> "Rates":
        mu = parents(size)
        size_path = (mu + 2) / (dim + mu + 5)  # (55)
        damping = 1 + size_path + 2 * max(math.sqrt((mu - 1) / (dim + 1)) - 1, 0)
        rank_one = 2 / ((dim + 1.3) ** 2 + mu)  # (57)
        rank_mu = min(2 * (mu - 1.75 + 1 / mu) / ((dim + 2) ** 2 + mu), 1 - rank_one)  # (58)
        keeps_definite = (1 - rank_one - rank_mu) / (dim * rank_mu)  # (52)
        boosted = rank_mu * _RANK_MU_BOOST * shape_share
        # Two of the rates grow with the population, until they near 1 an update.
        return cls(
            size_path=jnp.minimum(size_path, learning_rate),
            shape_path=learning_rate * (4 + mu / dim) / (dim + 4 + 2 * mu / dim),  # (56)
            step_size=learning_rate * (size_path / damping),
            rank_one=learning_rate * rank_one * shape_share,
            rank_mu=jnp.minimum(boosted, learning_rate),
            negative=min(1 + rank_one / rank_mu, keeps_definite),
            speedup=jnp.maximum(
                learning_rate * min((dim + 2) / 3, 1 / rank_mu) / _RANK_MU_BOOST, 1
            ),
        )


def reshape(
    gaussian: Gaussian, paths: Paths, z: Float[Array, "d n"], chosen: Weights, rates: Rates
) -> Gaussian:
    """Longer toward the better points and along the path, and shorter toward the worse. (47)"""
    assert not isinstance(gaussian, Diagonal)
    push = jnp.maximum(chosen.ranks, 0)
    push = rates.negative * weights.ratio(push, push.sum())
    w = rates.rank_mu * (chosen.pull - push)
    z *= jnp.where(w < 0, len(z) / jnp.maximum((z * z).sum(0), 1e-12), 1) ** 0.5  # (46)
    z, w = jnp.column_stack([z, paths.for_shape]), jnp.append(w, rates.rank_one)
    return gaussian.reshaped(z, w, rates.speedup)


def extend(
    paths: Paths, step: Float[Array, " d"], noise: Scalar, move: Float[Array, " d"], rates: Rates
) -> Paths:
    """Adds the weights' `step`, whose entries would be of size `noise` if f told nothing.

    What the surrogate's `move` takes back is left out. Else the two could pull against each other
    batch after batch, and the path would read that as progress and widen without end.
    """
    dim = len(step)
    kept = 1 + weights.ratio((move * step).sum(), (step * step).sum()).clip(-1, 0)
    unit_step = weights.ratio(kept * step, noise)

    def faded(path: Array, fade: Array, new: Array) -> Array:
        return (1 - fade) * path + jnp.sqrt(fade * (2 - fade)) * new

    paths = paths._replace(for_size=faded(paths.for_size, rates.size_path, unit_step))  # (43)
    is_racing = paths.excess > 0.4 + 2 / (dim + 1)
    for_shape = faded(paths.for_shape, rates.shape_path, unit_step * ~is_racing)  # (45)
    move /= jnp.maximum(jnp.linalg.norm(move) / dim**0.5, 1)
    return paths._replace(for_shape=for_shape + _MOVE_IN_SHAPE * move)
