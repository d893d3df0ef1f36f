"""The job behind `train`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import PyTree, replace, static, struct
from liso_jax._methods.base import answer
from liso_jax._methods.state import Draw, State
from liso_jax._run import loop, progress, sharding
from liso_jax._run.job import Job
from liso_jax._run.loop import Carry, Loop
from liso_jax._run.result import Status
from liso_jax.rl._audition import Audition
from liso_jax.rl._factors import Factors
from liso_jax.rl._moments import Moments
from liso_jax.rl._race import ROUNDS, Race, Standing
from liso_jax.rl._strategy import PolicyStrategy, factored_leaves, no_factors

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
    is_raw: Any = None  # after an audition: whether to pass them over
    factors: Sequence[Factors | None] = ()


class _Extra(NamedTuple):
    """Checkpoints hold it under these names."""

    moments: Moments | None
    mean_return: jax.Array  # of the last batch, for the progress bar
    works_raw: jax.Array | None  # after an audition. If true, the moments stay empty
    auditioned: jax.Array  # its episodes, which a run that goes on does not play again


@struct
class PolicySearch(Job):
    """Here `function(candidate, key)` plays an episode, and gives its return and its moments."""

    moments: Moments | None  # empty ones, or None if observations are not normalised
    episodes_per_candidate: int = static()
    test_episodes: int = static()
    chunk_size: int | None = static()
    race: Race = static()
    audition: Audition = static()

    @property
    def kind(self) -> str:
        normalised = " on normalised observations" * (self.moments is not None)
        return f"train with {self.episodes_per_candidate} episodes a candidate{normalised}"

    @property
    def reserve(self) -> int:
        return -(-(self.race.episodes + self.audition.episodes) // self.episodes_per_candidate)

    def refund(self, extra: _Extra) -> int:
        return (self.audition.episodes - int(extra.auditioned)) // self.episodes_per_candidate

    def out_of_time(self) -> Job:
        """Without the race, whose length goes with a budget that may be vast."""
        return replace(self, race=dataclasses.replace(self.race, width=0))

    def first_extra(self) -> _Extra:
        works_raw = jnp.array(False) if self.audition.is_wanted else None
        return _Extra(self.moments, jnp.float32(jnp.nan), works_raw, jnp.int32(0))

    def opened(self, extra: _Extra) -> _Extra:
        if not self.audition.width:
            return extra
        assert self.moments is not None
        sign_key, key = jax.random.split(jax.random.split(self.key, 4)[3])
        keys = jax.random.split(key, self.audition.each)

        def play_round(points: jax.Array, moments: Moments) -> tuple[jax.Array, Moments]:
            def play(item: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, Moments]:
                candidate = self._at(item[0], moments)
                return self._play(candidate._replace(is_raw=item[1] | (moments.size == 0)), keys)

            batch = points, jnp.arange(self.audition.width) > 0
            returns, seen = sharding.map_batch(play, batch, self.mesh, self._chunk_of_points)
            return returns.mean(1), seen

        works_raw = self.audition.works_raw(play_round, self.task.x0, self.moments, sign_key)
        return extra._replace(works_raw=works_raw, auditioned=jnp.int32(self.audition.episodes))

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

    def finish(self, carry: Carry) -> tuple[Candidate, Curve, jax.Array, jax.Array]:
        """Test episodes and the race are played only now, which keeps a branch out of the loop."""
        counts, *rows = self.loop().observed(carry)
        means, winner = self._judge(rows, dataclasses.replace(self.race, policies=len(counts)))
        spent = counts * self.episodes_per_candidate + (counts > 0) * carry.extra.auditioned
        curve, is_over = Curve(spent, means), carry.step >= self.loop().steps
        if self.race.width:
            # A run that was interrupted has not paid for a race, and so takes nothing from it.
            winner = jnp.where(is_over, winner, len(counts) - 1)
            last = Curve(spent[-1] + is_over * self.race.episodes, means[winner])
            curve = jax.tree.map(jnp.append, curve, last)
        if self.progress:
            self._show(True, self.task.budget, curve.mean_return[-1])
        chosen = jax.tree.map(lambda column: column[winner], rows)
        status = jnp.where(is_over, Status.BUDGET_SPENT.value, Status.STOPPED.value)
        return self._at(*chosen), curve, carry.tally.num_failed, status.astype(jnp.int32)

    def _judge(self, rows: PyTree, race: Race) -> tuple[jax.Array, jax.Array]:
        """Each row's mean return on the test episodes, and the row that wins the race.

        Each round also plays a share of the test episodes, so that an episode is compiled once.
        """
        blocks, race_key = self.test_episodes // race.block, jax.random.split(self.key, 3)[2]
        test_keys = jax.random.split(jax.random.split(self.key)[1], self.test_episodes)
        count = race.policies * blocks

        def play(slot: tuple[jax.Array, jax.Array]) -> jax.Array:
            row = jax.tree.map(lambda column: column[slot[0]], rows)
            return self._play(self._at(*row), slot[1])[0].mean()

        def play_round(standing: Standing, number: jax.Array) -> tuple[Standing, jax.Array]:
            share = -(-count // ROUNDS)
            places, tests = jnp.divmod((number * share + jnp.arange(share)) % count, blocks)
            racers, heats = race.slots(standing, number)
            episodes = heats * race.block + jnp.arange(race.block)[:, None]
            fresh = jax.vmap(jax.vmap(functools.partial(jax.random.fold_in, race_key)))(episodes)
            keys = jnp.concatenate([test_keys.reshape(race.block, blocks)[:, tests], fresh], 1)
            slots = jnp.concatenate([places, racers]), keys
            returns = sharding.map_batch(play, slots, self.mesh, self._chunk_of_points)
            if race.width:
                standing = race.after(standing, number, returns[share:])
            return standing, returns[:share]

        standing, returns = jax.lax.scan(play_round, race.start(), jnp.arange(ROUNDS))
        return returns.ravel()[:count].reshape(race.policies, -1).mean(1), standing.winner

    @property
    def _chunk_of_points(self) -> int | None:
        """Large policies that share no weights play one after another."""
        return 1 if any(factored_leaves(self.method)) else self.chunk_size

    def _at(self, point: jax.Array, moments: Moments | None) -> Candidate:
        return self._candidate(
            self.task.layout.unravel(point), no_factors(self.method, self.task), moments
        )

    def _candidate(
        self, floats: PyTree, factors: Sequence[Factors | None], moments: Moments | None
    ) -> Candidate:
        if moments is None:
            return Candidate(floats, factors=factors)
        is_raw = moments.size == 0 if self.audition.is_wanted else None
        return Candidate(floats, (moments.mean, moments.std()), is_raw, factors)

    def _play(self, candidate: Candidate, keys: jax.Array) -> tuple[jax.Array, Moments]:
        return jax.vmap(functools.partial(self.function, candidate))(keys)

    def _observe(self, state: State, extra: _Extra) -> tuple[Any, ...]:
        return state._tally.num_evals, answer(self.method, state), extra.moments

    def _play_batch(self, draw: Draw, key: jax.Array, extra: _Extra) -> tuple[jax.Array, _Extra]:
        method, task, moments = self.method, self.task, extra.moments
        size, each = len(draw.log_q), self.episodes_per_candidate
        points: Any = draw.points
        group = np.zeros(size, int)
        if isinstance(method, PolicyStrategy):
            pair, sign, group = method.slots(task)
            points = jnp.asarray(pair), jnp.asarray(sign)
        group = group if task.shares_noise else np.arange(size)
        own_keys = jax.random.split(key, group.max() + 1)[group] if group.any() else None

        def play(item: tuple[Any, Any]) -> tuple[jax.Array, Moments]:
            point, own_key = item
            if isinstance(method, PolicyStrategy):
                # Taken as a row, so that no step of an episode has to transpose it.
                normals = draw.extra.normals.T[point[0]]
                parts = method.candidate(task, draw.extra.search, normals, point[1])
                candidate = self._candidate(*parts, moments)
            else:
                candidate = self._at(point, moments)
            return self._play(
                candidate, jax.random.split(key if own_key is None else own_key, each)
            )

        returns, seen = sharding.map_batch(play, (points, own_keys), self.mesh, self.chunk_size)
        if moments is not None:
            counts = (
                draw.evaluated if extra.works_raw is None else draw.evaluated & ~extra.works_raw
            )
            seen = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), seen)
            moments = moments.merge(seen, counts.repeat(each))
        mean_return = jnp.nanmean(returns).astype(jnp.float32)
        return -returns.mean(1), extra._replace(moments=moments, mean_return=mean_return)

    def _show(self, due: Any, candidates: Any, mean_return: jax.Array) -> None:
        each = self.episodes_per_candidate
        total = self.task.budget * each
        progress.report(self.mesh, due, candidates * each, total, mean_return=mean_return)
