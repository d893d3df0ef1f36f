"""The augmented Lagrangian, which turns a value and its constraint values into one merit.

Multipliers and penalties are set against what the objective and each constraint do over one batch,
so no unit matters. Constraint values lie along the last axis. The constants were tuned on random
problems that were built from their optimality conditions.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math.weights import ratio
from liso_jax._methods.covariance.tuning import Tuning
from liso_jax._problem.constraints import Limits

_SOFT = 0.2  # the least curvature for a penalty, as a share of the merit's
_PENALTY_RATE = 0.35  # of its logarithm
_MULTIPLIER_RATE = 0.5  # of the classic update; twice that under a trusted surrogate
_BARRIER_RATE = 2.0


class Spreads(NamedTuple):
    """Mean absolute deviations over a batch."""

    value: Scalar
    merit: Scalar
    constraints: Float[Array, " m"]


class Lagrangian(NamedTuple):
    multipliers: Float[Array, " m"]
    tolerances: Float[Array, " m"]  # 1 / sqrt(penalty), which overflows later; 0 until known
    walls: Float[Array, " m"]  # 1 if f has failed beyond the limits; -1 once it has not
    barrier: Scalar  # the weight of the logarithm that keeps the search off the walls

    @classmethod
    def none(cls, limits: Limits) -> "Lagrangian":
        zeros = jnp.zeros_like(limits.lower)
        return cls(zeros, zeros, zeros, zeros[0])

    def merits(self, limits: Limits, outcomes: Float[Array, " 1+m *n"]) -> Float[Array, " *n"]:
        """f + sum(multiplier r + (r / tolerance)^2 / 2), for residuals r. +inf for a failure."""
        constraints = outcomes[1:].T
        residuals = self._residuals(limits, constraints)
        terms = self.multipliers * residuals + ratio(residuals, self.tolerances) ** 2 / 2
        gaps = jnp.stack([constraints - limits.lower, limits.upper - constraints])
        logs = jnp.log(jnp.where(gaps == jnp.inf, 1, ratio(gaps, self.tolerances))).sum(0)
        merits = outcomes[0] + jnp.where(self.walls > 0, -self.barrier * logs, terms).sum(-1)
        return jnp.where(jnp.isfinite(merits), merits, jnp.inf)

    def is_active(self, limits: Limits, constraints: Float[Array, "*n m"]) -> Bool[Array, "*n m"]:
        return self._residuals(limits, constraints) != self._idle

    def opened(
        self,
        limits: Limits,
        values: Float[Array, " n"],
        constraints: Float[Array, "n m"],
        spreads: Spreads,
    ) -> "Lagrangian":
        """Ready for a batch: with a penalty for each constraint that had none, and with its walls.

        Where f fails beyond a limit, only an interior-point method gets values to learn from. Its
        barrier rises while most of a batch fails, and else falls.
        """
        excess = limits.excess(constraints)
        # A steep constraint's spread is that of its one worst point. A geometric mean is not.
        logs = jnp.log(
            jnp.minimum(jnp.abs(constraints - limits.lower), jnp.abs(constraints - limits.upper))
        )
        usual = jnp.exp(logs.mean(0, where=jnp.isfinite(logs)))
        size = jnp.fmin(jnp.where(spreads.constraints > 0, spreads.constraints, jnp.nan), 2 * usual)
        unit = _SOFT * jnp.where(spreads.value > 0, spreads.value, 1)

        is_beyond, has_value = ((excess > 0) & ~jnp.isnan(constraints)).T, jnp.isfinite(values)
        walls = jnp.where(is_beyond.any(1) & (self.walls == 0), 1, self.walls)
        is_open = (is_beyond & has_value).any(1) | (limits.lower == limits.upper)
        failing = (is_beyond.any(0) & ~has_value).mean(dtype=values.dtype)
        barrier = self.barrier * jnp.exp(_BARRIER_RATE * (failing - 0.5) * has_value.any())
        return self._replace(
            tolerances=jnp.where(
                self.tolerances > 0, self.tolerances, jnp.fmax(size / unit**0.5, 0)
            ),
            walls=jnp.where(is_open, -1, walls),
            barrier=jnp.where((self.barrier > 0) & (walls > 0).any(), barrier, spreads.value),
        )

    def updated(
        self,
        limits: Limits,
        expected: Float[Array, " m"],
        touched: Bool[Array, " m"],
        spreads: Spreads,
        dim: int,
        tuning: Tuning,
        rate: Scalar,
        trust: Scalar,
    ) -> "Lagrangian":
        """After a step to the `expected` constraint values. The batch has `touched` some limits."""
        residuals = self._residuals(limits, expected)
        force = ratio(ratio(residuals, self.tolerances), self.tolerances)
        # A multiplier balances f's slope. Beyond that it would only wind up on the way in.
        enough = jnp.where(
            spreads.constraints > 0, tuning.balance * spreads.value / spreads.constraints, jnp.inf
        )
        most = jnp.maximum(enough, jnp.abs(self.multipliers) * (1 - rate / 2))
        multipliers = self.multipliers + _MULTIPLIER_RATE * (rate + trust) * force

        # A soft penalty makes the multiplier slow, and a stiff one makes the search slow.
        share = ratio(spreads.constraints, self.tolerances) ** 2 * dim**0.5 / spreads.merit
        lag = jnp.abs(residuals) / (2 * spreads.constraints)
        lack = jnp.minimum(jnp.fmax(_SOFT / share, lag), enough / jnp.abs(force))
        is_soft, rise = lack > 1, jnp.maximum(jnp.log(lack), 1)
        fall = jnp.where(share > tuning.stiff, jnp.maximum(jnp.log(share / tuning.stiff), 1), 0)
        change = jnp.where(touched & (spreads.merit > 0), jnp.where(is_soft, rise, -fall), 0)
        tolerances = self.tolerances * jnp.exp(-_PENALTY_RATE * rate * change.clip(-15, 15) / 2)

        is_sound = jnp.isfinite(multipliers + tolerances) & (self.walls <= 0)
        return self._replace(
            multipliers=jnp.where(is_sound, multipliers.clip(-most, most), self.multipliers),
            tolerances=jnp.where(is_sound, tolerances, self.tolerances),
        )

    @property
    def _idle(self) -> Float[Array, " m"]:
        return -self.multipliers * self.tolerances * self.tolerances

    def _residuals(self, limits: Limits, constraints: Float[Array, "*n m"]) -> Float[Array, "*n m"]:
        """The distance past an active limit; a constant where the limit is out of reach."""
        residuals = jnp.fmin(
            jnp.fmax(self._idle, constraints - limits.upper), constraints - limits.lower
        )
        return jnp.where(jnp.isnan(constraints), jnp.nan, residuals)


def spread(rows: Float[Array, " n *m"], counted: Bool[Array, " n"]) -> Float[Array, " *m"]:
    """The mean absolute deviation of the finite entries; 0 if there are none."""
    known = (jnp.isfinite(rows).T & counted).T
    count = known.sum(0, dtype=rows.dtype)
    rows = jnp.where(known, rows - jnp.where(known, rows, jnp.inf).min(0), 0)
    return ratio(jnp.where(known, jnp.abs(rows - ratio(rows.sum(0), count)), 0).sum(0), count)
