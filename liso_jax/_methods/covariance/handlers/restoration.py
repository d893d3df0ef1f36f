"""A linear model of the constraints, and Newton steps on it toward a feasible point.

Samples never meet an equality, and seldom meet several inequalities at once. So one point of each
batch takes the most promising point and moves it onto the limits, over as many batches as it takes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math.linalg import conjugate_gradients, matmul
from liso_jax._math.weights import ratio
from liso_jax._methods.covariance.gaussian import Gaussian
from liso_jax._problem.constraints import Limits

_FIT_ITERATIONS = 5  # whitened samples are nearly orthogonal
_MOST_ITERATIONS = 16
_RIDGE = 1e-3
_ARRIVED = 0.003  # of a constraint's spread


class Site(NamedTuple):
    point: Float[Array, " d"]
    constraints: Float[Array, " m"]

    def moved(self, slopes: Float[Array, "m d"], point: Float[Array, " d"]) -> "Site":
        """With the constraint values that the model expects."""
        return Site(
            point,
            self.constraints + matmul(slopes, point - self.point).astype(self.constraints.dtype),
        )


class Chain(NamedTuple):
    """Probes that each go on from the one before."""

    next: Site  # with the constraint values that the model expects
    before: Float[Array, " m"]  # those of the probe that it mends; NaN for the first
    held: Bool[Array, " m"]  # the constraints that must end on a limit, and not just within
    units: Float[Array, " m"]

    def goes_on(
        self, limits: Limits, constraints: Float[Array, " m"], is_feasible: bool = False
    ) -> Array:
        """Whether a probe that gave `constraints` is closing in, but has not arrived."""

        def distance(constraints: Array) -> Scalar:
            gaps = limits.clearance(constraints)
            return ratio(
                jnp.where(self.held, jnp.abs(gaps), limits.excess(constraints)), self.units
            ).max()

        now, is_inside = (
            distance(constraints),
            is_feasible | (limits.excess(constraints).max() == 0),
        )
        return (now > _ARRIVED * is_inside) & ~(now >= distance(self.before) / 2) & (now < jnp.inf)


def refit(
    slopes: Float[Array, "m d"],
    gaussian: Gaussian,
    points: Float[Array, "d n"],
    constraints: Float[Array, "n m"],
    counted: Bool[Array, " n"],
) -> Float[Array, "m d"]:
    """The least change of the Jacobian that explains a batch (Broyden, 1965)."""
    z = gaussian.whiten(points)
    counted &= jnp.isfinite(constraints).all(1) & ((z * z).mean(0) < 100)
    shares = ratio(counted.astype(z.dtype), counted.sum(dtype=z.dtype))

    def centred(rows: Array) -> Array:
        rows = jnp.where(counted, rows - rows[:, jnp.argmax(counted), None], 0).astype(z.dtype)
        return jnp.where(counted, rows - matmul(rows, shares)[:, None], 0)

    z, misses = centred(z), centred(constraints.T) - matmul(slopes, centred(points))
    units = jnp.abs(misses).max(1)
    change = units * conjugate_gradients(
        lambda v: matmul(z, matmul(z.T, v)) + _RIDGE * v,
        matmul(z, ratio(misses.T, units)),
        0,
        _FIT_ITERATIONS,
    )
    _, unwhiten = jax.vjp(gaussian.whiten, change)
    slopes += unwhiten(change)[0].T
    return jnp.where(jnp.isfinite(slopes), slopes, 0)


def restore(
    limits: Limits,
    site: Site,
    slopes: Float[Array, "m d"],
    gaussian: Gaussian,
    held: Bool[Array, " m"],
    margins: Float[Array, " m"],
    is_free: Bool[Array, " d"] | bool,
    radius: float,
) -> Site:
    """The likeliest point with each `held` constraint on its nearer limit, the rest within."""
    margins = jnp.minimum(margins, (limits.upper - limits.lower) / 2)
    lower, upper = limits.lower + margins, limits.upper - margins
    rows = jax.vjp(gaussian.offsets, slopes.T)[1]((slopes * is_free).T)[0].T
    units = jnp.abs(rows).max(1)
    rows, (count, dim) = ratio(rows, units[:, None]), rows.shape
    lengths = jnp.linalg.norm(rows, axis=1)
    rows, units = ratio(rows, lengths[:, None]), units * lengths

    def attempt(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        held, z = carry
        constraints = site.constraints + units * matmul(rows, z)
        held = (held | (constraints < lower) | (constraints > upper)) & jnp.isfinite(constraints)
        goal = jnp.where(constraints - lower < upper - constraints, lower, upper)
        wanted = jnp.where(held, ratio(goal - site.constraints, units), 0).astype(z.dtype)
        active, size = jnp.where(held[:, None], rows, 0), jnp.abs(wanted).max()
        z = size * conjugate_gradients(
            lambda v: matmul(matmul(active, v), active) + 1e-6 * v,
            matmul(ratio(wanted, size), active),
            None,
            min(count + 2, dim + 2, _MOST_ITERATIONS),
        )
        return (held, z), None

    # A step onto some limits may cross others, which the next attempt holds too.
    (_, z), _ = jax.lax.scan(attempt, (held, jnp.zeros_like(site.point)), length=min(count, 3))
    z = jnp.where(jnp.isfinite(z), z, 0)
    z /= jnp.maximum(jnp.linalg.norm(z) / (radius * dim**0.5), 1)
    return site.moved(slopes, site.point + gaussian.offsets(z) * is_free)
