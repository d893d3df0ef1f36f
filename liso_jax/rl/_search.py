"""The plan behind `train`: a search whose evaluations are episodes, and then a race."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from liso_jax._jax.fingerprint import digest
from liso_jax._jax.structs import PyTree, replace, static, struct
from liso_jax._jax.traced import Traced
from liso_jax._methods.base import Method, answer
from liso_jax._methods.state import Clock, Draw, Evaluations, Tally
from liso_jax._phases.phase import Phase, Run
from liso_jax._phases.search import Search, Searching, Witnesses, even_marks
from liso_jax._problem.task import Task
from liso_jax._run import sharding
from liso_jax._run.evaluation import Cut
from liso_jax._run.plan import SearchPlan
from liso_jax._run.result import Status
from liso_jax._store.identity import WITNESSES
from liso_jax.rl._factors import Factors
from liso_jax.rl._moments import Moments
from liso_jax.rl._race import ROUNDS, Race, Standing
from liso_jax.rl._strategy import Candidates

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
class Player:
    """Evaluates a batch. `function(candidate, key)` gives an episode's return and its moments."""

    function: Traced
    method: Method
    moments: Moments | None  # empty ones, or None if observations are not normalised
    candidates: Candidates = static()
    episodes_per_candidate: int = static()
    has_audition: bool = static()
    chunk_size: int | None = static()
    mesh: Mesh | None = static()

    can_idle = False  # beside its episodes, a question to the host costs nothing

    def __call__(self, task: Task, draw: Draw, key: jax.Array, cut: Cut, _: bool) -> Evaluations:
        """Its aux is each episode's return and moments."""
        own, moments = draw.extra
        draw, each = draw._replace(extra=own), self.episodes_per_candidate
        items, group = self.candidates.items(self.method, task, draw)
        group = group if task.shares_noise else np.arange(len(group))
        own_keys = jax.random.split(key, group.max() + 1)[group] if group.any() else None

        def play(slot: tuple[Any, Any]) -> tuple[jax.Array, Moments]:
            parts = self.candidates.candidate(self.method, task, draw, slot[0])
            keys = jax.random.split(key if slot[1] is None else slot[1], each)
            return self.play(self._candidate(*parts, moments), keys)

        returns, seen = sharding.map_batch(play, (items, own_keys), self.mesh, self.chunk_size)
        return Evaluations(-returns.mean(1), is_evaluated=cut.is_wanted, aux=(returns, seen))

    def row_at(self, task: Task, point: jax.Array, key: jax.Array) -> jax.Array:
        return -self.function(self.at(task, point, self.moments), key)[0][None]

    def at(self, task: Task, point: jax.Array, moments: Moments | None) -> Candidate:
        return self._candidate(task.unravel(point), self.candidates.no_factors(task), moments)

    def play(self, candidate: Candidate, keys: jax.Array) -> tuple[jax.Array, Moments]:
        return jax.vmap(functools.partial(self.function, candidate))(keys)

    def map_points(self, play: Callable[[Any], Any], batch: PyTree) -> Any:
        """Large policies that share no weights play one after another."""
        chunk_size = 1 if any(self.candidates.factored) else self.chunk_size
        return sharding.map_batch(play, batch, self.mesh, chunk_size)

    def _candidate(
        self, floats: PyTree, factors: Sequence[Factors | None], moments: Moments | None
    ) -> Candidate:
        if moments is None:
            return Candidate(floats, factors=factors)
        is_raw = moments.size == 0 if self.has_audition else None
        return Candidate(floats, (moments.mean, moments.std()), is_raw, factors)


@struct
class PolicySearch(Search):
    """Keeps the observations' moments beside the method's state."""

    player: Any = None
    audition: Any = static(default=None)
    key: Any = None  # that of the training

    def for_any_budget(self) -> Self:
        return self  # the race and the curve go by it

    def first_extra(self) -> _Extra:
        works_raw = jnp.array(False) if self.audition.is_wanted else None
        return _Extra(self.player.moments, jnp.float32(jnp.nan), works_raw, jnp.int32(0))

    def opening_extra(self) -> _Extra:
        player, audition, extra = self.player, self.audition, self.first_extra()
        if not audition.width:
            return extra
        sign_key, key = jax.random.split(jax.random.split(self.key, 4)[3])
        keys = jax.random.split(key, audition.each)

        def play_round(points: jax.Array, moments: Moments) -> tuple[jax.Array, Moments]:
            def play(item: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, Moments]:
                candidate = player.at(self.task, item[0], moments)
                return player.play(candidate._replace(is_raw=item[1] | (moments.size == 0)), keys)

            returns, seen = player.map_points(play, (points, jnp.arange(audition.width) > 0))
            return returns.mean(1), seen

        works_raw = audition.works_raw(play_round, self.task.x0, player.moments, sign_key)
        return extra._replace(works_raw=works_raw, auditioned=jnp.int32(audition.episodes))

    def ask(self, key: jax.Array, state: Searching) -> Draw:
        draw = super().ask(key, state)
        return draw._replace(extra=(draw.extra, state.extra.moments))

    def tell(self, state: Searching, draw: Draw, found: Evaluations, clock: Clock) -> Searching:
        return super().tell(state, draw._replace(extra=draw.extra[0]), found, clock)

    def observe(self, state: Searching) -> PyTree:
        return state.tally.num_evals, self._answer(state), state.extra.moments

    def figure(self, state: Searching) -> jax.Array:
        return -state.extra.mean_return

    def finish(self, before: Run, state: Searching, rows: PyTree) -> Run:
        return Run(state.tally, before.given, extra=state.extra, history=rows)

    def witnesses(self, state: Searching, evaluate: Callable[..., jax.Array]) -> Witnesses:
        """A few episodes of the answer, on keys that a later call can play again."""
        x, numbers = self._answer(state), jnp.arange(WITNESSES)
        return Witnesses(x[None], jax.vmap(lambda number: evaluate(x, number))(numbers))

    def _answer(self, state: Searching) -> jax.Array:
        return answer(self.method, self.state_of(state))

    def _next_extra(self, state: Searching, draw: Draw, found: Evaluations, clock: Clock) -> _Extra:
        (returns, seen), extra, moments = found.aux, state.extra, state.extra.moments
        if moments is not None:
            counts = jnp.asarray(found.is_evaluated)
            counts = counts if extra.works_raw is None else counts & ~extra.works_raw
            seen = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), seen)
            moments = moments.merge(seen, counts.repeat(returns.shape[1]))
        return extra._replace(moments=moments, mean_return=jnp.nanmean(returns).astype(jnp.float32))

    def _marks_for(self, steps: int) -> np.ndarray:
        return even_marks(steps, CURVE_INTERVALS)


