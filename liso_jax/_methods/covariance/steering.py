"""What the surrogate does to the distribution: its Laplace average, in closed form.

Weights exp(-alpha f) can be sampled only while alpha times the spread of f is about 1. Those of a
quadratic need no samples, so alpha can rise until the same holds of what the quadratic misses.
With a useless fit nothing moves, and with an exact one this is Newton's method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math.quadratic import Bowl, Fit, num_coefficients
from liso_jax._methods.covariance.distribution import Full

_ERROR_POINTS = 16.0  # behind the running estimate of the error
# The error at which a fit is not followed: with a point for each coefficient, and with fewer.
_USELESS_ERROR, _USELESS_IF_FEW = 1.5, 1.2
_TRUST_RADIUS = 1.25  # in typical draws
_USUAL_STEP = 0.45  # likewise
_FLATTEST = 0.15  # of the typical curvature
_MOST_RESIZE = 2.0  # of the log width, at full trust
_SIZE_RATE = 0.7
_KAPPA = 1.15


class Advice(NamedTuple):
    log_error: Scalar  # of the share that fits leave unexplained; a fading mean
    trust: Scalar  # the share of the way to the surrogate's minimum that its average goes
    origin: Float[Array, " d"]
    newton: Float[Array, " d"]  # the step from there that the next batch probes

    @classmethod
    def none(cls, mean: Float[Array, " d"]) -> "Advice":
        zero = jnp.zeros((), mean.dtype)
        return cls(zero, zero, mean, jnp.zeros_like(mean))


class Steering(NamedTuple):
    """How far fits are followed."""

    batch_size: int
    points: int  # behind a fit
    news: float  # the share of a fit that the last one did not tell

    def steer(
        self, gaussian: Full, advice: Advice, fit: Fit, rate: Scalar, may_grow: Bool[Array, ""]
    ) -> tuple[Full, Advice, Float[Array, " d"]]:
        """Returns the distribution, the advice, and the whitened move of the mean."""
        dim = len(gaussian.mean)
        is_sound = jnp.isfinite(fit.hessian.sum() + fit.slope.sum() + fit.unexplained)
        bowl = Bowl.of(jnp.where(is_sound, fit.slope, 0), jnp.where(is_sound, fit.hessian, 0))
        log_error = jnp.log(jnp.where(is_sound, fit.unexplained, 1).clip(1e-8, 2))
        log_error += (advice.log_error - log_error) * jnp.exp(-self.batch_size / _ERROR_POINTS)
        useless = _USELESS_ERROR if self.points > num_coefficients(dim) else _USELESS_IF_FEW
        gain = jnp.maximum(useless**0.5 * jnp.exp(-log_error / 2) - 1, 0)
        alpha = jnp.where(is_sound, _KAPPA * rate * gain * (dim / fit.variance) ** 0.5, 0)

        least = bowl.least_temperature(_TRUST_RADIUS * dim**0.5)
        doubt = jnp.where(is_sound, fit.doubt, 0)
        newton, move = bowl.averages(jnp.maximum(least, jnp.stack([doubt, doubt + 1 / alpha]))).T

        # The average's own precision is 1 + alpha H. Its shape is taken; its size, only as a limit.
        curvatures = bowl.curvatures + least
        level = jnp.exp(jnp.log(curvatures + 1e-3 * curvatures.mean()).mean())
        logs = jnp.log1p(alpha * (jnp.minimum(curvatures, 100 * level) + _FLATTEST * level))
        trust = -jnp.expm1(-logs.mean())
        # The width follows the steps' length, but narrows no faster than the shape can be learnt.
        most = _MOST_RESIZE * trust
        log_growth = jnp.log(jnp.linalg.norm(newton) / (_USUAL_STEP * dim**0.5)).clip(
            -jnp.minimum(most * min(self.points / dim**2, 1), logs.mean() / 2), most * may_grow
        )
        stretch = self.news * (_SIZE_RATE * log_growth - (logs - logs.mean()) / 2)
        steered = gaussian.stretched(bowl.axes, stretch)
        advice = Advice(log_error, trust, gaussian.mean, gaussian.offsets(newton))
        return steered._replace(mean=gaussian.mean + gaussian.offsets(move)), advice, move
