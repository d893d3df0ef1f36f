"""A mixture of multivariate Student-t's behind shears, and its fit to weighted points."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from liso_jax._jax.structs import select
from liso_jax._math import shears, weights
from liso_jax._math.frames import Frame
from liso_jax._math.linalg import matmul
from liso_jax._math.shears import Shear

_DF = 6  # even, so that a chi-square is a sum of logarithms
# Each part has two twins with 2 degrees of freedom, which bound the weights (Hesterberg, 1995). One
# is wide. The other's coordinates are independent, for tails in which one alone goes far.
_KINDS = 0.7, 0.1, 0.2  # the shares of the part and of its twins
_STARTS = 0.0, _KINDS[0], _KINDS[0] + _KINDS[1]
_WIDE, _SPIKY = 1.5, 0.9  # the twins' scales
_EVEN_SHARE = 0.1  # of the draws, split evenly, so that a part that seems light can recover
_NEAR = 4.0  # deviations. Shears can bring together what seemed two modes
_SHAPE_PRIOR = 4  # times dim^2: the points at which a part half trusts its own shape. 1 overfits
_WIDENING = 0.8  # of a fitted shape, over dim, so that its volume grows alike in any dimension
_MOST_AT_ONCE = 2**20  # numbers. Beyond, the parts take turns, which saves memory
EXTRA_UNIFORMS = 1 + _DF // 2  # a point takes one for its part, and the rest for its radius


class Mixture(NamedTuple):
    """Points are columns. A part whose share is 0 is unused."""

    parts: Frame  # with a leading axis, in straightened coordinates
    shares: Float[Array, " k"]
    modes: Int[Array, " k"]  # the parts of one mode share what they learn of its shape
    shears: Shear

    def sample(self, uniforms: Float[Array, "d+4 n"]) -> Float[Array, "d n"]:
        which, radii, rest = jnp.split(uniforms, [1, EXTRA_UNIFORMS])
        count = len(self.shares)
        kind = sum(which >= begin for begin in _STARTS[1:])
        # Within a kind's share of `which`, each part has its own.
        within = jnp.select(
            [kind == k for k in range(3)],
            [(which - a) / b for a, b in zip(_STARTS, _KINDS, strict=True)],
        )
        ends = jnp.where(np.tri(count, dtype=bool), self.shares, 0).sum(1)
        part = (within.clip(0, 1) * ends[-1] > ends[:, None]).sum(0)
        logs, centred = -jnp.log(radii), 2 * rest - 1
        spread = jnp.where(kind == 1, logs[0] / _WIDE**2, sum(logs) / len(logs))
        z = jax.lax.erf_inv(centred) * jax.lax.rsqrt(spread / 2)
        z = jnp.where(kind == 2, _SPIKY * centred * jax.lax.rsqrt(2 * rest * (1 - rest)), z)
        placed = jax.vmap(Frame.place, (0, None))(self.parts, z)
        straight = jnp.where(part == np.arange(count)[:, None, None], placed, 0).sum(0)
        return shears.curve(self.shears, straight)

    def measure(
        self, points: Float[Array, "d n"]
    ) -> tuple[Float[Array, " n"], Float[Array, "k n"]]:
        """The log-density, and the squared whitened distance from each part."""
        straight = shears.straighten(self.shears, points)

        def of_part(part: Frame) -> tuple[Array, Array]:
            z = part.whiten(straight)
            return (z * z).sum(0), -1.5 * jnp.log(2 + (z / _SPIKY) ** 2).sum(0)

        distances, spiky = _for_each(of_part, self.parts, len(self.shares) * points.size)
        heights = jnp.log(self.shares) - self.parts.log_volume - len(points) * math.log(_SPIKY)
        terms = (
            self._log_terms(distances, _DF, 1),
            self._log_terms(distances, 2, _WIDE),
            heights[:, None] + spiky,
        )
        terms_by_kind = [math.log(share) + each for share, each in zip(_KINDS, terms, strict=True)]
        return logsumexp(jnp.vstack(terms_by_kind), 0), distances

    def refitted(
        self,
        points: Float[Array, "d n"],
        distances: Float[Array, "k n"],
        w: Float[Array, " n"],
        new_shears: Shear,
    ) -> "Mixture":
        """One step of EM, to weights that sum to 1."""
        dim = len(points)
        straight = jnp.where(w > 0, shears.straighten(new_shears, points), 0)
        owned = jnp.where(w > 0, w * jax.nn.softmax(self._log_terms(distances, _DF, 1), 0), 0)
        masses, sizes = owned.sum(1), weights.effective_size(owned)

        def moments(pull: Array) -> tuple[Array, Array]:
            pull = weights.ratio(pull, pull.sum())
            mean = matmul(straight, pull)
            offsets = straight - mean[:, None]
            return mean, matmul(offsets * pull, offsets.T)

        pulls = jnp.where(w > 0, owned / (_DF + distances), 0)
        means, scatters = _for_each(moments, pulls, len(pulls) * points.size)
        # With few points a part takes the shape of its mode, and the mode keeps its old one.
        apart = jax.vmap(lambda part: (part.whiten(self.parts.centre.T) ** 2).sum(0))(self.parts)
        are_near = jnp.minimum(apart, apart.T) < _NEAR**2
        kin = ((self.modes[:, None] == self.modes) | are_near).astype(w.dtype)
        pool = weights.ratio(kin * masses, matmul(kin, masses)[:, None])
        pooled = matmul(pool, scatters.reshape(len(kin), -1)).reshape(scatters.shape)
        old = matmul(self.parts.factor, self.parts.factor.mT)
        shapes = _blend(
            scatters, _blend(pooled, old, matmul(kin, sizes), dim), sizes, _SHAPE_PRIOR * dim**2
        )
        # Too narrow a part costs far more than too wide a one, and EM would widen it only slowly.
        shapes *= 1 + _WIDENING / dim
        parts = jax.vmap(Frame.of)(_blend(means, self.parts.centre, sizes, 2), shapes)
        parts = jax.vmap(lambda new, old: select(new.is_sound, new, old))(parts, self.parts)
        is_used = self.shares > 0
        shares = (1 - _EVEN_SHARE) * masses + _EVEN_SHARE * is_used / is_used.sum(dtype=w.dtype)
        return Mixture(parts, shares / shares.sum(), self.modes, new_shears)

    def _log_terms(self, distances: Array, df: int, width: float) -> Float[Array, "k n"]:
        dim = self.parts.centre.shape[1]
        constant = math.lgamma((df + dim) / 2) - math.lgamma(df / 2)
        constant -= dim / 2 * math.log(df * math.pi * width**2)
        heights = constant + jnp.log(self.shares) - self.parts.log_volume
        return heights[:, None] - (df + dim) / 2 * jnp.log1p(distances / (df * width**2))


def _for_each(function: Callable[[Any], Any], parts: Any, numbers: int) -> Any:
    return jax.vmap(function)(parts) if numbers <= _MOST_AT_ONCE else jax.lax.map(function, parts)


def _blend(seen: Array, prior: Array, sizes: Float[Array, " k"], prior_size: float) -> Array:
    trust = (sizes / (sizes + prior_size)).reshape(-1, *[1] * (seen.ndim - 1))
    return trust * seen + (1 - trust) * prior