@struct
class PolicyPlan(SearchPlan):
    search: PolicySearch
    test_episodes: int = static()
    race: Race = static()

    @property
    def kind(self) -> str:
        player = self.search.player
        normalised = " on normalised observations" * (player.moments is not None)
        return f"train with {player.episodes_per_candidate} episodes a candidate{normalised}"

    @property
    def reserve(self) -> int:
        return -(-(self.race.episodes + self.search.audition.episodes) // self._each)

    def refund(self, extra: _Extra) -> int:
        return (self.search.audition.episodes - int(extra.auditioned)) // self._each

    def identity(self, function: Traced, key: jax.Array) -> tuple[dict[str, Any], dict[str, Any]]:
        """Its arguments are this library's own wrappers of the environment and the policy."""
        given = {"key": digest([self.search.key]), "resume": digest(())}
        return given, {"args": digest(function.given)}

    def out_of_time(self) -> Self:
        """Without the race, whose length goes with a budget that may be vast."""
        return replace(self, race=dataclasses.replace(self.race, width=0))

    def first(self) -> Run:
        return Run.afresh(Tally.start(self.task))

    def phases(self) -> list[Phase]:
        return [self.search]

    def result(self, run: Run, ending: Any) -> tuple[Candidate, Curve, jax.Array, jax.Array]:
        """Test episodes and the race are played only now, which keeps a branch out of the loop."""
        counts, *rows = run.history
        means, winner = self._judge(rows, dataclasses.replace(self.race, policies=len(counts)))
        spent = counts * self._each + (counts > 0) * run.extra.auditioned
        curve, is_over = Curve(spent, means), jnp.asarray(ending == Status.BUDGET_SPENT.value)
        if self.race.width:
            # A run that was interrupted has not paid for a race, and so takes nothing from it.
            winner = jnp.where(is_over, winner, len(counts) - 1)
            last = Curve(spent[-1] + is_over * self.race.episodes, means[winner])
            curve = jax.tree.map(jnp.append, curve, last)
        chosen = self.search.player.at(self.task, *jax.tree.map(lambda a: a[winner], rows))
        return chosen, curve, run.tally.num_failed, jnp.asarray(ending, jnp.int32)

    @property
    def _each(self) -> int:
        return self.search.player.episodes_per_candidate

    def _judge(self, rows: PyTree, race: Race) -> tuple[jax.Array, jax.Array]:
        """Each row's mean return on the test episodes, and the row that wins the race.

        Each round also plays a share of the test episodes, so that an episode is compiled once.
        """
        player, key = self.search.player, self.search.key
        blocks, race_key = self.test_episodes // race.block, jax.random.split(key, 3)[2]
        test_keys = jax.random.split(jax.random.split(key)[1], self.test_episodes)
        count = race.policies * blocks

        def play(slot: tuple[jax.Array, jax.Array]) -> jax.Array:
            row = jax.tree.map(lambda column: column[slot[0]], rows)
            return player.play(player.at(self.task, *row), slot[1])[0].mean()

        def play_round(standing: Standing, number: jax.Array) -> tuple[Standing, jax.Array]:
            share = -(-count // ROUNDS)
            places, tests = jnp.divmod((number * share + jnp.arange(share)) % count, blocks)
            racers, heats = race.slots(standing, number)
            episodes = heats * race.block + jnp.arange(race.block)[:, None]
            fresh = jax.vmap(jax.vmap(functools.partial(jax.random.fold_in, race_key)))(episodes)
            keys = jnp.concatenate([test_keys.reshape(race.block, blocks)[:, tests], fresh], 1)
            returns = player.map_points(play, (jnp.concatenate([places, racers]), keys))
            if race.width:
                standing = race.after(standing, number, returns[share:])
            return standing, returns[:share]

        standing, returns = jax.lax.scan(play_round, race.start(), jnp.arange(ROUNDS))
        return returns.ravel()[:count].reshape(race.policies, -1).mean(1), standing.winner
