"""Several copies of a strategy side by side, each with its share of a very wide batch."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from liso_jax._methods.covariance.gaussian import Gaussian
from liso_jax._methods.covariance.population import Population, Proposal, Role, split
from liso_jax._methods.covariance.strategy import Best, Clock, Memory, Run, Summary, Wrapper


@dataclasses.dataclass(frozen=True)
class Islands(Wrapper[Memory]):
    """Its run has a leading axis. The islands share only the best point."""

    count: int

    def start(self, gaussian: Gaussian, learning_rate: Scalar) -> Run[Memory]:
        logs = math.log(4) * jnp.array([0, -1, 1, -2][: self.count], self.task.dtype)
        return jax.vmap(lambda log: self.inner.start(gaussian.scaled(log), learning_rate))(logs)

    def propose(self, run: Run[Memory], best: Best, key: jax.Array) -> Proposal:
        def join(leaf: Array) -> Array:
            """Slots that no island owns repeat the first ones."""
            leaf = jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)
            return jnp.concatenate([leaf, leaf[..., : self.size - leaf.shape[-1]]], -1)

        keys = jax.random.split(key, self.count)
        return jax.tree.map(join, jax.vmap(self.inner.propose, (0, None, 0))(run, best, keys))

    def update(
        self, run: Run[Memory], population: Population, best: Best, clock: Clock
    ) -> tuple[Run[Memory], Best, Summary]:
        share = self.inner.size

        def update(
            run: Run[Memory], part: Population, offset: Array
        ) -> tuple[Run[Memory], Best, Summary]:
            slots = part.tags.slots - offset
            part = part.only((slots >= 0) & (slots < share) | part.has(Role.FOREIGN))
            part = part._replace(tags=part.tags._replace(slots=slots))
            return self.inner.update(run, part, best, clock)

        parts = split(population, self.count, share)
        leader = jnp.argmin(jnp.minimum(run.record.values, parts.values.min(1)))
        run, *news = jax.vmap(update)(run, parts, share * jnp.arange(self.count, dtype=jnp.int32))
        best, summary = jax.tree.map(lambda leaf: leaf[leader], news)
        return run, best, summary

    def _unwrapped(self, run: Run[Memory]) -> Run[Memory]:
        """The first island stands for all, wherever one run is asked for."""
        return jax.tree.map(lambda leaf: leaf[0], run)
