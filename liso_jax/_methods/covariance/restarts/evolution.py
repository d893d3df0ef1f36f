"""Differential evolution in a box, as a restart: a population that shrinks hands on its best point.

The rules are L-SHADE's (Tanabe and Fukunaga, 2014), made to go a batch at a time with no sort.
"""

import dataclasses
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from liso_jax._jax.repeating import if_needed
from liso_jax._jax.structs import select
from liso_jax._math import fold, sampling
from liso_jax._methods.covariance.gaussian import Gaussian
from liso_jax._methods.covariance.population import Population, Proposal, Role
from liso_jax._methods.covariance.strategy import Best, Memory, Run, Summary, Wrapper
from liso_jax._methods.covariance.weights import Weights
from liso_jax._methods.state import Clock
from liso_jax._problem.task import Task

_MOST, _MOST_PER_DIM, _LEAST = 192, 18, 4  # members
_MEMBERS = 0.85  # at the start, over the root of the evaluations
_FIRST_FACTORS, _SCATTER = (0.4, 0.8), 0.1  # the scale and the crossover rate
_HISTORY = 6  # generations whose successes set those two
_RIVALS = 4, 12  # the members of which a trial heads for the best: at the start, and at the end
_ARCHIVE = 0.7  # the share of differences that begin at a point that was replaced
_LEVEL = 1e-9  # of the best value: members that lie this close have nothing more to find
_SHARE = 0.9  # of the budget that is left
_IN_SIGHT = 10.0  # times the evaluations so far: a budget beyond that may only stand for "no limit"
_HANDOVER_SIZE, _HANDOVER_RATE = 0.05, 0.5  # of the starting sigma; and the learning rate
_HOP_SIZE = 0.3  # of the sigma that a small run would have had
_WAIT = 400.0  # evaluations a coordinate, in which the other runs may solve the problem
_WIDEST = 1e3  # starting sigmas: a wider range only stands for "no bound"


