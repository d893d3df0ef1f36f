"""Distributions to draw from, with exact densities inside bounds."""

import math
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax.scipy import special, stats
from jax.scipy.linalg import solve_triangular

from liso_jax._jax.structs import struct
from liso_jax._math import sampling
from liso_jax._math.linalg import column_squares, matmul
from liso_jax._problem.checks import float_setting


class Region(NamedTuple):
    """Where a proposal draws, relative to its centre.

    Attributes:
        sigma: The scale, `(dim,)`, or a lower-triangular `(dim, dim)` matrix. Draws take its dtype.
        lower: The least offset allowed in each coordinate, `(dim,)`, or None without bounds.
        upper: The greatest, likewise. Either may hold infinities.
    """

    sigma: jax.Array
    lower: jax.Array | None = None
    upper: jax.Array | None = None


@runtime_checkable
class Proposal(Protocol):
    """A distribution of offsets from a centre.

    It may ignore the bounds. An offset outside them is then never shown to the objective and
    weighs nothing, which keeps the average right but wastes that evaluation. Make the class a
    pytree to have its floats traced; otherwise it is static.
    """

    def sample(self, key: jax.Array, size: int, region: Region) -> jax.Array:
        """Draws `(size, dim)` offsets."""
        ...

    def log_density(self, offsets: jax.Array, region: Region) -> jax.Array:
        """The normalised log-density of each row of `offsets`."""
        ...


