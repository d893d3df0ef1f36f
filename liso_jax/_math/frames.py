"""Affine frames."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math.linalg import diagonal, matmul

_JITTER = 16  # rounding errors, added to the diagonal


class Frame(NamedTuple):
    """The map `centre + factor @ z`, from whitened points. Points are columns."""

    centre: Float[Array, " d"]
    factor: Float[Array, "d d"]
    inverse: Float[Array, "d d"]
    log_volume: Scalar

    @classmethod
    def of(cls, centre: Float[Array, " d"], covariance: Float[Array, "d d"]) -> "Frame":
        """Not finite if `covariance` is singular."""
        identity = np.eye(len(centre), dtype=centre.dtype)
        covariance *= 1 + _JITTER * jnp.finfo(centre.dtype).eps * identity
        factor = jax.lax.linalg.cholesky(covariance, symmetrize_input=False)
        inverse = jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
        return cls(centre, factor, inverse, jnp.log(diagonal(factor)).sum())

    @property
    def is_sound(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.log_volume + (self.centre + self.inverse).sum())

    def whiten(self, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
        return matmul(self.inverse, points - self.centre[:, None])

    def place(self, z: Float[Array, "d n"]) -> Float[Array, "d n"]:
        return self.centre[:, None] + matmul(self.factor, z)

    def scaled(self, size: Scalar) -> "Frame":
        log_volume = self.log_volume + len(self.centre) * jnp.log(size)
        return Frame(self.centre, self.factor * size, self.inverse / size, log_volume)

    def upright(self) -> "Frame":
        """The same shape with a triangular factor, whose axes lie near the coordinates."""
        turn, upper = jnp.linalg.qr(self.factor.T)
        return self._replace(factor=upper.T, inverse=matmul(turn.T, self.inverse))

    def seen_from(self, other: "Frame") -> "Frame":
        """This frame, in the whitened coordinates of `other`."""
        return Frame(
            other.whiten(self.centre[:, None])[:, 0],
            matmul(other.inverse, self.factor),
            matmul(self.inverse, other.factor),
            self.log_volume - other.log_volume,
        )
