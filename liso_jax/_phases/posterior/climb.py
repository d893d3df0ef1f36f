"""A climb to one mode: Newton's method, on differences taken in the mode's own shape.

Each step evaluates a stencil around the point that the last step predicted, and with it longer and
more damped steps. So a good prediction costs one step, and a bad one two.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from liso_jax._jax.structs import select
from liso_jax._math.frames import Frame
from liso_jax._math.linalg import matmul
from liso_jax._math.quadratic import Bowl

_NARROW = -0.4  # the stencil after a stall, in deviations: turned round, and less smoothing
_RESOLVED = 3000.0  # rounding errors of a value, which a deviation must span
_WALLED_GROWTH = 1.3
_GROWTH, _MOST_GROWTH = 3.0, 30.0  # of a width in a step: at first, and if it keeps growing
_MOST_SHRINKING = 20.0
_FLATTEST = 1e-4  # of the curvatures that a step divides by
_WALL = 4.5  # in log-density: the least that a point outside the support counts as lower
_SMALL_GAIN = 0.1  # in log-density
_PATIENCE = 5  # steps without a gain, after which a kink or a wall counts as the top
_ENDLESS = 12  # steps of the greatest growth, without a gain


class Climb(NamedTuple):
    """Values are minus the log-density."""

    frame: Frame  # around the next stencil
    trials: Float[Array, "d t"]  # whitened by it
    best: Float[Array, " d"]
    value: Scalar
    unit: Scalar  # the frame is that of the values in this unit
    stalls: Int[Array, ""]  # steps since the last gain, but for the following
    growths: Int[Array, ""]  # steps in a row in which a width grew as fast as it may

    @property
    def is_endless(self) -> Bool[Array, ""]:
        return self.growths >= _ENDLESS

    @property
    def spacing(self) -> Scalar:
        return jnp.where(self.stalls % 2, _NARROW, 1).astype(self.trials.dtype)

    @property
    def mode(self) -> Frame:
        return self.frame.scaled(self.unit**-0.5)._replace(centre=self.best)


def offsets(climb: Climb, size: int) -> Float[Array, "d size"]:
    """A step's points, whitened: the centre, the trials, and as much of the stencil as fits."""
    trials, (dim, count) = climb.trials, climb.trials.shape
    axes, (first, second) = np.eye(dim), np.triu_indices(dim, 1)
    pairs = axes[:, first[:size]] + axes[:, second[:size]]
    stencil = np.hstack([np.zeros((dim, 1 + count)), axes, -axes, pairs])[:, :size]
    return jnp.pad(trials, ((0, 0), (1, size - count - 1))) + climb.spacing * stencil.astype(
        trials.dtype
    )


