"""A Kalman filter on the residuals and their Jacobian at a point that moves.

Around the centre each residual is r + J s + s' H s / 2, with H unknown. All residuals are seen at
the same points, so they share one covariance, and an update costs O(m d). With exact values it is
Broyden's secant update, weighted by how far the centre has moved since each slope was last seen.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math.linalg import diagonal, matmul
from liso_jax._math.weights import ratio

_UNKNOWN = 1e6  # the variance of a slope that was never seen; a unit step adds 1
_MISFIT = 0.01  # of |s|^4: the variance of what a linear model leaves out at an offset s
_BIAS = 10.0  # |s|^4 over the centre's variance, up to which a point corrects the centre too


class LinearModel(NamedTuple):
    """r(centre + s) = coefficients @ (1, s). Variances are in units of the curvature, squared."""

    coefficients: Float[Array, "m 1+d"]
    covariance: Float[Array, "1+d 1+d"]

    @classmethod
    def blank(cls, count: int, is_free: Bool[Array, " d"], dtype: Any) -> "LinearModel":
        variances = _UNKNOWN * jnp.append(True, is_free).astype(dtype)
        return cls(jnp.zeros((count, len(variances)), dtype), jnp.diag(variances))

    @property
    def residuals(self) -> Float[Array, " m"]:
        return self.coefficients[:, 0]

    @property
    def jacobian(self) -> Float[Array, "m d"]:
        return self.coefficients[:, 1:]

    @property
    def value(self) -> Scalar:
        return (self.residuals**2).sum()

    @property
    def slope_variances(self) -> Float[Array, " d"]:
        return diagonal(self.covariance)[1:]

    @property
    def lacks_a_slope(self) -> Bool[Array, ""]:
        return self.slope_variances.max() > _UNKNOWN / 10

    def observed(
        self, offset: Float[Array, " d"], residuals: Array, noise: Scalar, counts: Array
    ) -> "LinearModel":
        """The update for residuals at `offset` with noise of this variance, if it `counts`."""
        features = jnp.where(counts, jnp.append(1, offset), 0)
        variance = jnp.where(counts, noise + _MISFIT * (offset**2).sum() ** 2, 0)
        spread = matmul(self.covariance, features)
        gain = ratio(spread, (features * spread).sum() + variance)
        # What curvature adds has one sign and never averages out, so it must not bias the centre.
        gain = gain.at[0].multiply((offset**2).sum() ** 2 <= _BIAS * self.covariance[0, 0])
        surprise = jnp.where(counts, residuals - matmul(self.coefficients, features), 0)
        # Joseph's form, since one observation can lower a variance by twenty orders.
        left = self.covariance - jnp.outer(gain, spread)
        covariance = left - jnp.outer(matmul(left, features) - variance * gain, gain)
        coefficients = self.coefficients + jnp.outer(surprise, gain)
        return LinearModel(coefficients, (covariance + covariance.T) / 2)

    def surprise(
        self, offset: Float[Array, " d"], residuals: Array, count: int
    ) -> tuple[Scalar, Scalar]:
        """How far the first `count` residuals at `offset` miss the model, and how far they may."""
        features = jnp.append(1, offset)
        miss = (residuals - matmul(self.coefficients, features))[:count]
        variance = (features * matmul(self.covariance, features)).sum() + (offset**2).sum() ** 2
        return jnp.linalg.norm(miss), variance**0.5

    def moved(self, step: Float[Array, " d"]) -> "LinearModel":
        """Around a new centre. The slopes drift by H s, and so the residuals by s' H s / 2."""
        row, length = jnp.append(1, step), (step**2).sum()
        cross = matmul(self.covariance, row)
        corner = (row * cross).sum() + (1 / 4 + _MISFIT) * length**2
        edge = jnp.append(corner, cross[1:] + length * step / 2)
        drift = length * jnp.eye(len(row), dtype=row.dtype)
        covariance = (self.covariance + drift).at[0].set(edge).at[:, 0].set(edge)
        residuals = matmul(self.coefficients, row)
        return LinearModel(self.coefficients.at[:, 0].set(residuals), covariance)

    def rescaled(self, growth: Float[Array, " d"]) -> "LinearModel":
        """For units that are longer by `growth`."""
        return self._replace(coefficients=self.coefficients * jnp.append(1, growth))

    def forgetting(self, slopes: Bool[Array, " d"]) -> "LinearModel":
        """Without what it knows of these slopes."""
        is_lost = jnp.append(False, slopes)
        covariance = jnp.where(is_lost[:, None] | is_lost, 0, self.covariance)
        unknown = jnp.diag(_UNKNOWN * is_lost.astype(covariance.dtype))
        return LinearModel(jnp.where(is_lost, 0, self.coefficients), covariance + unknown)
