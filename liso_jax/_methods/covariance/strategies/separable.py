"""The search in many noisy coordinates: Laplace weights on ranks, and a sigma for each coordinate.

A batch holds the centre a few times, and then mirrored pairs. `_math.success_rule` has the rule.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Scalar

from liso_jax._jax.structs import PyTree
from liso_jax._math import ranks, weights
from liso_jax._math.success_rule import GROUP, Evidence, Pace, SuccessRule, weigh
from liso_jax._methods.covariance.gaussian import Gaussian, resolved, within_bounds
from liso_jax._methods.covariance.population import Population, Proposal, Role
from liso_jax._methods.covariance.strategy import Best, Clock, Run, Strategy, Summary
from liso_jax._methods.covariance.weights import Weights

_FURTHEST = 5.0  # sigmas: a batch that is told late may lie far from today's mean


class Memory(NamedTuple):
    pace: Pace
    optimizer: optax.OptState


@dataclasses.dataclass(frozen=True)
class Separable(Strategy[Memory]):
    optimizer: optax.GradientTransformation | None  # its gradient is the way back from the average

    def start(self, gaussian: Gaussian, learning_rate: Scalar) -> Run[Memory]:
        state = self.optimizer.init(self._as_tree(gaussian.mean)) if self.optimizer else ()
        memory = Memory(Pace.start(gaussian.mean), state)
        return self._new_run(gaussian, learning_rate, memory, averages=True)

    def propose(self, run: Run[Memory], best: Best, key: jax.Array) -> Proposal:
        # An even number, so that the pairs stay whole, unless that leaves too few of them.
        centres = 2 * max(self.size // GROUP, 1) if self.size >= 8 else 1
        samples, mean = self._sample(run.gaussian, key, mirrored=True), run.gaussian.mean
        return samples.with_probes(np.arange(self.size) < centres, mean[:, None], Role.CENTRE)

    def update(
        self, run: Run[Memory], population: Population, best: Best, clock: Clock
    ) -> tuple[Run[Memory], Best, Summary]:
        assert run.average is not None
        task, old, (pace, state) = self.task, run.gaussian, run.memory
        is_sample, is_centre = population.has(Role.SAMPLE), population.has(Role.CENTRE)
        positive, w, success = weigh(population.values[None], is_sample[None], is_centre[None])
        z = (population.points - old.mean[:, None]) / old.widths[:, None]
        z, positive = jnp.nan_to_num(z).clip(-_FURTHEST, _FURTHEST), positive[0].astype(task.dtype)
        evidence = Evidence.of([(z,)], w.T.astype(task.dtype), success)

        is_noisy = task.stochastic and not task.shares_noise
        rule = SuccessRule.of(self.size, self.size if is_noisy else 1)
        left = clock.share_left.astype(task.dtype)
        pace, step, growth = rule.step(pace, evidence, left, old.widths / task.widths)
        offset = old.widths * step
        if self.optimizer is not None:
            offset, state = self._optimize(state, old.mean, -old.widths * evidence.slope)

        gaussian = resolved(task, old._replace(mean=old.mean + offset), growth)
        average = run.average.after(old, gaussian, leash=1.0, power=2.0)
        gaussian, least = within_bounds(task, gaussian), weights.least(population.values)
        zero = jnp.zeros_like(least)
        chosen = Weights(positive, 0 * positive, zero + ranks.ALPHA, least, zero, zero)
        run = run._replace(gaussian=gaussian, average=average, memory=Memory(pace, state))
        return run, best, Summary(chosen, run.record.values, growth)

    def _optimize(
        self, state: optax.OptState, mean: Float[Array, " d"], gradient: Float[Array, " d"]
    ) -> tuple[Float[Array, " d"], optax.OptState]:
        assert self.optimizer is not None
        updates, new = self.optimizer.update(self._as_tree(gradient), state, self._as_tree(mean))
        new = jax.tree.map(lambda a, b: a if a.dtype == b.dtype else a.astype(b.dtype), new, state)
        return self.task.layout.ravel(jax.tree.leaves(updates)), new

    def _as_tree(self, flat: Float[Array, " d"]) -> PyTree:
        """`flat` in the shape of `x0`, for optimizers that treat its leaves differently."""
        layout = self.task.layout
        dtypes = (self.task.dtype,) * len(layout.dtypes)
        return dataclasses.replace(layout.in_floats, dtypes=dtypes).unravel(flat, self.task.held)
