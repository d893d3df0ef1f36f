"""The quadratic surrogate: what it remembers, and how it is fitted."""

import dataclasses
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math import kernel_fit, pair_fit
from liso_jax._math.linalg import matmul
from liso_jax._math.quadratic import Fit, num_coefficients
from liso_jax._methods.covariance.distribution import Full
from liso_jax._problem.task import Task

Memory = TypeVar("Memory")

_POINTS_PER_COEFFICIENT = 1.1
_MOST_POINTS = 127  # from 128 on, OpenBLAS starts threads that cost more than the fit
_WINDOW_NEWS = 0.35


class Data(NamedTuple):
    """A batch, as a surrogate reads it."""

    points: Float[Array, "d n"]
    values: Float[Array, " n"]  # +inf where there is none
    is_paired: Bool[Array, " p"]
    median: Scalar


class Surrogate(Protocol[Memory]):
    """A regression of the values on the whitened points."""

    @property
    def size(self) -> int:
        """The points behind a fit."""

    @property
    def news(self) -> float:
        """The share of a fit that the last one did not tell."""

    def start(self, task: Task) -> Memory: ...

    def fit(
        self, memory: Memory, gaussian: Full, data: Data, unexplained: Scalar
    ) -> tuple[Fit, Memory]: ...


class Recent(NamedTuple):
    """The latest points, oldest first."""

    points: Float[Array, "d m"]
    values: Float[Array, " m"]


def slide(window: Float[Array, "*k m"], batch: Float[Array, "*k n"]) -> Float[Array, "*k m"]:
    """Takes the batch in backward, so that of one larger than the window the probe is kept."""
    return jnp.concatenate([window, batch[..., ::-1]], -1)[..., -window.shape[-1] :]


@dataclasses.dataclass(frozen=True)
class Window:
    """For small batches: an exact fit to the latest points."""

    size: int

    @classmethod
    def of(cls, dim: int) -> "Window":
        return cls(min(int(_POINTS_PER_COEFFICIENT * num_coefficients(dim)) + 12, _MOST_POINTS))

    @property
    def news(self) -> float:
        return _WINDOW_NEWS

    def start(self, task: Task) -> Recent:
        points = jnp.zeros((task.dim, self.size), task.dtype)
        return Recent(points, jnp.full(self.size, jnp.inf, task.value_dtype))

    def fit(
        self, memory: Recent, gaussian: Full, data: Data, unexplained: Scalar
    ) -> tuple[Fit, Recent]:
        points, values = slide(memory.points, data.points), slide(memory.values, data.values)
        gaps = ((values - values.min()) / (data.median - values.min())).astype(points.dtype)
        newest = min(max(len(data.values), 6), self.size // 3)
        found = kernel_fit.fit(gaussian.whiten(points), gaps, newest, unexplained)
        return found, Recent(points, values)


class LastFit(NamedTuple):
    """In the coordinates and units of f, which do not change with the distribution."""

    inverse: Float[Array, "d d"]  # what whitened `hessian` and `slope`
    hessian: Float[Array, "d d"]
    centre: Float[Array, " d"]
    slope: Float[Array, " d"]
    unit: Scalar
    median: Scalar


@dataclasses.dataclass(frozen=True)
class Pairs:
    """For wide batches: a fit to one batch of mirrored pairs, which needs no solver."""

    size: int

    @property
    def news(self) -> float:
        return 1.0

    def start(self, task: Task) -> LastFit:
        zeros, zero = jnp.zeros((task.dim,) * 2, task.dtype), jnp.zeros((), task.value_dtype)
        return LastFit(zeros, zeros, zeros[0], zeros[0] + jnp.nan, zero, zero)

    def fit(
        self, memory: LastFit, gaussian: Full, data: Data, unexplained: Scalar
    ) -> tuple[Fit, LastFit]:
        dtype, end = data.points.dtype, 2 * len(data.is_paired)
        values = jnp.where(data.is_paired.repeat(2), data.values[:end], jnp.inf)
        unit = data.median - values.min()
        change = matmul(memory.inverse, gaussian.factor)
        guess = matmul(change.T, matmul(memory.hessian, change))
        guess /= jnp.linalg.norm(guess) / len(guess) ** 0.5 + 1e-30
        last = pair_fit.Tangent(
            gaussian.whiten(memory.centre[:, None])[:, 0],
            matmul(memory.slope, change) * (memory.unit / unit).astype(dtype),
            ((memory.median - values.min()) / unit).astype(dtype),
        )
        gaps = ((values - values.min()) / unit).astype(dtype)
        found, tangent = pair_fit.fit(gaussian.whiten(data.points[:, :end]), gaps, guess, last)
        hessian = jnp.where(jnp.isfinite(found.hessian.sum()), found.hessian, 0)
        centre = gaussian.mean + gaussian.offsets(tangent.centre)
        return found, LastFit(gaussian.inverse, hessian, centre, tangent.slope, unit, data.median)