def advance(
    climb: Climb, values: Float[Array, " n"], found: Array, least: Scalar
) -> tuple[Climb, Array]:
    """The climb after a step whose best point is `found`, and whether it is at the top."""
    frame, (dim, count), dtype = climb.frame, climb.trials.shape, climb.trials.dtype
    value, best = jnp.minimum(climb.value, least), jnp.where(least < climb.value, found, climb.best)
    gain = (climb.value - value).astype(dtype)
    # The stencil is as wide as the last gain was large. That smooths kinks, and exceeds rounding.
    rounding = (_RESOLVED * jnp.finfo(values.dtype).eps * abs(value)).astype(dtype)
    noise = jnp.maximum(rounding, 1)
    unit = jnp.maximum(noise, jnp.where(gain < jnp.inf, gain / dim, 0))
    slope, hessian = _differences((values - values[0]).astype(dtype) / unit, dim, count)
    slope, hessian = slope / climb.spacing, hessian / climb.spacing**2

    # One steep axis must not drown the others in the eigenvalues' rounding.
    scales = jnp.sqrt(jnp.maximum(abs(hessian * np.eye(dim, dtype=dtype)).sum(0), 1))
    bowl = Bowl.of(slope / scales, (hessian / scales / scales[:, None]).clip(-1, 1))
    bowl = bowl._replace(curvatures=jnp.maximum(bowl.curvatures, _FLATTEST))
    stride = jnp.linalg.norm(matmul(frame.inverse, best - climb.best))
    moves = _moves(bowl, jnp.maximum(2 * stride, dim**0.5), count) / scales[:, None]
    promise = (bowl.slopes**2 / bowl.curvatures).sum() / 2

    # The symmetric root turns the frame least, which keeps its axes near the coordinates.
    growth = jnp.minimum(_GROWTH * (1 + climb.growths**2), _MOST_GROWTH).astype(dtype)
    is_free = (values[1 + count :] < jnp.inf).all()
    growth = jnp.where(is_free, growth, _WALLED_GROWTH)
    widths = jnp.minimum(bowl.curvatures**-0.5, growth)
    scales = jnp.minimum(scales, _MOST_SHRINKING)
    root = matmul(bowl.axes * widths, bowl.axes.T) / scales[:, None]
    inverse = matmul(bowl.axes / widths, bowl.axes.T) * scales
    fitted = Frame(
        frame.place(moves[:, :1])[:, 0],
        matmul(frame.factor, root),
        matmul(inverse, frame.inverse),
        frame.log_volume + jnp.log(widths / scales).sum(),
    )
    trials = matmul(inverse, moves[:, 1:] - moves[:, :1])

    # A stencil is of use unless its centre lies far below the best point.
    allowed = jnp.maximum(gain, promise * unit * (gain > 0)) + unit
    is_useful = (values[0] - value <= allowed) & (values[0] < jnp.inf) & jnp.isfinite(promise)
    back = frame._replace(centre=best), jnp.zeros_like(trials), climb.unit
    frame, trials, unit = select(is_useful, (fitted, trials, unit), back)

    is_stalled, widest = ~(gain > _SMALL_GAIN * noise), widths.max()
    is_growing = is_useful & is_free & (widest == growth)
    stalls = (climb.stalls + ~is_growing) * is_stalled
    growths = (climb.growths + 1) * (is_stalled & is_growing)
    is_settled = is_useful & (promise < _SMALL_GAIN) & (unit == noise)
    is_settled &= jnp.maximum(widest, scales.max()) < 2
    climb = Climb(frame, trials, best, value, unit, stalls, growths)
    return climb, is_settled | ((stalls >= _PATIENCE) & ~is_growing) | climb.is_endless


def _moves(bowl: Bowl, radius: Scalar, count: int) -> Float[Array, "d count+1"]:
    """Newton's step, damped to lie within `radius`, and then the trials."""
    dtype, least = bowl.slopes.dtype, bowl.least_temperature(radius)
    place = np.arange(count + 1)
    # The first trial is not damped, which on a quadratic is exact. The second is damped more.
    temperatures = jnp.where(place == 1, 0, jnp.where(place == 2, 5 + 6 * least, least))
    lengths = np.hstack([1, 1, 1, np.geomspace(0.3, 2.5, max(count - 2, 0))])[place].astype(dtype)
    return bowl.averages(temperatures) * jnp.where((place == 1) & (least < 1e-3), 5, lengths)


def _differences(rises: Float[Array, " n"], dim: int, count: int) -> tuple[Array, Array]:
    """The slope and the Hessian. A wall reads as curvature, and an unseen pair as unrelated."""
    first, second = np.triu_indices(dim, 1)
    rises = jnp.pad(rises[1 + count :], (0, 2 * dim + 1), constant_values=np.inf)
    ahead, behind = rises[:dim], rises[dim : 2 * dim]
    places = np.zeros((dim, dim), int)
    places[first, second] = places[second, first] = 2 * dim + np.arange(len(first))
    across = rises[np.minimum(places, len(rises) - 1)] - ahead - ahead[:, None]

    def walled(rise: Array, other: Array) -> Array:
        return jnp.where(rise < 1e30, rise, _WALL + jnp.where(other < 1e30, abs(other), 0))

    ahead, behind = walled(ahead, behind), walled(behind, ahead)
    hessian = jnp.where(
        np.eye(dim, dtype=bool), ahead + behind, jnp.where(abs(across) < 1e30, across, 0)
    )
    return (ahead - behind) / 2, hessian
