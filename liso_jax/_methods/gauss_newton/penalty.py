"""Constraints as more residuals: the augmented Lagrangian of Powell, Hestenes and Rockafellar.

The filter's last rows model the constraints' levels g. Each adds the residual w (z - clip(z)) with
z = g + multiplier / w², where clip brings z inside its limits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math.linalg import matmul
from liso_jax._math.weights import ratio
from liso_jax._methods.gauss_newton.kalman import LinearModel
from liso_jax._problem.constraints import Limits

_STIFFNESS = 10.0  # of a penalty over the residuals: each update then divides an excess by 100
_HALVINGS = 24  # of a line search: float32's digits


class Penalty(NamedTuple):
    lower: Float[Array, " c"]
    upper: Float[Array, " c"]
    weights: Float[Array, " c"]
    multipliers: Float[Array, " c"]
    following: Float[Array, " c"]  # the multipliers once the next step is tried
    margins: Float[Array, " c"]  # how far inside an inequality to aim

    @classmethod
    def start(cls, limits: Limits, like: Scalar) -> "Penalty":
        zeros = jnp.zeros(limits.count, like.dtype)
        lower, upper = (jnp.asarray(side, like.dtype) for side in (limits.lower, limits.upper))
        return cls(lower, upper, zeros + 1, zeros, zeros, zeros)

    def applied(self, model: LinearModel) -> LinearModel:
        """With the penalties in place of the levels."""
        own, levels = self._parts(model)
        penalties = self._residuals(levels.residuals)[:, None]
        slopes = jnp.where(penalties != 0, self.weights[:, None] * levels.jacobian, 0)
        return model._replace(coefficients=jnp.block([[own.coefficients], [penalties, slopes]]))

    def standing(self, model: LinearModel) -> Scalar:
        """The sum of squares, and more than an excess can have gained. It judges whole runs."""
        own, levels = self._parts(model)
        excess = self._excess(levels.residuals)
        return (
            own.value
            + (4 * jnp.abs(self.multipliers) * excess + (self.weights * excess) ** 2).sum()
        )

    def slopes(self, model: LinearModel) -> Float[Array, "c d"]:
        return self._parts(model)[1].jacobian

    def balanced(self, model: LinearModel) -> Float[Array, "m+c d"]:
        """The Jacobian, with each constraint's row about as long as the residuals' together."""
        own, levels = self._parts(model)
        return jnp.vstack([own.jacobian, self.weights[:, None] / _STIFFNESS * levels.jacobian])

    def reweighted(self, model: LinearModel, rounding: Float[Array, " d"]) -> "Penalty":
        """For today's slopes. `rounding` is that of the centre, in the units of a step."""
        own, levels = self._parts(model)
        size = jnp.linalg.norm(own.coefficients)
        steepness = jnp.linalg.norm(levels.jacobian, axis=1)
        weights = jnp.where(steepness > 0, _STIFFNESS * jnp.where(size > 0, size, 1) / steepness, 1)
        least = matmul(jnp.abs(levels.jacobian), rounding)
        return self._replace(weights=weights, margins=jnp.maximum(self.margins, least))

    def after_step(self, has_value: Array) -> "Penalty":
        return self._replace(multipliers=self.following, margins=self.margins / (1 + has_value))

    def after_failures(self, levels: Float[Array, "n c"], has_failed: Array) -> "Penalty":
        """A function may fail beyond a limit, and the search must then keep clear of it."""
        excess = jnp.where(has_failed[:, None], self._excess(levels), 0)
        excess = jnp.where(jnp.isfinite(excess), excess, 0).max(0)
        return self._replace(margins=self.margins + 2 * excess)

    def along(
        self, model: LinearModel, step: Float[Array, " d"], is_held: Bool[Array, " d"]
    ) -> tuple["Penalty", Float[Array, " d"]]:
        """With the next multipliers, and `step` cut short where it meets another limit."""
        own, levels = self._parts(model)
        change, rise = matmul(own.jacobian, step), matmul(levels.jacobian, step)
        first, growth = (own.residuals * change).sum(), (change**2).sum()

        def halve(share: Scalar, width: Scalar) -> tuple[Scalar, None]:
            middle = share - width
            pull = self.weights * rise * self._residuals(levels.residuals + middle * rise)
            return jnp.where(first + middle * growth + pull.sum() > 0, middle, share), None

        widths = jnp.array([0.5 ** (turn + 1) for turn in range(_HALVINGS)], first.dtype)
        share, _ = jax.lax.scan(halve, jnp.ones_like(first), widths)
        multipliers = self.weights * self._residuals(levels.residuals + share * rise)
        force = matmul(multipliers, levels.jacobian)
        gradient = force + matmul(own.residuals + share * change, own.jacobian)
        # Only where the two gradients nearly cancel is that an estimate of the multipliers.
        left, whole = (jnp.linalg.norm(each * ~is_held) for each in (gradient, force))
        following = jnp.where(
            (left < whole / 2) | (multipliers == 0), multipliers, self.multipliers
        )
        return self._replace(following=following), share * step

    def _residuals(self, levels: Float[Array, " c"]) -> Float[Array, " c"]:
        margins = jnp.minimum(self.margins, self.upper / 2 - self.lower / 2)
        shift = ratio(ratio(self.multipliers, self.weights), self.weights)
        below, above = levels - self.lower - margins + shift, levels - self.upper + margins + shift
        return self.weights * (jnp.minimum(below, 0) + jnp.maximum(above, 0))

    def _excess(self, levels: Array) -> Array:
        return jnp.maximum(jnp.maximum(self.lower - levels, levels - self.upper), 0)

    def _parts(self, model: LinearModel) -> tuple[LinearModel, LinearModel]:
        count, rows = len(self.weights), model.coefficients
        own, levels = rows[:-count], rows[-count:]
        return model._replace(coefficients=own), model._replace(coefficients=levels)