class Members(NamedTuple):
    """The population of differential evolution."""

    points: Float[Array, "2 m d"]  # the members, and the point that each last replaced
    values: Float[Array, " m"]
    size: Int[Array, ""]  # the first so many are alive
    turn: Int[Array, ""]  # the next parent
    generation: Int[Array, ""]
    history: Float[Array, "2 h"]  # of the factors that succeeded
    successes: Float[Array, "2 2"]  # this generation's sums of them and their squares, by gain
    length: Scalar  # in evaluations
    left: Scalar

    @classmethod
    def start(cls, task: Task, length: Scalar) -> "Members":
        most, zero = min(_MOST, _MOST_PER_DIM * task.dim), jnp.zeros((), jnp.int32)
        return cls(
            points=jnp.broadcast_to(task.x0, (2, most, task.dim)),
            values=jnp.full(most, jnp.inf, task.value_dtype),
            size=_first_size(length, most).astype(jnp.int32),
            turn=zero,
            generation=zero,
            history=jnp.array(_FIRST_FACTORS, task.dtype)[:, None].repeat(_HISTORY, 1),
            successes=jnp.zeros((2, 2), task.value_dtype),
            length=length,
            left=length,
        )

    @property
    def is_active(self) -> Bool[Array, ""]:
        return self.left > 0

    def trials(self, task: Task, count: int, key: jax.Array) -> tuple[Array, Array, Array]:
        """Points, their parents and their factors: at first uniform, then current-to-pbest/1."""
        (lower, upper), dim = fold.unfolded_box(task), task.dim
        draws = sampling.uniform(key, (7 + _RIVALS[1], count), task.dtype, stream=5)
        coins = sampling.uniform(key, (count, dim), task.dtype, stream=6)
        turns = self.turn + np.arange(count, dtype=np.int32)
        parents, (plus, minus, *_) = turns % self.size, _picks(draws[:2], self.size)

        scales, rates = _rows(self.history.T, _picks(draws[2], _HISTORY)).T
        scales = jnp.minimum(jnp.abs(scales + _SCATTER * jnp.tan(np.pi * (draws[3] - 0.5))), 1)
        rates = (rates + _SCATTER * 2**0.5 * jax.lax.erf_inv(2 * draws[4] - 1)).clip(0, 1)

        rivals = _picks(draws[7:], self.size)
        wanted = _RIVALS[1] - (_RIVALS[1] - _RIVALS[0]) * self.left / self.length
        takes_part = np.arange(_RIVALS[1])[:, None] < wanted
        winners = jnp.where(takes_part, _rows(self.values, rivals), jnp.inf).argmin(0)
        elite = jnp.take_along_axis(rivals, winners[None], 0, mode="promise_in_bounds")[0]

        pool = self.points.reshape(-1, dim)
        x, minus = _rows(pool, parents), minus + len(self.values) * (draws[5] < _ARCHIVE)
        moved = x + scales[:, None] * (
            _rows(pool, elite) - x + _rows(pool, plus) - _rows(pool, minus)
        )
        moved = jnp.where(moved < lower, x / 2 + lower / 2, moved)
        moved = jnp.where(moved > upper, x / 2 + upper / 2, moved)
        crosses = (coins < rates[:, None]) | (np.arange(dim) == _picks(draws[6], dim)[:, None])
        is_new = (self.generation == 0) & (turns < self.size)
        points = jnp.where(
            is_new[:, None], lower + coins * (upper - lower), jnp.where(crosses, moved, x)
        )
        return points.T, parents, jnp.stack([scales, rates])

    def after(self, population: Population) -> "Members":
        places, tags = np.arange(len(self.values), dtype=np.int32), population.tags
        is_trial, highest = population.has(Role.TRIAL), jnp.finfo(self.values.dtype).max

        # A member gives way to its best trial, unless that is worse. A failed one can fill a gap.
        is_child = is_trial & (tags.parents == places[:, None])
        offers = jnp.where(is_child, jnp.minimum(population.values, highest), jnp.inf)
        offer, children = offers.min(1), _rows(population.points.T, offers.argmin(1))
        wins = (offer <= self.values) & (offer < jnp.inf)
        beaten = jnp.where((self.values < jnp.inf)[:, None], self.points[0], children)
        points = jnp.where(wins[:, None], jnp.stack([children, beaten]), self.points)
        values = jnp.where(wins, offer, self.values)

        # Each generation adds the Lehmer means of the factors that gained.
        before = _rows(self.values, tags.parents)
        gains = jnp.where(is_trial & (before < highest), jnp.fmax(before - population.values, 0), 0)
        powers = jnp.stack([tags.factors, tags.factors**2]).astype(gains.dtype)
        successes = self.successes + (gains * powers).sum(-1)
        turn, means = self.turn + is_trial.sum(dtype=jnp.int32), successes[1] / successes[0]
        is_whole, is_due = turn >= self.size, np.arange(_HISTORY) == self.generation % _HISTORY
        is_written = is_whole & is_due & jnp.isfinite(means)[:, None]

        # As the population shrinks, its last member takes the place of the worst.
        left, alive = (
            self.left - (turn - self.turn),
            jnp.where(places < self.size, values, -jnp.inf),
        )
        wanted = (
            _LEAST + (_first_size(self.length, len(places)) - _LEAST) * (left / self.length) ** 2
        )
        shrinks = (self.size > wanted + 1) & (self.generation > 0)
        is_replaced, worst = shrinks & (places == alive.argmax()), alive.max()
        is_level = worst - values.min() <= _LEVEL * jnp.abs(values.min())
        return Members(
            points=jnp.where(is_replaced[:, None], points[:, self.size - 1, None], points),
            values=jnp.where(is_replaced, values[self.size - 1], values),
            size=self.size - shrinks,
            turn=turn % self.size,
            generation=self.generation + is_whole,
            history=jnp.where(is_written, means[:, None].astype(self.history.dtype), self.history),
            successes=jnp.where(is_whole, 0, successes),
            length=self.length,
            left=jnp.where(is_level & (self.generation > _HISTORY), 0, left),
        )


class Interlude(NamedTuple, Generic[Memory]):
    inner: Memory
    members: Members
    spent: Scalar  # the evaluations of all populations


