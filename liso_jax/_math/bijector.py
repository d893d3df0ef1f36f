"""A smooth one-to-one map of all space onto the inside of a box, for densities.

It is the identity far from the bounds, and exponential near each. `fold` would not do: it is many
to one, so it repeats a density without end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import log_sigmoid, softplus
from jaxtyping import Array, Float

from liso_jax._problem.task import Task

_MARGIN = 8.0  # in starting sigmas: too narrow a margin leaves the density a cliff
_OFF_BOUND = 0.01  # of the margin: where a start on a bound is put


class Bijector(NamedTuple):
    """`x = y + m softplus((lower - y) / m) - m softplus((y - upper) / m)`, for rows of points.

    A coordinate that equal bounds pin gets a standard normal `y`, which integrates to 1.
    """

    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    margin: Float[Array, " d"]

    @classmethod
    def of(cls, task: Task) -> "Bijector":
        endless = jnp.full(task.dim, jnp.inf, task.dtype)
        lower, upper = map(jnp.asarray, task.box or (-endless, endless))
        margin = jnp.minimum(upper / 4 - lower / 4, _MARGIN * task.near_widths)
        return cls(lower, upper, jnp.where(lower == upper, 1, margin))

    @property
    def is_pinned(self) -> Array:
        return self.lower == self.upper

    def to_box(self, y: Array) -> Array:
        """Strictly inside, since a density may be infinite on a bound."""
        lower, upper, margin = self
        above, below = (y - lower) / margin, (upper - y) / margin
        # Each form is the same map, and keeps its precision in its own part.
        x = y + margin * (softplus(-above) - softplus(-below))
        x = jnp.where(above < 0, lower + margin * (softplus(above) - softplus(-below)), x)
        x = jnp.where(below < 0, upper - margin * (softplus(below) - softplus(-above)), x)
        tiny = jnp.finfo(y.dtype).tiny
        least = jnp.maximum(jnp.nextafter(lower, upper), lower + tiny)
        most = jnp.minimum(jnp.nextafter(upper, lower), upper - tiny)
        return jnp.where(self.is_pinned, lower, jnp.clip(x, least, most))

    def log_slopes(self, y: Array) -> Array:
        lower, upper, margin = self
        slopes = log_sigmoid((y - lower) / margin) + log_sigmoid((upper - y) / margin)
        slopes += jnp.log(-jnp.expm1((lower - upper) / margin))
        return jnp.where(self.is_pinned, jax.scipy.stats.norm.logpdf(y), slopes)

    def from_box(self, x: Array) -> Array:
        gaps = jnp.stack([x - self.lower, self.upper - x]) / self.margin
        inner = jnp.where(gaps > 0, gaps, _OFF_BOUND)
        low, high = jnp.log(-jnp.expm1(-inner))
        return jnp.where(self.is_pinned, 0, x + self.margin * (low - high))

    def mirrored(self, y: Array) -> Array:
        """Reflected to where `y` is not pressed against a bound."""
        low, high = self.lower - self.margin, self.upper + self.margin
        period = 2 * (high - low)
        y = jnp.where((period < jnp.inf) & (abs(y - low) > period / 2), low + (y - low) % period, y)
        y = jnp.where(y < low, 2 * low - y, y)
        return jnp.where(self.is_pinned, 0, jnp.where(y > high, 2 * high - y, y))
