"""A quadratic, and its Laplace average in closed form."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from liso_jax._math.linalg import matmul


def num_coefficients(dim: int) -> int:
    return (dim + 1) * (dim + 2) // 2


class Fit(NamedTuple):
    """`slope' z + z' hessian z / 2`, and how well it explains the values."""

    slope: Float[Array, " d"]
    hessian: Float[Array, "d d"]
    variance: Scalar  # of the values
    unexplained: Scalar  # the share of it that the quadratic misses; NaN if there was no fit
    doubt: Scalar  # curvature that the fit may have missed, which a step must allow for


class Bowl(NamedTuple):
    """A quadratic in its Hessian's eigenbasis."""

    slopes: Float[Array, " d"]
    curvatures: Float[Array, " d"]  # negative ones count as positive, so that a saddle repels
    axes: Float[Array, "d d"]

    @classmethod
    def of(cls, slope: Float[Array, " d"], hessian: Float[Array, "d d"]) -> "Bowl":
        curvatures, axes = jnp.linalg.eigh(hessian, symmetrize_input=False)
        return cls(matmul(slope, axes), jnp.abs(curvatures), axes)

    def averages(self, temperatures: Float[Array, " k"]) -> Float[Array, "d k"]:
        """The mean of N(0, I) under the weights exp(-f / temperature): a damped Newton step."""
        return -matmul(self.axes, self.slopes[:, None] / (self.curvatures[:, None] + temperatures))

    def least_temperature(self, radius: float | Scalar) -> Scalar:
        """To within an octave, the least at which the average lies within `radius`."""
        safe = jnp.linalg.norm(self.slopes) / radius + jnp.finfo(self.slopes.dtype).tiny ** 0.5
        tried = safe * jnp.array([*(0.5**n for n in range(15)), 1e-10], safe.dtype)
        steps = self.slopes / (self.curvatures + tried[:, None])
        return jnp.where((steps * steps).sum(1) <= radius**2, tried, safe).min()