class _Symmetric:
    """`sigma` times independent coordinates from one symmetric law.

    A coordinate that leaves its bounds is mirrored back, and drawn uniformly if it is still
    outside. Unlike truncation this needs no quantile function, and the density stays exact.
    """

    def _standard(self, key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        raise NotImplementedError

    def _log_pdf(self, z: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _cdf(self, z: jax.Array) -> jax.Array:
        raise NotImplementedError

    def sample(self, key: jax.Array, size: int, region: Region) -> jax.Array:
        """Draws `(size, dim)` offsets."""
        sigma, lower, upper = region
        z = self._standard(key, (len(sigma), size), sigma.dtype)
        if lower is None or upper is None:
            return (sigma[:, None] * z if sigma.ndim == 1 else matmul(sigma, z)).T
        spare = sampling.uniform(key, z.shape, z.dtype, stream=1)
        if sigma.ndim == 1:
            return _mirror(sigma[:, None] * z, spare, lower[:, None], upper[:, None]).T

        def next_coordinate(done: jax.Array, i: jax.Array) -> tuple[jax.Array, jax.Array]:
            shift = matmul(sigma[i], done)
            offset = _mirror(shift + sigma[i, i] * z[i], spare[i], lower[i], upper[i])
            return done.at[i].set((offset - shift) / sigma[i, i]), offset

        return jax.lax.scan(next_coordinate, jnp.zeros_like(z), jnp.arange(len(z)))[1].T

    def log_density(self, offsets: jax.Array, region: Region) -> jax.Array:
        """The normalised log-density of each row of `offsets`."""
        sigma, lower, upper = region
        columns = offsets.T
        if sigma.ndim == 1:
            scale = sigma[:, None]
            z, shift = columns * (1 / scale), jnp.zeros_like(scale)
        else:
            scale = jnp.diagonal(sigma)[:, None]
            z = solve_triangular(sigma, columns, lower=True)
            shift = columns - scale * z
        if lower is None or upper is None:
            return self._log_pdf(z).sum(0) - jnp.log(scale).sum()
        lower, upper = lower[:, None], upper[:, None]
        low, high = (lower - shift) / scale, (upper - shift) / scale
        width = high - low
        escaped = self._cdf(low - width) + self._cdf(-high - width)
        terms = [self._log_pdf(image) for image in (z, 2 * low - z, 2 * high - z)]
        terms.append(jnp.where(jnp.isfinite(width), jnp.log(escaped / width), -jnp.inf))
        log_pdf = special.logsumexp(jnp.stack(jnp.broadcast_arrays(*terms)), 0) - jnp.log(scale)
        return _total(log_pdf, columns, lower, upper)


def _mirror(offset: jax.Array, spare: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    mirrored = jnp.where(
        offset < lower, 2 * lower - offset, jnp.where(offset > upper, 2 * upper - offset, offset)
    )
    inside = (lower <= mirrored) & (mirrored <= upper)
    return jnp.where(inside, mirrored, _between(lower, upper, spare))


def _between(lower: jax.Array, upper: jax.Array, share: jax.Array) -> jax.Array:
    return jnp.clip(lower + share * (upper - lower), lower, upper)


def _total(log_pdf: jax.Array, columns: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """Sums over coordinates. One that is pinned by lower == upper adds nothing."""
    inside = (lower <= columns) & (columns <= upper)
    return jnp.where(lower == upper, 0, jnp.where(inside, log_pdf, -jnp.inf)).sum(0)


@struct
class Gaussian(_Symmetric):
    """Normal offsets with standard deviation `sigma`, or covariance `sigma @ sigma.T`."""

    def _standard(self, key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        return sampling.normal(key, shape, dtype)

    def _log_pdf(self, z: jax.Array) -> jax.Array:
        return -0.5 * z * z - 0.5 * math.log(2 * math.pi)

    def _cdf(self, z: jax.Array) -> jax.Array:
        return special.ndtr(z)

    def _unbounded(self, key: jax.Array, size: int, sigma: jax.Array) -> tuple[Any, jax.Array]:
        """`sample` and `log_density` for a diagonal `sigma`, in two fewer passes over the batch."""
        z = self._standard(key, (len(sigma), size), sigma.dtype)
        constant = jnp.log(sigma).sum() + len(z) / 2 * math.log(2 * math.pi)
        return (sigma[:, None] * z).T, -0.5 * column_squares(z) - constant


@struct
class Laplace(_Symmetric):
    """Offsets with density `exp(-|x| / sigma) / (2 sigma)` in each coordinate."""

    def _standard(self, key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        centred = 2 * sampling.uniform(key, shape, dtype) - 1
        return -jnp.sign(centred) * jnp.log1p(-jnp.abs(centred))

    def _log_pdf(self, z: jax.Array) -> jax.Array:
        return -jnp.abs(z) - math.log(2)

    def _cdf(self, z: jax.Array) -> jax.Array:
        return stats.laplace.cdf(z)


@struct
class StudentT(_Symmetric):
    """Heavy-tailed offsets: `sigma` times an independent Student-t draw in each coordinate.

    Args:
        df: Degrees of freedom. Fewer give heavier tails.
    """

    df: float | jax.Array = 3.0

    def __post_init__(self) -> None:
        vars(self)["df"] = float_setting("df", self.df)

    def _standard(self, key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        # Bailey's polar method, which needs no rejection loop.
        df = jnp.asarray(self.df, dtype)
        u, v = (sampling.uniform(key, shape, dtype, stream) for stream in (0, 2))
        return jnp.sqrt(df * jnp.expm1(-2 / df * jnp.log(u))) * jnp.cos(2 * jnp.pi * v)

    def _log_pdf(self, z: jax.Array) -> jax.Array:
        return stats.t.logpdf(z, jnp.asarray(self.df, z.dtype))

    def _cdf(self, z: jax.Array) -> jax.Array:
        df = jnp.asarray(self.df, z.dtype)
        tail = 0.5 * special.betainc(df / 2, 0.5, df / (df + z * z))
        return jnp.where(z < 0, tail, 1 - tail)


@struct
class Uniform:
    """Uniform on a box: the bounds where both are finite, else within `sigma` of the centre."""

    def sample(self, key: jax.Array, size: int, region: Region) -> jax.Array:
        """Draws `(size, dim)` offsets."""
        lower, upper = self._edges(region)
        return _between(lower, upper, sampling.uniform(key, (len(lower), size), lower.dtype)).T

    def log_density(self, offsets: jax.Array, region: Region) -> jax.Array:
        """The normalised log-density of each row of `offsets`."""
        lower, upper = self._edges(region)
        return _total(-jnp.log(upper - lower), offsets.T, lower, upper)

    def _edges(self, region: Region) -> tuple[jax.Array, jax.Array]:
        sigma, lower, upper = region
        if sigma.ndim != 1:
            raise ValueError("Uniform draws on a box: give sigma per coordinate, not as a matrix.")
        if lower is None or upper is None:
            return -sigma[:, None], sigma[:, None]
        reach = jnp.where(jnp.isfinite(upper - lower), jnp.inf, sigma)
        return jnp.maximum(lower, -reach)[:, None], jnp.minimum(upper, reach)[:, None]
