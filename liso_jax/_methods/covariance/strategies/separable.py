"""The search in many noisy coordinates: Laplace weights on ranks, and a sigma for each coordinate.

A batch holds the centre a few times, and then mirrored pairs. `_math.success_rule` has the rule.
Under shared noise every second centre gives way to the anchor of `_math.doubt`.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Scalar

from liso_jax._jax.structs import PyTree
from liso_jax._math import fold, ranks, weights
from liso_jax._math.doubt import Doubt, loss_to_anchor
from liso_jax._math.success_rule import GROUP, Evidence, Pace, SuccessRule, weigh
from liso_jax._methods.covariance.gaussian import Gaussian, resolved, within_bounds
from liso_jax._methods.covariance.population import Population, Proposal, Role
from liso_jax._methods.covariance.strategy import Best, Clock, Run, Strategy, Summary
from liso_jax._methods.covariance.weights import Weights

_FURTHEST = 5.0  # sigmas: a batch that is told late may lie far from today's mean


class Memory(NamedTuple):
    pace: Pace
    optimizer: optax.OptState
    doubt: Doubt | None = None


@dataclasses.dataclass(frozen=True)
class Separable(Strategy[Memory]):
    optimizer: optax.GradientTransformation | None  # its gradient is the way back from the average

    def start(self, gaussian: Gaussian, learning_rate: Scalar) -> Run[Memory]:
        state = self.optimizer.init(self._as_tree(gaussian.mean)) if self.optimizer else ()
        has_anchor = self.task.shares_noise and self.optimizer is None and self._centres > 1
        doubt = Doubt.start(gaussian.mean) if has_anchor else None
        memory = Memory(Pace.start(gaussian.mean), state, doubt)
        return self._new_run(gaussian, learning_rate, memory, averages=True)

    def propose(self, run: Run[Memory], best: Best, key: jax.Array) -> Proposal:
        samples, mean = self._sample(run.gaussian, key, mirrored=True), run.gaussian.mean
        slots, doubt = np.arange(self.size), run.memory.doubt
        proposal = samples.with_probes(slots < self._centres, mean[:, None], Role.CENTRE)
        if doubt is None:
            return proposal
        anchor = mean + doubt.to_anchor(self._to_start(mean))
        is_anchor = (slots < self._centres) & (slots % 2 == 1)
        return proposal.with_probes(is_anchor, anchor[:, None], Role.ANCHOR)

    def update(
        self, run: Run[Memory], population: Population, best: Best, clock: Clock
    ) -> tuple[Run[Memory], Best, Summary]:
        assert run.average is not None
        task, old, (pace, state, doubt) = self.task, run.gaussian, run.memory
        is_sample, is_centre = population.has(Role.SAMPLE), population.has(Role.CENTRE)
        positive, w, success = weigh(population.values[None], is_sample[None], is_centre[None])
        z = (population.points - old.mean[:, None]) / old.widths[:, None]
        z, positive = jnp.nan_to_num(z).clip(-_FURTHEST, _FURTHEST), positive[0].astype(task.dtype)
        evidence = Evidence.of([(z,)], w.T.astype(task.dtype), success)

        is_noisy = task.stochastic and not task.shares_noise
        rule = SuccessRule.of(self.size, self.size if is_noisy else 1)
        left = clock.share_left.astype(task.dtype)
        if doubt is not None:
            rows = population.values, is_sample, is_centre, population.has(Role.ANCHOR)
            loss = loss_to_anchor(*(row[None] for row in rows))
            doubt, retreat = doubt.judged(loss, self._to_start(old.mean))
        pace, step, growth = rule.step(pace, evidence, left, old.widths / task.widths, doubt)
        offset = old.widths * step
        if doubt is not None:
            doubt, offset = doubt.moved(offset), offset + retreat
        if self.optimizer is not None:
            offset, state = self._optimize(state, old.mean, -old.widths * evidence.slope)

        gaussian = resolved(task, old._replace(mean=old.mean + offset), growth)
        average = run.average.after(old, gaussian, leash=1.0, power=2.0)
        gaussian, least = within_bounds(task, gaussian), weights.least(population.values)
        zero = jnp.zeros_like(least)
        chosen = Weights(positive, 0 * positive, zero + ranks.ALPHA, least, zero, zero)
        run = run._replace(gaussian=gaussian, average=average, memory=Memory(pace, state, doubt))
        return run, best, Summary(chosen, run.record.values, growth)

    @property
    def _centres(self) -> int:
        """An even number, so that the pairs stay whole, unless that leaves too few of them."""
        return 2 * max(self.size // GROUP, 1) if self.size >= 8 else 1

    def _to_start(self, mean: Float[Array, " d"]) -> Float[Array, " d"]:
        return (fold.unfold(self.task, self.task.x0) - mean).astype(mean.dtype)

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
