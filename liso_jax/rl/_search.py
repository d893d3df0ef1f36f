"""The plan behind `train`: a search whose evaluations are episodes, and then a race."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from liso_jax._jax.factors import Factors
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
from liso_jax._store.identity import WITNESSES
from liso_jax.rl._arena import Episodes
from liso_jax.rl._candidate import Candidate
from liso_jax.rl._credit import credited
from liso_jax.rl._curve import CURVE_INTERVALS, Curve, Outcome, scored
from liso_jax.rl._moments import Moments, Statistics
from liso_jax.rl._race import ROUNDS, Race, Standing
from liso_jax.rl._strategy import Candidates, PolicyStrategy


class _Extra(NamedTuple):
    """Checkpoints hold it under these names."""

    moments: Moments | None
    mean_return: jax.Array  # of the last batch, for the progress bar
    works_raw: jax.Array | None  # after an audition. If true, the moments stay empty
    auditioned: jax.Array  # its episodes, which a run that goes on does not play again
    steps: jax.Array  # of the environment


@struct
class Player:
    """Evaluates a batch. `function(candidate, key)` gives an episode's return and its moments."""

    function: Any  # a `Traced`, or the host's `Episodes`
    method: Method
    moments: Moments | None  # empty ones, or None if observations are not normalised
    earlier: Statistics | None  # those of a policy that was trained before
    keeps_binary: bool = static()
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

        def play(slot: tuple[Any, Any, Any]) -> tuple[jax.Array, Moments]:
            parts = self.candidates.candidate(self.method, task, draw, slot[0])
            keys = jax.random.split(key if slot[1] is None else slot[1], each)
            return self.play(self._candidate(*parts, moments), keys, slot[2])

        # The host plays no episode beyond the budget.
        wanted = cut.is_wanted if isinstance(self.function, Episodes) else None
        returns, seen = sharding.map_batch(
            play, (items, own_keys, wanted), self.mesh, self.chunk_size
        )
        return Evaluations(-returns.mean(1), is_evaluated=cut.is_wanted, aux=(returns, seen))

    def row_at(self, task: Task, point: jax.Array, key: jax.Array) -> jax.Array:
        return -self.function(self.at(task, point, self.moments), key)[0][None]

    def at(self, task: Task, point: jax.Array, moments: Moments | None) -> Candidate:
        return self._candidate(task.unravel(point), self.candidates.no_factors(task), moments)

    def play(
        self, candidate: Candidate, keys: jax.Array, wanted: Any = None
    ) -> tuple[jax.Array, Moments]:
        options = {} if wanted is None else {"wanted": wanted}
        return jax.vmap(functools.partial(self.function, candidate, **options))(keys)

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
        if self.earlier is not None:
            return Candidate(floats, moments.revised(self.earlier), is_raw, factors)
        return Candidate(floats, moments.statistics(self.keeps_binary), is_raw, factors)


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
        counts = jnp.int32(0), jnp.float32(0)
        return _Extra(self.player.moments, jnp.float32(jnp.nan), works_raw, *counts)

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

        works_raw, steps = audition.hold(play_round, self.task.x0, player.moments, sign_key)
        return _Extra(*extra[:2], works_raw, jnp.int32(audition.episodes), steps)

    def ask(self, key: jax.Array, state: Searching) -> Draw:
        draw = super().ask(key, state)
        return draw._replace(extra=(draw.extra, state.extra.moments))

    def tell(self, state: Searching, draw: Draw, found: Evaluations, clock: Clock) -> Searching:
        if isinstance(self.method, PolicyStrategy):
            returns = jnp.where(found.is_evaluated, -found.values, jnp.nan)
            steps = found.aux[1].size.mean(1)
            found = found._replace(values=-credited(returns, steps, clock.share_left))
        return super().tell(state, draw._replace(extra=draw.extra[0]), found, clock)

    def observe(self, state: Searching) -> PyTree:
        return state.tally.num_evals, self._answer(state), state.extra.moments, state.extra.steps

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
        counts = jnp.asarray(found.is_evaluated)
        steps = extra.steps + seen.size.sum(where=counts[:, None])
        if moments is not None:
            counts = counts if extra.works_raw is None else counts & ~extra.works_raw
            seen = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), seen)
            moments = moments.merge(seen, counts.repeat(returns.shape[1]))
        mean_return = jnp.nanmean(returns).astype(jnp.float32)
        return extra._replace(moments=moments, mean_return=mean_return, steps=steps)

    def _marks_for(self, steps: int) -> np.ndarray:
        return even_marks(steps, CURVE_INTERVALS)


