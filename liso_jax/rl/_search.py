"""The job behind `train`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from liso_jax._driver import loop, progress, sharding
from liso_jax._driver.job import Job
from liso_jax._driver.loop import Carry, Loop
from liso_jax._methods.base import answer
from liso_jax._methods.state import Draw, State
from liso_jax._pytrees.structs import PyTree, static, struct
from liso_jax.rl._moments import Moments
from liso_jax.rl._race import ROUNDS, Race, Standing

CURVE_INTERVALS = 20


@struct
class Curve:
    """The learning curve: the start, and 20 evenly spaced checkpoints (fewer in a short run).

    If the run confirms its policy, one more entry is that of the policy chosen.

    Attributes:
        num_episodes: The episodes of the budget played so far.
        mean_return: The mean return of the policy of that moment, on the test episodes.
    """

    num_episodes: jax.Array
    mean_return: jax.Array


class Candidate(NamedTuple):
    """The part of a policy that training changes."""

    floats: PyTree
    statistics: tuple[PyTree, PyTree] | None = None  # the observations' mean and deviation


class _Extra(NamedTuple):
    """Checkpoints hold it under these names."""

    moments: Moments | None
    mean_return: jax.Array  # of the last batch, for the progress bar


@struct
class PolicySearch(Job):
    """Here `function(candidate, key)` plays an episode, and gives its return and its moments."""

    moments: Moments | None  # empty ones, or None if observations are not normalised
    episodes_per_candidate: int = static()
    test_episodes: int = static()
    common_random_numbers: bool = static()
    chunk_size: int | None = static()
    race_width: int = static()

    @property
    def kind(self) -> str:
        normalised = " on normalised observations" * (self.moments is not None)
        return f"train with {self.episodes_per_candidate} episodes a candidate{normalised}"

    @property
    def reserve(self) -> int:
        return -(-ROUNDS * self.race_width // self.episodes_per_candidate)

    def first_extra(self) -> _Extra:
        return _Extra(self.moments, jnp.float32(jnp.nan))

    def loop(self) -> Loop:
        steps = loop.num_steps(self.method, self.task)

        def watch(carry: Carry) -> None:
            done = carry.tally.num_evals - carry.first
            self._show(progress.is_due(carry.step, steps), done, carry.extra.mean_return)

        return Loop(
            self.method,
            self.task,
            jax.random.split(self.key)[0],
            self._play_batch,
            loop.even_checkpoints(steps, CURVE_INTERVALS),
            self._observe,
            watch=watch if self.progress else None,
        )

    def finish(self, carry: Carry) -> tuple[Candidate, Curve, jax.Array]:
        """Test episodes and the race are played only now, which keeps a branch out of the loop."""
        counts, *rows = self.loop().observed(carry)
        means, winner = self._judge(rows, Race(len(counts), self.race_width))
        curve = Curve(counts * self.episodes_per_candidate, means)
        if self.race_width:
            # A run that was interrupted has not paid for a race, and so takes nothing from it.
            is_over = carry.step >= self.loop().steps
            winner = jnp.where(is_over, winner, len(counts) - 1)
            spent = curve.num_episodes[-1] + is_over * ROUNDS * self.race_width
            curve = jax.tree.map(jnp.append, curve, Curve(spent, means[winner]))
        if self.progress:
            self._show(True, self.task.budget, curve.mean_return[-1])
        chosen = jax.tree.map(lambda column: column[winner], rows)
        return self._candidate(*chosen), curve, carry.tally.num_failed

    def _judge(self, rows: PyTree, race: Race) -> tuple[jax.Array, jax.Array]:
        """Each row's mean return on the test episodes, and the row that wins the race.

        Each round also plays a share of the test episodes, so that an episode is compiled once.
        """
        test_key, count = jax.random.split(self.key)[1], race.policies * self.test_episodes
        tests = jnp.arange(count + -count % ROUNDS).reshape(ROUNDS, -1) % count

        def play(slot: tuple[jax.Array, jax.Array]) -> jax.Array:
            row = jax.tree.map(lambda column: column[slot[0]], rows)
            return self.function(self._candidate(*row), slot[1])[0]

        def play_round(standing: Standing, number: jax.Array) -> tuple[Standing, jax.Array]:
            places, episodes = jnp.divmod(tests[number], self.test_episodes)
            keys = jax.random.split(test_key, self.test_episodes)[episodes]
            racers, episodes = race.slots(standing, number)
            race_key = jax.random.split(self.key, 3)[2]
            fresh = jax.vmap(functools.partial(jax.random.fold_in, race_key))(episodes)
            slots = jnp.concatenate([places, racers]), jnp.concatenate([keys, fresh])
            returns = sharding.map_batch(play, slots, self.mesh, self.chunk_size)
            if race.width:
                standing = race.after(standing, number, returns[len(places) :])
            return standing, returns[: len(places)]

        standing, returns = jax.lax.scan(play_round, race.start(), jnp.arange(ROUNDS))
        return returns.ravel()[:count].reshape(race.policies, -1).mean(1), standing.winner

    def _candidate(self, point: jax.Array, moments: Moments | None) -> Candidate:
        statistics = None if moments is None else (moments.mean, moments.std())
        return Candidate(self.task.layout.unravel(point), statistics)

    def _observe(self, state: State, extra: _Extra) -> tuple[Any, ...]:
        return state._tally.num_evals, answer(self.method, state), extra.moments

    def _play_batch(self, draw: Draw, key: jax.Array, extra: _Extra) -> tuple[jax.Array, _Extra]:
        moments, each = extra.moments, self.episodes_per_candidate
        own_keys = None if self.common_random_numbers else jax.random.split(key, len(draw.log_q))

        def play(item: tuple[jax.Array, Any]) -> tuple[jax.Array, Moments]:
            point, own_key = item
            keys = jax.random.split(key if own_key is None else own_key, each)
            return jax.vmap(functools.partial(self.function, self._candidate(point, moments)))(keys)

        batch = draw.points, own_keys
        returns, seen = sharding.map_batch(play, batch, self.mesh, self.chunk_size)
        if moments is not None:
            seen = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), seen)
            moments = moments.merge(seen, draw.evaluated.repeat(each))
        return -returns.mean(1), _Extra(moments, jnp.nanmean(returns).astype(jnp.float32))

    def _show(self, due: Any, candidates: Any, mean_return: jax.Array) -> None:
        each = self.episodes_per_candidate
        total = self.task.budget * each
        progress.report(self.mesh, due, candidates * each, total, mean_return=mean_return)
