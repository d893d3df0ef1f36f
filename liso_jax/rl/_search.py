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

_CURVE_INTERVALS = 20


@struct
class Curve:
    """The learning curve: the start, and 20 evenly spaced checkpoints (fewer in a short run).

    Attributes:
        num_episodes: The training episodes played so far.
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

    @property
    def kind(self) -> str:
        normalised = " on normalised observations" * (self.moments is not None)
        return f"train with {self.episodes_per_candidate} episodes a candidate{normalised}"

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
            loop.even_checkpoints(steps, _CURVE_INTERVALS),
            self._observe,
            watch=watch if self.progress else None,
        )

    def finish(self, carry: Carry) -> tuple[Candidate, Curve, jax.Array]:
        """The curve's test episodes are played only now, which keeps a branch out of the loop."""
        keys = jax.random.split(jax.random.split(self.key)[1], self.test_episodes)

        def test_returns(row: Any) -> jax.Array:
            play = functools.partial(self.function, self._candidate(*row))
            return sharding.map_batch(lambda key: play(key)[0], keys, self.mesh, self.chunk_size)

        counts, *rows = self.loop().observed(carry)
        curve = Curve(counts * self.episodes_per_candidate, jax.lax.map(test_returns, rows).mean(1))
        if self.progress:
            self._show(True, self.task.budget, curve.mean_return[-1])
        last = jax.tree.map(lambda column: column[-1], rows)
        return self._candidate(*last), curve, carry.tally.num_failed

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
