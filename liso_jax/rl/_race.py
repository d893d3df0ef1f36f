"""Choosing among the policies that a run passed through, on fresh episodes.

It is successive halving (Karnin, Koren and Somekh, 2013) in which the last policy is never out.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

ROUNDS = 3  # all policies, then a few, then the best of those against the last
_SHARE = 16  # a race takes at most one episode in so many


class Standing(NamedTuple):
    order: Int[Array, " policies"]  # the last policy, and then the others from the best down
    totals: Float[Array, " policies"]  # of the returns so far; -inf for one that is out
    winner: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class Race:
    """Each round has `width` slots. Within a round all policies play the same episodes."""

    policies: int
    width: int
    block: int = 1  # the episodes of a slot, which share their policy's weights

    @classmethod
    def within(cls, budget: int, policies: int, block: int = 1) -> "Race":
        """Of width 0 if `budget` has no episode for each policy. `block` is a power of 2."""
        width = budget // (_SHARE * ROUNDS)
        if width < policies:
            return cls(policies, 0, block)
        while width // block < policies:
            block //= 2
        return cls(policies, width // block, block)

    @property
    def episodes(self) -> int:
        return ROUNDS * self.width * self.block

    def start(self) -> Standing:
        order = jnp.arange(self.policies, dtype=jnp.int32)[::-1]
        return Standing(order, jnp.zeros(self.policies), order[0])

    def slots(self, standing: Standing, number: Array) -> tuple[Array, Array]:
        """The policy of each slot in round `number`, and the number of its episode."""
        episode, place = jnp.divmod(jnp.arange(self.width), self._field(number))
        return standing.order[place], number * self.width + episode

    def after(self, standing: Standing, number: Array, returns: Float[Array, " n"]) -> Standing:
        """The standing after a round. The winner holds once the last round is over."""
        field, last = self._field(number), self.policies - 1
        returns = jnp.where(jnp.isfinite(returns), returns, -jnp.inf)
        is_shared = jnp.arange(self.width) < self.width // field * field
        played = self.slots(standing, number)[0] == jnp.arange(self.policies)[:, None]
        totals = standing.totals + jnp.where(played & is_shared, returns, 0).sum(1)
        totals = jnp.where(played.any(1), totals, -jnp.inf)
        # Of equals, the later policy comes first.
        others = last - 1 - jnp.argsort(-totals[:-1][::-1]).astype(jnp.int32)
        pairs = returns[: self.width // 2 * 2].reshape(-1, 2)
        winner = jnp.where(_is_better(pairs[:, 1], pairs[:, 0]), standing.order[1], last)
        return Standing(jnp.append(standing.order[0], others), totals, winner)

    def _field(self, number: Array) -> Array:
        """How many take part: fewer by the same factor in each round, down to two."""
        return jnp.asarray(np.geomspace(self.policies, 2, ROUNDS).round().astype(np.int32))[number]


def _is_better(rival: Float[Array, " n"], holder: Float[Array, " n"]) -> jax.Array:
    """By a standard error on the same episodes, or else by failing less often."""
    failures = jnp.isinf(holder).sum() - jnp.isinf(rival).sum()
    gains = jnp.where(jnp.isfinite(rival - holder), rival - holder, 0)
    return jnp.where(failures != 0, failures > 0, gains.mean() > gains.std() / len(gains) ** 0.5)