@struct
class PolicyPlan(SearchPlan):
    search: PolicySearch
    test_episodes: int = static()
    race: Race = static()
    tests_at_end: bool = static(default=True)  # or else `test` does, one row at a time

    @property
    def kind(self) -> str:
        player = self.search.player
        learns_statistics = player.moments is not None and player.earlier is None
        normalised = " on normalised observations" * learns_statistics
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

    def cut_short(self) -> Self:
        """Without the race, whose length goes with a budget that may be vast."""
        return replace(self, race=dataclasses.replace(self.race, width=0))

    def first(self) -> Run:
        return Run.afresh(Tally.start(self.task))

    def phases(self) -> list[Phase]:
        return [self.search]

    def result(self, run: Run, ending: Any) -> Outcome:
        """Test episodes and the race are played only now, which keeps a branch out of the loop."""
        counts, *rows, steps = run.history
        race = dataclasses.replace(self.race, policies=len(counts))
        returns, winner, raced = self._judge(rows, race)
        spent, places = self._episodes(counts, run.extra.auditioned), jnp.arange(len(counts))
        steps = jnp.where(counts > 0, steps, 0)
        if race.width:
            spent = jnp.append(spent, spent[-1] + race.episodes)
            steps, places = jnp.append(steps, steps[-1] + raced), jnp.append(places, winner)
        means, failed = scored(returns[places])
        chosen = self.search.player.at(self.task, *jax.tree.map(lambda a: a[winner], rows))
        untested = None if self.tests_at_end else (run.history, places)
        curve, status = Curve(spent, means, steps, failed), jnp.asarray(ending, jnp.int32)
        return Outcome(chosen, curve, run.tally.num_failed, status, untested)

    def test(self, row: PyTree, auditioned: jax.Array) -> tuple[Candidate, Curve]:
        """One row's policy, and its point of the curve."""
        (count, point, moments, steps), player = row, self.search.player
        candidate = player.at(self.task, point, moments)
        mean, failed = scored(player.play(candidate, self._test_keys())[0])
        return candidate, Curve(
            self._episodes(count, auditioned), mean, steps * (count > 0), failed
        )

    @property
    def _each(self) -> int:
        return self.search.player.episodes_per_candidate

    def _episodes(self, counts: jax.Array, auditioned: jax.Array) -> jax.Array:
        return counts * self._each + (counts > 0) * auditioned

    def _test_keys(self) -> jax.Array:
        return jax.random.split(jax.random.split(self.search.key)[1], self.test_episodes)

    def _judge(self, rows: PyTree, race: Race) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Each row's returns on the test episodes, the row that wins the race, and its steps.

        Each round also plays a share of the test episodes, so that an episode is compiled once.
        """
        player, race_key = self.search.player, jax.random.split(self.search.key, 3)[2]
        blocks, test_keys = self.test_episodes // race.block, self._test_keys()
        count = race.policies * blocks
        share = -(-count // ROUNDS) * self.tests_at_end
        if not share + race.width:
            return jnp.zeros((race.policies, 0)), race.start().winner, jnp.float32(0)

        def play(slot: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            row = jax.tree.map(lambda column: column[slot[0]], rows)
            returns, seen = player.play(player.at(self.task, *row), slot[1])
            return returns, seen.size

        def play_round(standing: Standing, number: jax.Array) -> tuple[Standing, Any]:
            places, tests = jnp.divmod((number * share + jnp.arange(share)) % count, blocks)
            racers, heats = race.slots(standing, number)
            episodes = heats * race.block + jnp.arange(race.block)[:, None]
            fresh = jax.vmap(jax.vmap(functools.partial(jax.random.fold_in, race_key)))(episodes)
            keys = jnp.concatenate([test_keys.reshape(race.block, blocks)[:, tests], fresh], 1)
            returns, steps = player.map_points(play, (jnp.concatenate([places, racers]), keys))
            if race.width:
                standing = race.after(standing, number, returns[share:].mean(1))
            return standing, (returns[:share], steps[share:].sum())

        standing, (returns, steps) = jax.lax.scan(play_round, race.start(), jnp.arange(ROUNDS))
        tests = self.test_episodes * self.tests_at_end
        returns = returns.ravel()[: race.policies * tests].reshape(race.policies, tests)
        return returns, standing.winner, steps.sum()
