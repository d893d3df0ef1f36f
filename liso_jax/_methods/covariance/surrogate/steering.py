"""What the surrogate does to the distribution: its Laplace average, in closed form.

Weights exp(-alpha f) can be sampled only while alpha times the spread of f is about 1. Those of a
quadratic need no samples, so alpha can rise until the same holds of what the quadratic misses.
With a useless fit nothing moves, and with an exact one this is Newton's method.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._math.linalg import computed_once
from liso_jax._math.quadratic import Bowl, Fit, num_coefficients
from liso_jax._methods.covariance.gaussian import Full, Gaussian
from liso_jax._methods.covariance.population import Evaluated, Population, Role
from liso_jax._methods.covariance.surrogate.fits import Data, LastFit, PairFit, WindowFit
from liso_jax._methods.covariance.tuning import Tuning
from liso_jax._methods.covariance.weights import Weights
from liso_jax._problem.task import Task

_ERROR_POINTS = 16.0  # behind the running estimate of the error
# The error at which a fit is not followed: with a point for each coefficient, and with fewer.
_USELESS_ERROR, _USELESS_IF_FEW = 1.5, 1.2
_TRUST_RADIUS = 1.25  # in typical draws
_USUAL_STEP = 0.45  # likewise
_MOST_RESIZE = 2.0  # of log sigma, at full trust


class Model(NamedTuple):
    memory: Evaluated | LastFit | None
    log_error: Scalar  # of the share that fits leave unexplained; a fading mean
    trust: Scalar  # the share of the way to its minimum that its average goes
    minimum: Float[Array, " d"]  # within the trust radius


@dataclasses.dataclass(frozen=True)
class Surrogate:
    regression: WindowFit | PairFit | None  # None where there are too few points for even a slope
    tuning: Tuning

    def start(self, task: Task, gaussian: Gaussian) -> Model:
        zero = jnp.zeros((), task.dtype)
        memory = self.regression.start(task) if self.regression else None
        return Model(memory, zero, zero, gaussian.mean)

    def is_determined(self, dim: int) -> bool:
        return self.regression is not None and self.regression.size > num_coefficients(dim)

    def steer(
        self,
        task: Task,
        gaussian: Gaussian,
        model: Model,
        population: Population,
        weights: Weights,
        rate: Scalar,
        may_grow: Bool[Array, ""] | bool = False,
    ) -> tuple[Gaussian, Model, Float[Array, " d"]]:
        """Returns the distribution, the model, and the whitened move of the mean."""
        if self.regression is None or model.memory is None:
            return gaussian, model, jnp.zeros_like(gaussian.mean)
        assert isinstance(gaussian, Full)
        dim, tuning, evaluated = task.dim, self.tuning, population.evaluated(task)
        is_sample, values = population.has(Role.SAMPLE), evaluated.values
        median = jnp.where(is_sample.any(), weights.median, values.mean(where=values < jnp.inf))
        data = Data(evaluated, population.pairs(is_sample), median, jnp.exp(model.log_error))
        fit, memory = self.regression.fit(model.memory, gaussian, data, tuning)
        fit = _if_sound(fit)

        log_error = jnp.log(fit.unexplained.clip(1e-8, 2))
        log_error += (model.log_error - log_error) * jnp.exp(-len(values) / _ERROR_POINTS)
        useless = _USELESS_ERROR if self.is_determined(dim) else _USELESS_IF_FEW
        gain = jnp.maximum(useless**0.5 * jnp.exp(-log_error / 2) - 1, 0)
        alpha = rate * gain * (dim / fit.variance) ** 0.5

        # The average is -(H + I / alpha)^-1 g, and the minimum is that at an infinite alpha.
        bowl = Bowl.of(fit.slope, fit.hessian)
        least = bowl.least_temperature(_TRUST_RADIUS * dim**0.5)
        temperatures = jnp.stack([fit.doubt, fit.doubt + 1 / alpha])
        newton, move = bowl.averages(jnp.maximum(least, temperatures)).T

        # Its precision is I + alpha H. That shape is taken; the size, only as a limit.
        logs = jnp.log1p(alpha * (bowl.curvatures + least))
        trust = -jnp.expm1(-logs.mean())
        # Sigma follows the steps' length, but narrows no faster than the shape can be learnt.
        most = _MOST_RESIZE * trust
        growth = jnp.log(jnp.linalg.norm(newton) / (_USUAL_STEP * dim**0.5)).clip(
            -jnp.minimum(most * min(self.regression.size / dim**2, 1), logs.mean() / 2),
            most * may_grow,
        )
        bend = tuning.bend * (logs - logs.mean())
        stretch = self.regression.news * (tuning.size_rate * growth - bend)
        minimum, mean = (gaussian.mean + gaussian.offsets(each) for each in (newton, move))
        steered = gaussian.stretched(bowl.axes, computed_once(stretch))._replace(mean=mean)
        return steered, Model(memory, log_error, trust, minimum), move


def _if_sound(fit: Fit) -> Fit:
    """Or else one that explains nothing, and so moves nothing."""
    is_sound = jnp.isfinite(fit.hessian.sum() + fit.slope.sum() + fit.unexplained)
    nothing = 0, 0, jnp.inf, 1, 0
    return Fit(*(jnp.where(is_sound, a, b) for a, b in zip(fit, nothing, strict=True)))