@dataclasses.dataclass(frozen=True)
class Evolution(Wrapper[Interlude[Memory]]):
    """A large run that is about to begin waits for a population, and starts from its best point.

    Once a population has searched the box, small runs hop from the best point to basins nearby.
    """

    is_on: bool  # or else only its state is kept, for a later call with other tolerances

    def start(self, gaussian: Gaussian, learning_rate: Scalar) -> Run[Interlude[Memory]]:
        run, zero = self.inner.start(gaussian, learning_rate), jnp.zeros_like(learning_rate)
        members = Members.start(self.task, zero + 1)._replace(left=zero)
        return run.holding(Interlude(run.memory, members, zero))

    def propose(self, run: Run[Interlude[Memory]], best: Best, key: jax.Array) -> Proposal:
        proposal, members = super().propose(run, best, key), run.memory.members

        def tried(proposal: Proposal, members: Members, key: jax.Array) -> Proposal:
            points, parents, factors = members.trials(self.task, self.size, key)
            proposal = proposal._replace(
                tags=proposal.tags._replace(parents=parents, factors=factors)
            )
            return proposal.with_probes(members.is_active, points, Role.TRIAL)

        if not self.is_on:
            return proposal
        return if_needed(members.is_active, tried, proposal, jax.lax.stop_gradient(members), key)

    def update(
        self, run: Run[Interlude[Memory]], population: Population, best: Best, clock: Clock
    ) -> tuple[Run[Interlude[Memory]], Best, Summary]:
        (_, members, spent), inner = run.memory, self._unwrapped(run)
        others = population.only(~population.has(Role.TRIAL))
        if not self.is_on:
            inner, best, summary = self.inner.update(inner, others, best, clock)
            return inner.holding(Interlude(inner.memory, members, spent)), best, summary

        def search(carry: tuple[Any, ...], others: Population, clock: Clock) -> tuple[Any, ...]:
            inner, best, summary = self.inner.update(carry[0], others, carry[1], clock)
            return inner, best, summary.weights

        zeros, zero = jnp.zeros(self.size, self.task.dtype), jnp.zeros_like(best.value)
        carry, has_others = (
            (inner, best, Weights(zeros, zeros, zero, zero, zero, zero)),
            others.is_told.any(),
        )
        inner, best, weights = if_needed(has_others, search, carry, others, clock)

        was_active, length = members.is_active, self._length(clock, spent)
        is_new = (inner.record.values == jnp.inf) & has_others & ~was_active
        begins = is_new & (inner.learning_rate < 1) & (length > 0)
        hops = is_new & (inner.learning_rate == 1) & ~inner.is_polish & (spent > 0)

        def evolve(carry: tuple[Any, ...], population: Population, best: Best) -> tuple[Any, ...]:
            members, gaussian, rate = carry
            members = select(was_active, members.after(population), members)
            ends, leader = was_active & ~members.is_active, members.values.argmin()
            size = jnp.where(hops, _HOP_SIZE, _HANDOVER_SIZE).astype(rate.dtype)
            centre = jnp.where(hops, best.point, members.points[0, leader])
            narrow = gaussian.scaled(jnp.log(size))._replace(mean=centre)
            return (
                select(begins, Members.start(self.task, length), members),
                select(ends | hops, narrow, gaussian),
                jnp.where(ends, _HANDOVER_RATE, rate),
            )

        paused, is_due = (members, inner.gaussian, inner.learning_rate), was_active | begins | hops
        members, gaussian, rate = if_needed(is_due, evolve, paused, population, best)
        run = inner.holding(Interlude(inner.memory, members, spent + was_active * self.size))
        run = run._replace(gaussian=gaussian, learning_rate=rate)
        return run, best, Summary(weights, run.record.values, zero)

    def _length(self, clock: Clock, spent: Scalar) -> Scalar:
        """The evaluations for a population that would begin now, or 0.

        While the budget's end is out of sight, populations get as much as all other runs have had.
        """
        task, (lower, upper) = self.task, fold.unfolded_box(self.task)
        now = jnp.asarray(clock.spent, task.dtype)
        rest = jnp.asarray(_SHARE * clock.left / clock.pace, task.dtype)
        length = jnp.where(rest <= _IN_SIGHT * now, rest, now - 2 * spent)
        has_room = (now > _WAIT * task.dim) & (length > self.tuning.evolution_room * task.dim)
        return jnp.where(has_room & (upper - lower < _WIDEST * task.widths).all(), length, 0)


def _first_size(length: Scalar, most: int) -> Scalar:
    return (_MEMBERS * length**0.5).clip(4 * _LEAST, most)


def _picks(uniform: Array, count: Array | int) -> Array:
    return jnp.minimum((uniform * count).astype(jnp.int32), count - 1)


def _rows(table: Array, places: Array) -> Array:
    return table.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
