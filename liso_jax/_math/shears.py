"""Parabolic shears, which straighten a curved ridge. They keep volume, and so keep a density.

A mixture needs many parts to follow a bend, and that many again for each other bend. A shear needs
two vectors, and goes on beyond the points that it was fitted to.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from liso_jax._jax.structs import select
from liso_jax._math import sampling
from liso_jax._math.frames import Frame
from liso_jax._math.linalg import column_squares, conjugate_gradients, matmul

_MOST = 8
_REACH = 4.0  # deviations, beyond which a parabola goes on straight, lest shears compound
_STARTS, _POWER_STEPS, _NEWTON_STEPS = 8, 8, 2
_LEAST_GAIN = 0.5  # in log misfit, over the dimension
_SOFTENING = 20  # degrees of freedom of the bowl that the misfit is measured from


class Shear(NamedTuple):
    """Moves `x` by `(t^2 - 1) bend`, with `t = gauge @ x - origin` and `gauge @ bend = 0`."""

    gauge: Float[Array, "*shears d"]
    origin: Float[Array, "*shears"]
    bend: Float[Array, "*shears d"]

    def shift(self, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
        t = matmul(self.gauge, points) - self.origin
        inner = t.clip(-_REACH, _REACH)
        return self.bend[:, None] * (inner * (2 * t - inner) - 1)


def none(dim: int, dtype: jnp.dtype) -> Shear:
    zeros = jnp.zeros((min(dim, _MOST) if dim > 1 else 0, dim), dtype)
    return Shear(zeros, zeros[:, 0], zeros)


def straighten(shears: Shear, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
    return jax.lax.scan(lambda x, each: (x - each.shift(x), None), points, shears)[0]


def curve(shears: Shear, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
    """The inverse of `straighten`."""
    return jax.lax.scan(lambda x, each: (x + each.shift(x), None), points, shears, reverse=True)[0]


def fit(
    key: jax.Array, points: Float[Array, "d n"], log_p: Float[Array, " n"], ess: Scalar
) -> Shear:
    """Shears for equally weighted `points`, which are worth `ess` independent ones.

    They are found one by one. Each is kept only if it makes `log_p` more like a round bowl.
    """
    dim, blank = len(points), none(len(points), points.dtype)
    # A shear has 2 dim numbers, each of which can explain 1 / ess of the misfit by chance.
    threshold = jnp.exp(-_LEAST_GAIN / dim - 2 * dim / ess)

    def add(cloud: _Cloud, starts: Array) -> tuple[_Cloud, Shear]:
        shear = _strongest(cloud, starts)
        straighter = _Cloud.of(cloud.points - shear.shift(cloud.points), log_p)
        helps = straighter.misfit < threshold * cloud.misfit
        return select(helps, (straighter, shear), (cloud, jax.tree.map(jnp.zeros_like, shear)))

    starts = sampling.normal(key, (*blank.gauge.shape, _STARTS), points.dtype)
    return jax.lax.scan(add, _Cloud.of(points, log_p), starts)[1]


class _Cloud(NamedTuple):
    points: Float[Array, "d n"]
    frame: Frame
    z: Float[Array, "d n"]
    misfit: Scalar  # the share of the variance of log p that the whitened radius leaves unexplained

    @classmethod
    def of(cls, points: Array, log_p: Array) -> "_Cloud":
        offsets = points - points.mean(1, keepdims=True)
        frame = Frame.of(points.mean(1), matmul(offsets, offsets.T) / len(log_p))
        z = frame.whiten(points)
        bowl = jnp.log1p(column_squares(z) / (_SOFTENING + len(z)))
        bowl, log_p = _unit(bowl - bowl.mean()), _unit(log_p - log_p.mean())
        return cls(points, frame, z, ((log_p - (bowl * log_p).sum() * bowl) ** 2).sum())


def _strongest(cloud: _Cloud, starts: Float[Array, "d k"]) -> Shear:
    """Finds the direction whose square best predicts the others."""
    z = cloud.z
    dim, size = z.shape

    def regress(axes: Array) -> tuple[Array, Array, Array]:
        """For each axis: t, the part of t^2 that 1 and t leave, and the slopes of z on that."""
        t = matmul(axes.T, z)
        square = t * t - 1 - t * (t**3).mean(1, keepdims=True)
        return t, square, matmul(z, square.T) / (square * square).sum(1)

    def power_step(axes: Array, _: None) -> tuple[Array, None]:
        t, _square, bends = regress(axes)
        return _unit(_unit(matmul(z, (matmul(bends.T, z) * t).T)) + axes / 2), None

    def newton_step(axis: Array, _: None) -> tuple[Array, None]:
        """Its error falls with the ridge's thickness, which that of the moments does not."""
        t, square, bend = regress(axis)
        rows = jnp.vstack([jnp.ones_like(t), t, square, (z - axis * t) * t])
        gram, target = matmul(rows, rows.T) / size, matmul(rows, matmul(bend.T, z)[0]) / size
        slopes = conjugate_gradients(lambda x: matmul(gram, x) + 1e-4 * x, target, None, dim + 3)
        turn = slopes[3:, None] / (2 * slopes[2])
        return _unit(axis + turn / jnp.maximum(2 * jnp.linalg.norm(turn), 1)), None

    axes = jax.lax.scan(power_step, _unit(starts), length=_POWER_STEPS)[0]
    _, squares, bends = regress(axes)
    axis = axes[:, jnp.argmax((bends * bends).sum(0) * (squares * squares).sum(1)), None]
    axis = jax.lax.scan(newton_step, axis, length=_NEWTON_STEPS)[0]
    t, _, bend = regress(axis)
    gauge = matmul(axis[:, 0], cloud.frame.inverse)
    bend = matmul(cloud.frame.factor, (bend - axis * (axis * bend).sum())[:, 0])
    return Shear(gauge, matmul(gauge, cloud.frame.centre) + (t**3).mean() / 2, bend)


def _unit(columns: Array) -> Array:
    return columns / jnp.linalg.norm(columns, axis=0)
