"""The search in few noisy coordinates: sigma is held, and the learning rate dies down.

Without noise, steps that undo each other mean that sigma is too large. With noise that rule would
narrow the search until nothing but noise is left to see. So here the path sets the learning rate,
and mirrored pairs set sigma.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Scalar

from liso_jax._methods.covariance import cma
from liso_jax._methods.covariance.gaussian import Gaussian, resolved
from liso_jax._methods.covariance.population import OUTER_VARIANCE, Population, Proposal, Role
from liso_jax._methods.covariance.strategies.pairs import OUTER_PAIRS, Pairs, Scale
from liso_jax._methods.covariance.strategy import Best, Clock, Run, Strategy, Summary
from liso_jax._methods.covariance.surrogate.steering import Model, Surrogate
from liso_jax._methods.covariance.weights import weigh

_RATE = 0.15  # at which the logarithms of sigma and of the learning rate follow their signals
_SHAPE_SHARE = 0.4  # of CMA-ES's rates for the covariance, while the average is young
_WIDEST = 1.2  # times the starting sigma
_BIAS = 0.15  # in standard deviations of the path's length, so that a random walk slows down


class Memory(NamedTuple):
    paths: cma.Paths
    model: Model
    scale: Scale
    reach: Scalar  # how many times its starting sigma a coordinate may have


@dataclasses.dataclass(frozen=True)
class Noisy(Strategy[Memory]):
    surrogate: Surrogate

    def start(self, gaussian: Gaussian, learning_rate: Scalar) -> Run[Memory]:
        zeros, zero = jnp.zeros_like(gaussian.mean), 0 * learning_rate
        paths = cma.Paths(zeros + 1, zeros)  # a short one would read as steps that undo each other
        scale = Scale(zero.astype(self.task.value_dtype), zero)
        memory = Memory(paths, self.surrogate.start(self.task, gaussian), scale, zero + _WIDEST)
        return self._new_run(gaussian, learning_rate, memory, averages=True)

    def propose(self, run: Run[Memory], best: Best, key: jax.Array) -> Proposal:
        is_outer = np.arange(self.size) // 2 % OUTER_PAIRS == 1
        radii = jnp.asarray(np.where(is_outer, OUTER_VARIANCE**0.5, 1), self.task.dtype)
        points, log_q, tags = self._sample(run.gaussian, key, mirrored=True, radii=radii)
        roles = jnp.where(is_outer, Role.OUTER.value, tags.roles)
        return Proposal(points, log_q, tags._replace(roles=roles))

    def update(
        self, run: Run[Memory], population: Population, best: Best, clock: Clock
    ) -> tuple[Run[Memory], Best, Summary]:
        assert run.average is not None
        task, tuning, old, rate = self.task, self.tuning, run.gaussian, run.learning_rate
        paths, model, last_scale, reach = run.memory
        is_sample = population.has(Role.SAMPLE)
        weights = weigh(population.values, is_sample, task.dtype)
        pairs, scale = Pairs.read(population, last_scale, rate)
        step = pairs.step(weights.positive, rate, tuning).times(rate)

        # Weights that are mostly noise would make the covariance drift. But a search whose average
        # is young is still moving on, and must follow its valley's bends.
        youth = jnp.maximum(
            rate**0.5 / 3, tuning.young / jnp.maximum(run.average.age, tuning.young)
        )
        rates = cma.Rates.of(task.dim, self.size, tuning, rate, _SHAPE_SHARE * youth)
        gaussian = cma.reshape(old, paths, cma.whiten(old, population.points), weights, rates)
        gaussian = gaussian._replace(mean=old.mean + old.offsets(step.direction))

        limit = tuning.outlier * last_scale.difference
        is_outlier = (limit > 0) & (jnp.abs(population.values - weights.median) > limit)
        usual = population.only(~is_outlier & ~population.has(Role.OUTER))
        # A slow run averages more batches than a fit holds, so the fit fades faster than it does.
        gaussian, model, move = self.surrogate.steer(task, gaussian, model, usual, weights, rate**2)

        # As far as the surrogate explains the values, they are not noise, and CMA-ES's rule holds.
        paths, noise, unit = paths.after(step, move, rates, tuning), 1 - model.trust, task.dim**-0.5
        travel = _RATE * jnp.where(
            rate >= 1, jnp.maximum(paths.excess - tuning.travel * unit, 0), 0
        )
        reach = jnp.minimum(reach * jnp.exp(travel), 1e6)
        growth = noise * (_RATE * rate * pairs.shortfall(scale, tuning) + travel)
        growth += model.trust * cma.log_growth(paths, rates, rate, model.trust, tuning)
        growth += jnp.where(
            weights.has_signal, 0, rate * cma.blind_growth(weights, is_sample, tuning)
        )
        growth = jnp.minimum(growth, jnp.log(reach * task.widths / gaussian.widths))
        gaussian = resolved(task, gaussian, growth)
        rate = jnp.minimum(rate * jnp.exp(_RATE * rate * noise * (paths.excess - _BIAS * unit)), 1)

        average = run.average.after(
            old, gaussian, tuning.leash / (self.size // 2) ** 0.5, power=0.5
        )
        run = run._replace(gaussian=gaussian, learning_rate=rate, average=average)
        # An outlier may be the best value, but hardly the median.
        weights = weights._replace(best=weights.median, spread=scale.difference)
        summary = Summary(weights, run.record.values, growth, model.trust)
        return run._replace(memory=Memory(paths, model, scale, reach)), best, summary
