"""Several schedules side by side, each with its share of a very wide batch."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from liso_jax._methods.covariance.gaussian import Gaussian
from liso_jax._methods.covariance.population import Population, Proposal, Role, split
from liso_jax._methods.covariance.restarts.bipop import Bipop, Restarting
from liso_jax._methods.covariance.restarts.schedule import Schedule
from liso_jax._methods.covariance.strategy import Best, Clock, Memory
from liso_jax._methods.state import Report


@dataclasses.dataclass(frozen=True)
class Islands(Schedule[Restarting[Memory]]):
    """The state has a leading axis. The islands share only the best point."""

    island: Bipop[Memory]
    count: int
    size: int

    def start(self, first: Gaussian, log_size: Array) -> Restarting[Memory]:
        powers = jnp.array([0, -1, 1, -2][: self.count], log_size.dtype)  # of four times sigma
        return jax.vmap(lambda k: self.island.start(first, log_size + math.log(4) * k))(powers)

    def propose(self, runs: Restarting[Memory], best: Best, key: jax.Array) -> Proposal:
        def join(leaf: Array) -> Array:
            """Slots that no island owns repeat the first ones."""
            leaf = jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)
            return jnp.concatenate([leaf, leaf[..., : self.size - leaf.shape[-1]]], -1)

        keys = jax.random.split(key, self.count)
        return jax.tree.map(join, jax.vmap(self.island.propose, (0, None, 0))(runs, best, keys))

    def better(self, best: Best, runs: Restarting[Memory], population: Population) -> Best:
        return self.island.better(best, jax.tree.map(lambda leaf: leaf[0], runs), population)

    def update(
        self, runs: Restarting[Memory], population: Population, best: Best, clock: Clock
    ) -> tuple[Restarting[Memory], Best, Report]:
        share = self.size // self.count

        def update(
            runs: Restarting[Memory], part: Population, offset: Array
        ) -> tuple[Restarting[Memory], Best, Report]:
            slots = part.tags.slots - offset
            part = part.only((slots >= 0) & (slots < share) | part.has(Role.FOREIGN))
            part = part._replace(tags=part.tags._replace(slots=slots))
            return self.island.update(runs, part, best, clock)

        parts = split(population, self.count, share)
        leader = jnp.argmin(jnp.minimum(runs.progress.best, parts.values.min(1)))
        runs, *news = jax.vmap(update)(runs, parts, share * jnp.arange(self.count, dtype=jnp.int32))
        best, report = jax.tree.map(lambda leaf: leaf[leader], news)
        return runs, best, report
