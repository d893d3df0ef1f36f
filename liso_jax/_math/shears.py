"""Parabolic shears, which straighten a curved ridge. They keep volume, and so keep a density.

A mixture needs many parts to follow a bend, and that many again for each other bend. A shear needs
two vectors, and goes on beyond the points that it was fitted to.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from liso_jax._jax.structs import select
from liso_jax._math import sampling
from liso_jax._math.frames import Frame
from liso_jax._math.linalg import column_squares, matmul

_MOST = 8
_REACH = 4.0  # deviations, beyond which a parabola goes on straight, lest shears compound
_STARTS, _POWER_STEPS, _NEWTON_STEPS = 8, 8, 2
_LEAST_GAIN = 0.5  # in log misfit, over the dimension
_LEAST_MISFIT = 1e-5  # below it is rounding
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

    def add(carry: tuple[_Cloud, Shear], starts: Array) -> tuple[tuple[_Cloud, Shear], Shear]:
        """Tries the shear that the last trip found, and finds the next."""
        cloud, shear = carry
        straighter = _Cloud.of(cloud.points - shear.shift(cloud.points), log_p)
        helps = straighter.misfit < threshold * cloud.misfit
        cloud = select(helps, straighter, cloud)
        return (cloud, _strongest(cloud, starts)), jax.tree.map(
            lambda a: jnp.where(helps, a, 0), shear
        )

    starts = sampling.normal(key, (len(blank.gauge) + 1, dim, _STARTS), points.dtype)
    zeros, identity = jnp.zeros(dim, points.dtype), jnp.eye(dim, dtype=points.dtype)
    unseen = _Cloud(points, Frame(zeros, identity, identity, zeros[0]), points, zeros[0] + np.inf)
    found = jax.lax.scan(add, (unseen, Shear(zeros, zeros[0], zeros)), starts)[1]
    return jax.tree.map(lambda leaf: leaf[1:], found)


class _Cloud(NamedTuple):
    points: Float[Array, "d n"]
    frame: Frame
    z: Float[Array, "d n"]
    misfit: Scalar  # the share of the variance of log p that the whitened radius leaves unexplained

    @classmethod
    def of(cls, points: Array, log_p: Array) -> "_Cloud":
        frame = Frame.of(*_moments(points))
        z = frame.whiten(points)
        bowl = jnp.log1p(column_squares(z) / (_SOFTENING + len(z)))
        scatter = _moments(jnp.stack([bowl, log_p]))[1]
        misfit = 1 - scatter[0, 1] ** 2 / (scatter[0, 0] * scatter[1, 1])
        return cls(points, frame, z, jnp.maximum(misfit, _LEAST_MISFIT))


def _moments(points: Float[Array, "d n"]) -> tuple[Array, Array]:
    mean = points.mean(1)
    offsets = points - mean[:, None]
    return mean, matmul(offsets, offsets.T) / points.shape[1]


def _strongest(cloud: _Cloud, starts: Float[Array, "d k"]) -> Shear:
    """Finds the direction whose square best predicts the others."""
    z = cloud.z
    dim, size = z.shape
    # The power steps need only the third moments, and not the points.
    third = matmul((z[:, None] * z).reshape(dim * dim, size), z.T).reshape(dim, dim, dim) / size

    def bends_of(axes: Array) -> tuple[Array, Array]:
        """For each axis: the mean of t^2 z at right angles to it, and the skew of t."""
        pulls = (third[..., None] * axes[:, None] * axes).sum((1, 2))
        skews = (pulls * axes).sum(0)
        return pulls - skews * axes, skews

    def power_step(axes: Array, _: None) -> tuple[Array, None]:
        pulls = (third[..., None] * bends_of(axes)[0][:, None] * axes).sum((1, 2))
        return _unit(_unit(pulls) + axes / 2), None

    def newton_step(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        """Its error falls with the ridge's thickness, which that of the moments does not."""
        axis = carry[0]
        (bend, skew), t = bends_of(axis), matmul(axis.T, z)
        square = t * t - 1 - t * skew
        rows = jnp.vstack([jnp.ones_like(t), t, square, (z - axis * t) * t, matmul(bend.T, z)])
        gram = matmul(rows, rows.T) / size
        factor = jax.lax.linalg.cholesky(
            gram[:-1, :-1] + 1e-4 * np.eye(dim + 3, dtype=z.dtype), symmetrize_input=False
        )
        slopes = jax.scipy.linalg.cho_solve((factor, True), gram[:-1, -1:])
        turn = slopes[3:] / (2 * slopes[2])
        turned = _unit(axis + turn / jnp.maximum(2 * jnp.linalg.norm(turn), 1))
        return (turned, axis, bend / gram[2, 2], skew), None

    axes = jax.lax.scan(power_step, _unit(starts), length=_POWER_STEPS)[0]
    (bends, skews), kurtoses = bends_of(axes), (matmul(axes.T, z) ** 4).mean(1)
    axis = axes[:, jnp.argmax((bends * bends).sum(0) / (kurtoses - 1 - skews**2)), None]
    first: tuple[Array, ...] = axis, axis, axis, axis[0]
    _, axis, bend, skew = jax.lax.scan(newton_step, first, length=_NEWTON_STEPS + 1)[0]
    gauge, bend = matmul(axis[:, 0], cloud.frame.inverse), matmul(cloud.frame.factor, bend[:, 0])
    return Shear(gauge, matmul(gauge, cloud.frame.centre) + skew[0] / 2, bend)


def _unit(columns: Array) -> Array:
    return columns / jnp.linalg.norm(columns, axis=0)
