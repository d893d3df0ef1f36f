"""Whole numbers: the search stays continuous, its points are rounded, and a margin is kept.

Once a coordinate is narrower than its step, every sample rounds to one number and the coordinate
would freeze there. So some points try the neighbouring numbers. Under noise one try would tell
nothing, so sigma keeps a floor instead.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from liso_jax._math import sampling
from liso_jax._methods.covariance.gaussian import Gaussian
from liso_jax._methods.covariance.population import OUTER_VARIANCE, Population, Proposal, Role
from liso_jax._methods.covariance.strategy import (
    Best,
    Clock,
    Memory,
    Run,
    Summary,
    Wrapper,
    is_continuous,
)
from liso_jax._problem.integrality import Integrality

_NARROW = 0.3  # of a step: one sample in ten then leaves its cell
_QUIET = 1 / 6  # likewise one in 370
_NEIGHBOURS = 8  # one point in so many


@dataclasses.dataclass(frozen=True)
class WholeNumbers(Wrapper[Memory]):
    integrality: Integrality
    has_memory = False

    def propose(self, run: Run[Memory], best: Best, key: jax.Array) -> Proposal:
        proposal, mean = self.inner.propose(run, best, key), run.gaussian.mean[:, None]
        if run.average is not None:
            is_outer = proposal.tags.roles == Role.OUTER.value
            nearer = mean + (proposal.points - mean) / OUTER_VARIANCE**0.5
            is_held = self._is_held(run.gaussian)[:, None] & is_outer
            return proposal._replace(points=jnp.where(is_held, nearer, proposal.points))
        frozen = self._is_frozen(run.gaussian) & (self.integrality.least < self.integrality.most)
        is_sample = proposal.tags.roles == Role.SAMPLE.value
        is_spare = is_sample & (is_sample.cumsum() <= max(self.size // _NEIGHBOURS, 1))
        # Under constraints, a better merit next door may be infeasible.
        is_spare &= frozen.any() & (~run.is_polish | (self.task.limits is None))
        tried = self._neighbours(run.record.points, frozen, key)
        return proposal.with_probes(is_spare, tried, Role.NEIGHBOUR)

    def update(
        self, run: Run[Memory], population: Population, best: Best, clock: Clock
    ) -> tuple[Run[Memory], Best, Summary]:
        integrality, old = self.integrality, run.gaussian
        run, best, summary = self.inner.update(run, population, best, clock)
        gaussian, mean = run.gaussian, run.gaussian.mean
        if run.average is None:  # a frozen number has no slope to follow
            mean = jnp.where(self._is_frozen(old), run.record.points, mean)
        else:
            undone = jnp.where(self._is_held(old), -jnp.maximum(summary.log_growth, 0), 0)
            least = jnp.where(is_continuous(self.task), _QUIET, _NARROW) * integrality.steps(mean)
            gaussian = gaussian.scaled(jnp.fmax(undone, jnp.log(least / gaussian.widths)))
        in_range = mean.clip(
            integrality.place(integrality.least), integrality.place(integrality.most)
        )
        gaussian = gaussian._replace(mean=jnp.where(integrality.is_whole, in_range, mean))
        return run._replace(gaussian=gaussian), best, summary

    def widths(self, run: Run[Memory]) -> Float[Array, " d"]:
        return run.gaussian.widths * ~self._is_frozen(run.gaussian)

    def _is_frozen(self, gaussian: Gaussian) -> Bool[Array, " d"]:
        return gaussian.widths < self.tuning.frozen * self.integrality.steps(gaussian.mean)

    def _is_held(self, gaussian: Gaussian) -> Bool[Array, " d"]:
        """The numbers that do not widen with the rest under noise.

        A jump to the next number can far outweigh the noise. The continuous coordinates would be
        narrowed without end to be rid of it.
        """
        is_narrow = gaussian.widths < _NARROW * self.integrality.steps(gaussian.mean)
        return is_narrow & is_continuous(self.task)

    def _neighbours(
        self, origin: Float[Array, " d"], frozen: Bool[Array, " d"], key: jax.Array
    ) -> Float[Array, "d n"]:
        """Copies of `origin`, each with one `frozen` number changed."""
        integrality, numbers = self.integrality, self.integrality.numbers(origin)
        which, side = sampling.uniform(key, (2, self.size, 1), self.task.dtype, stream=2)
        is_moved = frozen & (frozen.cumsum() == (which * frozen.sum()).astype(int) + 1)
        way = jnp.where(side < 0.5, -1, 1)
        way = jnp.where(
            numbers <= integrality.least, 1, jnp.where(numbers >= integrality.most, -1, way)
        )
        # Twice the step up makes a choice the largest of its kind.
        for start, end in integrality.choices:
            way = way.at[:, start:end].multiply(2)
        return jnp.where(is_moved, integrality.place(numbers + way), integrality.nearest(origin)).T
