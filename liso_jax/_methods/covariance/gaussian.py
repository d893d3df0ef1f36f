"""The search distribution, held as a Cholesky factor so that it stays positive definite."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from liso_jax._math.linalg import matmul
from liso_jax._problem.task import Task

FULL_LIMIT = 128  # above this many coordinates the covariance is diagonal


class Gaussian(NamedTuple):
    mean: jax.Array
    factor: jax.Array  # lower-triangular (dim, dim), or the diagonal (dim,); step size included

    @classmethod
    def first(cls, task: Task, mean: jax.Array) -> "Gaussian":
        if task.dim > FULL_LIMIT:
            return cls(mean, task.widths)
        return cls(mean, task.sigma if task.sigma.ndim == 2 else jnp.diag(task.sigma))

    @property
    def is_full(self) -> bool:
        return self.factor.ndim == 2

    @property
    def scales(self) -> jax.Array:
        """The standard deviation of each coordinate, given the ones before it."""
        return jnp.diagonal(self.factor) if self.is_full else self.factor

    @property
    def widths(self) -> jax.Array:
        """About the standard deviation of each coordinate; no square, so no overflow."""
        return jnp.abs(self.factor).max(1) if self.is_full else self.factor

    def place(self, z: jax.Array) -> jax.Array:
        """The point, or the columns of points, at whitened position `z`."""
        offsets = matmul(self.factor, z) if self.is_full else (z.T * self.factor).T
        return (offsets.T + self.mean).T

    def whiten(self, points: jax.Array) -> jax.Array:
        """The inverse of `place`, for columns."""
        offsets = points - self.mean[:, None]
        if self.is_full:
            return solve_triangular(self.factor, offsets, lower=True)
        return offsets / self.factor[:, None]

    def log_density(self, z: jax.Array) -> jax.Array:
        constant = jnp.log(self.scales).sum() + len(z) / 2 * math.log(2 * math.pi)
        return -0.5 * (z * z).sum(0) - constant

    def scatter(self, z: jax.Array, w: jax.Array) -> jax.Array:
        """`sum(w * (z z' - I))`, or its diagonal."""
        if self.is_full:
            return matmul(z * w, z.T) - w.sum() * jnp.eye(len(z), dtype=z.dtype)
        return matmul(z * z - 1, w)

    def reshaped(self, change: jax.Array, growth: jax.Array) -> "Gaussian":
        """With whitened covariance `I + change`, and then every length times `growth`."""
        if not self.is_full:
            return self._replace(factor=self.factor * jnp.exp(change / 2) * growth)
        identity = jnp.eye(len(change), dtype=change.dtype)
        root = jax.lax.linalg.cholesky(identity + change, symmetrize_input=False)
        return self._replace(factor=matmul(self.factor, root) * growth)
