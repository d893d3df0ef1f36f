"""The search distribution: how points are drawn and whitened."""

import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from liso_jax._math import sampling
from liso_jax._math.linalg import diagonal, matmul
from liso_jax._problem.task import Task

_AXIS_RATE = 0.35  # over that of the scales
_AXES = 4  # long ones, and as many short ones
_LEAST_STRETCH = 0.5  # an axis turns as if its length differed from the rest's by this much
_DECADES = 1.5  # below the starting sigma, over which that of a new run is drawn evenly


class Full(NamedTuple):
    """N(mean, factor factor'). The inverse is updated beside the factor, so nothing is solved."""

    mean: Float[Array, " d"]
    factor: Float[Array, "d d"]
    inverse: Float[Array, "d d"]
    log_size: Scalar  # the mean logarithm of the principal axes' lengths

    @property
    def widths(self) -> Float[Array, " d"]:
        """About the standard deviation of each coordinate; no square, so no overflow."""
        return jnp.abs(self.factor).max(1)

    def offsets(self, z: Float[Array, " d *n"]) -> Float[Array, " d *n"]:
        return matmul(self.factor, z)

    def whiten(self, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
        return matmul(self.inverse, points - self.mean[:, None])

    def scaled(self, log_growth: Float[Array, " *d"]) -> "Full":
        """Wider in all coordinates alike, or in each by its own."""
        growth = jnp.exp(log_growth)
        factor, log_size = self.factor * growth[..., None], self.log_size + log_growth.mean()
        return Full(self.mean, factor, self.inverse / growth, log_size)

    def reshaped(self, z: Float[Array, "d n"], w: Float[Array, " n"], speedup: Scalar) -> "Full":
        """With whitened covariance near `I + sum(w * (z z' - I))`, its diagonal sped up."""
        identity = jnp.eye(len(z), dtype=z.dtype)
        change = (matmul(z * w, z.T) - w.sum() * identity) * jnp.where(identity, speedup, 1) / 2
        change /= jnp.maximum(jnp.linalg.norm(change), 1)  # where the series of exp is accurate
        even = identity + matmul(change, change) / 2
        factor, inverse = matmul(self.factor, even + change), matmul(even - change, self.inverse)
        # A Newton-Schulz step squares the inverse's error, so rounding never builds up.
        inverse = matmul(2 * identity - matmul(inverse, factor), inverse)
        return Full(self.mean, factor, inverse, self.log_size + jnp.trace(change) / len(z))

    def stretched(self, axes: Float[Array, "d d"], logs: Float[Array, " d"]) -> "Full":
        """Longer by `exp(logs)` along the whitened `axes`."""
        identity = jnp.eye(len(axes), dtype=axes.dtype)
        out, back = (identity + matmul(axes * jnp.expm1(each), axes.T) for each in (logs, -logs))
        factor, inverse = matmul(self.factor, out), matmul(back, self.inverse)
        return Full(self.mean, factor, inverse, self.log_size + logs.mean())


class LowRank(NamedTuple):
    """A round Gaussian, stretched along a few orthonormal axes and then in each coordinate."""

    mean: Float[Array, " d"]
    scales: Float[Array, " d"]
    axes: Float[Array, "k d"]  # the first half can only lengthen, and the rest only shorten
    logs: Float[Array, " k"]

    @property
    def widths(self) -> Float[Array, " d"]:
        return self.scales * jnp.abs(1 + matmul(jnp.expm1(2 * self.logs), self.axes**2)) ** 0.5

    @property
    def log_size(self) -> Scalar:
        return jnp.log(self.scales).mean() + self.logs.sum() / len(self.mean)

    def offsets(self, z: Float[Array, " d *n"]) -> Float[Array, " d *n"]:
        return (self._stretch(z, self.logs).T * self.scales).T

    def whiten(self, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
        return self._stretch((points - self.mean[:, None]) / self.scales[:, None], -self.logs)

    def scaled(self, log_growth: Float[Array, " *d"]) -> "LowRank":
        return self._replace(scales=self.scales * jnp.exp(log_growth))

    def reshaped(self, z: Float[Array, "d n"], w: Float[Array, " n"], speedup: Scalar) -> "LowRank":
        """The part of `Full.reshaped` that this form can follow, to first order, all sped up."""
        axes, logs, w = self.axes, self.logs, w * speedup / 2
        signs = np.repeat(np.array([1, -1], z.dtype), len(logs) // 2)
        log_growth = matmul(z * z - 1, w)
        # The last column is a path, which stays alike for many batches: at full speed the axes
        # would follow it wherever it drifts.
        w = jnp.append(_AXIS_RATE * w[:-1], w[-1] / speedup**0.5)
        change = matmul(matmul(axes, z) * w, z.T) - w.sum() * axes
        among = matmul(change, axes.T)
        # A shear turns two axes by its size over the sinh of the gap between their log-lengths.
        turn = signs / jnp.hypot(jnp.sinh(logs), _LEAST_STRETCH)
        gaps = jnp.sinh(logs[:, None] - logs)
        spin = among * gaps / (gaps**2 + _LEAST_STRETCH**2)
        turned = turn[:, None] * change + matmul(spin - turn[:, None] * among, axes)
        turned /= jnp.maximum(4 * jnp.linalg.norm(turned, axis=1, keepdims=True), 1)
        # A well-known axis must not turn with the coordinates' scales.
        axes = (axes + turned) * (1 - jnp.tanh(logs)[:, None] * log_growth)
        longest = -np.log(jnp.finfo(z.dtype).eps) / 3  # so that whitening stays accurate
        logs = signs * (signs * (logs + diagonal(among))).clip(0, longest)
        scales = self.scales * jnp.exp(log_growth)
        return LowRank(self.mean, scales, _orthonormal(axes, jnp.abs(logs)), logs)

    def _stretch(self, z: Float[Array, " d *n"], logs: Float[Array, " k"]) -> Float[Array, " d *n"]:
        return z + matmul(self.axes.T * jnp.expm1(logs), matmul(self.axes, z))


class Diagonal(NamedTuple):
    mean: Float[Array, " d"]
    widths: Float[Array, " d"]

    @property
    def log_size(self) -> Scalar:
        return jnp.log(self.widths).mean()

    def offsets(self, z: Float[Array, " d *n"]) -> Float[Array, " d *n"]:
        return (z.T * self.widths).T

    def whiten(self, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
        return (points - self.mean[:, None]) / self.widths[:, None]

    def scaled(self, log_growth: Float[Array, " *d"]) -> "Diagonal":
        return Diagonal(self.mean, self.widths * jnp.exp(log_growth))


Gaussian: TypeAlias = Full | LowRank | Diagonal


def first_gaussian(task: Task, mean: Float[Array, " d"], form: type[Gaussian]) -> Gaussian:
    if form is Diagonal:
        return Diagonal(mean, task.widths)
    if form is LowRank:
        axes = sampling.normal(jax.random.key(0), (2 * _AXES, task.dim), task.dtype)
        logs = jnp.zeros(len(axes), task.dtype)
        return LowRank(mean, task.widths, _orthonormal(axes, logs), logs)
    sigma = task.sigma
    if sigma.ndim == 1:
        return Full(mean, jnp.diag(sigma), jnp.diag(1 / sigma), jnp.log(sigma).mean())
    return Full(mean, sigma, jnp.linalg.inv(sigma), jnp.log(diagonal(sigma)).mean())


def somewhere_new(
    task: Task, first: Gaussian, number: Array, normals: Float[Array, "d n"]
) -> Gaussian:
    """For run `number`: narrower than `first`, at one of its samples. `normals` are any batch's."""
    share = (1 + jax.lax.erf(normals[0, 0] * 0.5**0.5)) / 2
    # The sizes of the start's entries may mislead, so every other run ignores them.
    first = first.scaled(jnp.where(number % 2 == 0, jnp.log(task.narrowing), 0))
    mean = first.mean + first.offsets(normals[:, -1])
    return first.scaled(-_DECADES * math.log(10) * share)._replace(mean=mean)


def resolution(task: Task, mean: Float[Array, " d"]) -> Float[Array, " d"]:
    """The least widths that the floats can hold around `mean`."""
    return jnp.finfo(task.dtype).eps * (jnp.abs(mean) + 1e-4 * task.near_widths)


def resolved(task: Task, gaussian: Gaussian, log_growth: Float[Array, " *d"]) -> Gaussian:
    """Scaled, but not so far down that mirrored points would round to one."""
    floor = jnp.log(4 * resolution(task, gaussian.mean) / gaussian.widths)
    return gaussian.scaled(jnp.maximum(log_growth, floor))


def within_bounds(task: Task, gaussian: Gaussian) -> Gaussian:
    """Folded, f repeats itself, so a coordinate wider than its range would never narrow again."""
    if task.box is None:
        return gaussian
    widest = jnp.maximum(task.box.upper / 3 - task.box.lower / 3, task.widths)  # as in pycma
    return gaussian.scaled(jnp.minimum(jnp.log(widest / gaussian.widths), 0))


def _orthonormal(axes: Float[Array, "k d"], ranks: Float[Array, " k"]) -> Float[Array, "k d"]:
    """For axes that nearly are. Of two that overlap, the one of lower rank gives way."""
    gram, identity = matmul(axes, axes.T), jnp.eye(len(axes), dtype=axes.dtype)
    mix = identity / diagonal(gram) ** 0.5
    gives_way = jax.nn.sigmoid(2 * (ranks - ranks[:, None]))
    for _ in range(3):
        mix -= matmul(gives_way * (matmul(matmul(mix, gram), mix.T) - identity), mix)
    return matmul(mix, axes)
