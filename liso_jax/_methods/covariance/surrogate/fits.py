"""The two regressions of the values on the whitened points, and what each remembers."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math import kernel_fit, pair_fit
from liso_jax._math.linalg import matmul
from liso_jax._math.quadratic import Fit, num_coefficients
from liso_jax._methods.covariance.gaussian import Full
from liso_jax._methods.covariance.population import Evaluated
from liso_jax._methods.covariance.tuning import Tuning
from liso_jax._problem.task import Task

_POINTS_PER_COEFFICIENT = 1.1
_MOST_POINTS = 119  # 127 rows with the warps: at 128 OpenBLAS starts threads, which cost more


class LastFit(NamedTuple):
    """The last slope, for the secant equation. The distribution has changed since."""

    inverse: Float[Array, "d d"]  # what whitened `slope`
    centre: Float[Array, " d"]
    slope: Float[Array, " d"]
    unit: Scalar
    median: Scalar


class Data(NamedTuple):
    """A batch, as a fit reads it."""

    evaluated: Evaluated
    is_paired: Bool[Array, " p"]
    median: Scalar
    unexplained: Scalar  # the share of the values' variance that earlier fits missed


@dataclasses.dataclass(frozen=True)
class WindowFit:
    """For small batches: an exact fit to the latest `size` points."""

    size: int
    news = 0.35  # the share of a fit that the last one did not tell

    @classmethod
    def of(cls, dim: int) -> "WindowFit":
        return cls(min(int(_POINTS_PER_COEFFICIENT * num_coefficients(dim)) + 12, _MOST_POINTS))

    def start(self, task: Task) -> Evaluated:
        return Evaluated.blank(task, jnp.zeros((task.dim, self.size), task.dtype))

    def fit(
        self, memory: Evaluated | LastFit, gaussian: Full, data: Data, tuning: Tuning
    ) -> tuple[Fit, Evaluated]:
        # Backward, so that of a batch larger than the window the probe is kept.
        points, values, _ = window = jax.tree.map(
            lambda old, new: jnp.concatenate([old, new[..., ::-1]], -1)[..., -self.size :],
            memory,
            data.evaluated,
        )
        gaps = ((values - values.min()) / (data.median - values.min())).astype(points.dtype)
        newest = min(max(len(data.evaluated.values), 6), self.size // 3)
        z, settings = gaussian.whiten(points), (tuning.far_noise, tuning.has_warps)
        return kernel_fit.fit(z, gaps, newest, data.unexplained, *settings), window


@dataclasses.dataclass(frozen=True)
class PairFit:
    """For wide batches: a fit to one batch of `size` points in pairs, which needs no solver."""

    size: int
    has_secant: bool  # not where the function changes between batches
    news = 1.0

    def start(self, task: Task) -> LastFit:
        zeros, zero = jnp.zeros((task.dim,) * 2, task.dtype), jnp.zeros((), task.value_dtype)
        return LastFit(zeros, zeros[0], zeros[0] + jnp.nan, zero, zero)

    def fit(
        self, memory: Evaluated | LastFit, gaussian: Full, data: Data, tuning: Tuning
    ) -> tuple[Fit, LastFit]:
        assert isinstance(memory, LastFit)
        points, end = data.evaluated.points, 2 * len(data.is_paired)
        values = jnp.where(data.is_paired.repeat(2), data.evaluated.values[:end], jnp.inf)
        unit = data.median - values.min()
        slope = matmul(matmul(memory.slope, memory.inverse), gaussian.factor)
        last = pair_fit.Tangent(
            gaussian.whiten(memory.centre[:, None])[:, 0],
            slope * (memory.unit / unit).astype(points.dtype),
            ((memory.median - values.min()) / unit).astype(points.dtype),
        )
        gaps = ((values - values.min()) / unit).astype(points.dtype)
        settings = tuning.secant_weight, tuning.doubt, tuning.has_warps
        found, tangent = pair_fit.fit(gaussian.whiten(points[:, :end]), gaps, last, *settings)
        centre = gaussian.mean + gaussian.offsets(tangent.centre)
        slope = tangent.slope if self.has_secant else memory.slope
        return found, LastFit(gaussian.inverse, centre, slope, unit, data.median)
