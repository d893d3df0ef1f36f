"""The shape of each mode at alpha = 1, from quadratics fitted to the log-density around it.

An optimizer's own spread says little of it. Weights could find it too, but they mend a wrong scale
by a factor of two or so a step, where a regression mends one of thirty.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from liso_jax._jax.structs import select, struct
from liso_jax._math import weights
from liso_jax._math.frames import Frame
from liso_jax._math.linalg import conjugate_gradients, matmul
from liso_jax._math.proposals import Gaussian, Region
from liso_jax._math.quadratic import Bowl
from liso_jax._phases.posterior.modes import Modes
from liso_jax._phases.posterior.stage import Stage

_ITERATIONS = 40
_MOST_GROWTH, _LAST_GROWTH = 30.0, 2.0  # of a width in a step; no later fit checks the last
_TRUST = 1.5  # the error that the doubt in the curvature may give a step, in typical draws
_DOUBT = 2.0  # standard errors of a curvature, below which it is not believed
_LEAST_FINITE = 0.25  # of the points. With fewer, the frame shrinks around the best point


@struct
class Curvature(Stage):
    """The runs' shares of a step are dealt out to the modes in turn."""

    @property
    def steps(self) -> int:
        return self.setting.plan.curvature_steps

    def _propose(self, state: Modes, step: Array) -> tuple[Array, tuple[Array, Array]]:
        task, plan = self.setting.task, self.setting.plan
        unit = Region(jnp.ones(task.dim, task.dtype))
        z = Gaussian().sample(self._key(2, step), plan.restarts * plan.run_size, unit)
        z = z.reshape(plan.restarts, plan.run_size, task.dim).mT
        frames = jax.tree.map(lambda leaf: leaf[dealt(state.finds > 0)], state.frames)
        points = jax.vmap(Frame.place)(frames, z).mT
        return self._as_step(points), (z, points)

    def _update(
        self, state: Modes, step: Array, notes: tuple[Array, Array], values: Array
    ) -> Modes:
        (z, points), values, owners = notes, self._by_run(values), dealt(state.finds > 0)
        count, dim, _ = z.shape
        owns = owners == jnp.arange(count)[:, None]
        own_values = jnp.where(owns[:, :, None], values, jnp.inf).reshape(count, -1)
        least, sizes = own_values.min(1), (owns.sum(1) * values.shape[1]).astype(z.dtype)
        finite = weights.ratio((own_values < jnp.inf).sum(1, dtype=z.dtype), sizes)
        found = points.reshape(-1, dim)[own_values.argmin(1)]
        best = jnp.where((least < state.value)[:, None], found, state.best)

        # A point that failed counts as high, so that a wall reads as curvature.
        gaps = (values - least[owners, None]).astype(z.dtype)
        middle = (finite * sizes / 2).astype(jnp.int32)
        typical = (jnp.sort(own_values, 1)[jnp.arange(count), middle] - least).astype(z.dtype)
        typical = typical[owners, None] + dim / 100
        gaps = jnp.where(gaps < jnp.inf, gaps, 2 * typical + dim)
        # Errors are relative, or else the steep side of a skewed mode would set its width.
        precision = jnp.where(values < jnp.inf, typical / (gaps + typical), 0.5)
        slopes, hessians, noise = _regress(z, gaps, precision, owns)

        growth = jnp.where((step == self.steps - 1) | (finite < 0.9), _LAST_GROWTH, _MOST_GROWTH)
        doubt = _DOUBT * jnp.sqrt(weights.ratio(noise * dim, sizes))
        fitted = jax.vmap(_newton)(state.frames, slopes, hessians, doubt, growth.astype(z.dtype))
        # Up a steep side Newton's steps are short, so after an overshoot they would not get back.
        has_strayed = least > state.value + dim
        fitted = fitted._replace(centre=jnp.where(has_strayed[:, None], best, fitted.centre))
        shrink = (2 * finite + 0.2 / jnp.maximum(sizes, 1)) ** (1 / dim)
        shrunk = jax.vmap(Frame.scaled)(state.frames._replace(centre=best), shrink.clip(0.01, 0.5))
        is_fitted = jax.vmap(lambda frame: frame.is_sound)(fitted) & (finite >= _LEAST_FINITE)
        frames = jax.vmap(select)(is_fitted, fitted, shrunk)
        return Modes(frames, best, jnp.minimum(state.value, least), state.finds)


def dealt(is_mode: Array, count: int | None = None) -> Array:
    """The index of each mode in turn, `count` times in all."""
    return jnp.argsort(~is_mode)[jnp.arange(count or len(is_mode)) % is_mode.sum()]


def _regress(
    z: Float[Array, "r d n"], gaps: Float[Array, "r n"], precision: Array, owns: Array
) -> tuple[Array, Array, Array]:
    """Each mode's slope, Hessian and residual variance. What the points leave open stays round."""
    count, dim, _ = z.shape
    owns, identity = owns.astype(z.dtype), jnp.eye(dim, dtype=z.dtype)

    def measure(coefficients: Array) -> Array:
        level, slope, bend = jnp.split(matmul(owns.T, coefficients.T), [1, 1 + dim], 1)
        bend = bend.reshape(count, dim, dim)
        level -= (bend * identity).sum((1, 2))[:, None] / 2
        return precision * (level + (z * (slope[:, :, None] + matmul(bend, z) / 2)).sum(1))

    def transpose(residuals: Array) -> Array:
        pulls = (precision * residuals)[:, None]
        bend = (matmul(z * pulls, z.mT) - pulls.sum(2, keepdims=True) * identity) / 2
        return matmul(
            owns, jnp.hstack([pulls.sum(2), (z * pulls).sum(2), bend.reshape(count, -1)])
        ).T

    # One mode's overflow must not reach the others through the products with `owns`.
    target = (precision * (gaps - (z * z).sum(1) / 2)).clip(-1e12, 1e12)
    target, precision = jnp.nan_to_num(target), jnp.nan_to_num(precision)
    found = conjugate_gradients(
        lambda x: transpose(jnp.nan_to_num(measure(x))) + 1e-4 * x,
        transpose(target),
        0,
        _ITERATIONS,
    )
    misses = matmul(owns, jnp.nan_to_num((measure(found) - target) ** 2).sum(1))
    noise = weights.ratio(misses, matmul(owns, (precision**2).sum(1)))
    return found[1 : 1 + dim].T, identity + found[1 + dim :].T.reshape(count, dim, dim), noise


def _newton(frame: Frame, slope: Array, hessian: Array, doubt: Scalar, growth: Scalar) -> Frame:
    """The quadratic's Laplace average and covariance, as far as they can be trusted."""
    bowl = Bowl.of(slope, hessian)
    curvatures = jnp.maximum(bowl.curvatures, doubt.clip(growth**-2, 1))
    move = -matmul(bowl.axes, bowl.slopes / curvatures)
    radius = jnp.minimum(_TRUST / jnp.minimum(doubt, 0.5), growth / 2) * len(slope) ** 0.5
    move *= jnp.minimum(radius / jnp.linalg.norm(move), 1)
    # The symmetric root turns the frame least, which keeps its axes near the coordinates.
    root, inverse = (matmul(bowl.axes * curvatures**power, bowl.axes.T) for power in (-0.5, 0.5))
    return Frame(
        frame.place(move[:, None])[:, 0],
        matmul(frame.factor, root),
        matmul(inverse, frame.inverse),
        frame.log_volume - jnp.log(curvatures).sum() / 2,
    )
