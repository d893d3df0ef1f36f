"""Whether the policy that a user gives already works on raw observations.

Standardising them would break such a controller, and helps any other policy. So it plays once as it
is and once standardised, beside copies whose parameters have random signs. Those are as good as a
network that was drawn at random, and worse than a controller that was designed.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from liso_jax._math import sampling
from liso_jax.rl._moments import Moments

_ROUNDS = 2  # the policy as it is, which gives the statistics, and then standardised
_SHARE = 16  # an audition takes at most one episode in so many
_MOST_WIDTH = 16  # so about one random network in 30 passes for a controller
_MOST_EPISODES = 4
_SLACK = 0.1  # of what standardising loses: a copy may be so much better, by a sign that was wrong

# The mean return and the moments of each column's policy, on the given statistics if it is the
# first and on raw observations otherwise.
Play = Callable[[Float[Array, "d n"], Moments], tuple[Float[Array, " n"], Moments]]


@dataclasses.dataclass(frozen=True)
class Audition:
    is_wanted: bool = False  # even if it cannot be paid for: a larger budget keeps the same policy
    width: int = 0  # the policies of a round
    each: int = 0  # their episodes

    @classmethod
    def within(cls, budget: int) -> "Audition":
        slots = budget // (_SHARE * _ROUNDS)
        if slots < 2:
            return cls(True)
        each = min(max(slots // (4 * _MOST_WIDTH), 1), _MOST_EPISODES)
        return cls(True, min(slots, _MOST_WIDTH), each)

    @property
    def episodes(self) -> int:
        return _ROUNDS * self.width * self.each

    def hold(
        self, play: Play, x0: Float[Array, " d"], nothing: Moments, key: jax.Array
    ) -> tuple[Bool[Array, ""], Float[Array, ""]]:
        """Whether the policy works raw, and the steps that it took to find out."""

        def play_round(moments: Moments, key: jax.Array) -> tuple[Moments, tuple[Array, Array]]:
            signs = jnp.sign(sampling.normal(key, (len(x0), self.width), x0.dtype))
            returns, seen = play(x0[:, None] * signs.at[:, 0].set(1), moments)
            own = jax.tree.map(lambda leaf: leaf[0], seen)
            return nothing.merge(own, jnp.ones(self.each, bool)), (returns, seen.size.sum())

        returns, steps = jax.lax.scan(play_round, nothing, jax.random.split(key, _ROUNDS))[1]
        returns = jnp.where(jnp.isfinite(returns), returns, -jnp.inf)
        raw, standardised = returns[:, 0]
        lead = returns[:, 1:].max() - raw
        return (raw > standardised) & (lead < _SLACK * (raw - standardised)), steps.sum()
