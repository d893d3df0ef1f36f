"""A fit's answer, and the Jacobian there as axes that the data do or do not fix."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math.gram import eliminate, product
from liso_jax._math.linalg import diagonal
from liso_jax._math.weights import ratio
from liso_jax._methods.gauss_newton import scales
from liso_jax._methods.state import Evaluations, Response
from liso_jax._problem.task import Task

HIDDEN = 3  # over the noise: a change that cannot be told from none
_SHARE = 0.3  # of an error: more than noise can put on a hidden axis
_LEAST_PIVOT = 1e-10  # of a difference's square: what is left of it is no more than its bending


class Site(NamedTuple):
    """The answer. Here and below, residuals are over `scale`."""

    x: Float[Array, " d"]
    residuals: Float[Array, " m"]
    constraints: Any
    scale: Scalar
    value: Scalar
    units: Float[Array, " d"]
    had_effect: Any  # as in `Response`

    @classmethod
    def of(cls, task: Task, x: Array, closing: Evaluations, known: Response | None) -> "Site":
        assert closing.residuals is not None
        scale = scales.scale_of(task.criterion.filled(closing.residuals.astype(task.dtype)))
        if known is not None:  # exact residuals may be nothing beside their slopes
            scale = jnp.maximum(scale, 1e-8 * known.effects.max())
        units = scales.sizes(task, x) if known is None else known.units
        return cls(x, x, None, scale, scale, units, known is not None and known.had_effect).at(
            task, x, closing
        )

    def at(self, task: Task, x: Array, found: Evaluations) -> "Site":
        """Moved to `x`, where this was found."""
        assert found.residuals is not None
        residuals = task.criterion.filled(found.residuals.astype(task.dtype)) / self.scale
        value = (task.criterion.softened(residuals, self.scale)[0] ** 2).sum()
        value = jnp.where(jnp.isnan(value), found.values / self.scale / self.scale, value)
        known = {"residuals": residuals, "constraints": found.constraints}
        return self._replace(x=x, value=value.astype(task.dtype), **known)


class Jacobian(NamedTuple):
    """As offsets whose effects on the residuals are at right angles."""

    axes: Float[Array, "d d"]  # one a column, in units
    changes: Float[Array, " d"]  # the norm of each effect
    limits: Float[Array, " d"]  # a change up to this cannot be told from none
    pulls: Float[Array, " d"]  # the residuals' part along each effect
    levels: Any  # the effects on the active constraints, weighted
    is_unfixed: Bool[Array, " d"]  # whether a coordinate has a part in a hidden axis
    noise: Scalar  # the norm of an evaluation's noise, jitter or rounding
    repeats: Scalar  # the evaluations that each difference is averaged over
    value: Scalar  # at the answer, averaged likewise
    least: Scalar  # of the values around it

    @property
    def is_seen(self) -> Bool[Array, " d"]:
        return self.changes > self.limits

    @property
    def inverse(self) -> Float[Array, " d"]:
        return jnp.where(self.is_seen, 1 / self.changes, 0)

    @property
    def spreads(self) -> Float[Array, " d"]:
        """Each coordinate's error for residuals of unit variance, from the axes that are seen."""
        return jnp.linalg.norm(self.axes * self.inverse, axis=1)


def decomposed(
    task: Task,
    site: Site,
    effects: Array,
    jitter: Scalar,
    products: Array,
    offsets: Array,
    noise: Scalar,
    repeats: Scalar,
) -> tuple[Jacobian, Float[Array, "d d"]]:
    """From the Gram matrix of the differences and the residuals. Also the turn of the axes."""
    dim, eps, squares = task.dim, scales.precision(task), diagonal(products)[:-1]
    noise = jnp.maximum(noise, eps * (site.value + squares.max()) ** 0.5)
    # What jitter hides is not known to be unfixed. It shows as rounds that disagree.
    hiding = (
        noise if task.stochastic else jnp.where(jitter > 0, jnp.minimum(noise, jitter / 10), noise)
    )
    blur = jnp.maximum(
        hiding / (2 * jnp.maximum(repeats, 1)) ** 0.5, jnp.finfo(task.dtype).tiny ** 0.4
    )
    least = jnp.maximum(
        (HIDDEN * blur) ** 2, max(_LEAST_PIVOT, 8 * jnp.finfo(task.dtype).eps) * squares
    )
    turn, pivots = eliminate(products, least)
    turn, pivots = turn[:dim, :dim], jnp.maximum(pivots[:dim], 0)
    blurs = blur * jnp.linalg.norm(turn, axis=0)
    limits = jnp.maximum(HIDDEN * blurs, least**0.5)
    if task.stochastic:  # noise adds its own square to that of a change
        pivots = jnp.maximum(pivots - blurs**2, 0)
    changes = pivots**0.5
    pulls = ratio((turn * products[:dim, dim, None]).sum(0), changes) * (changes > limits)
    found = Jacobian(
        product(offsets, turn),
        changes,
        limits,
        pulls,
        None,
        changes < 0,
        noise,
        repeats,
        noise,
        noise,
    )
    # A part counts if it adds to the error even at its best, or has an effect that others cancel.
    parts = jnp.abs(found.axes) * jnp.where(found.is_seen, 0, 1 / limits)
    effects = parts * effects[:, None]
    counts = (parts > _SHARE * found.spreads[:, None]) | (effects > 10 + effects.max(0) / 30)
    return found._replace(is_unfixed=counts.any(1) | ~found.is_seen), turn
