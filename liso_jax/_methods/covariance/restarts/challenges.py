"""Restarts under noise, where a run never ends by itself.

Its average would improve for ever, so it is not thrown away. A run that has come to rest waits on a
bench while a challenger tries another place, and goes on unless the challenger does better.
"""

import dataclasses
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Scalar

from liso_jax._jax.structs import select
from liso_jax._math.linalg import computed_once
from liso_jax._methods.covariance.gaussian import Gaussian, first_gaussian, somewhere_new
from liso_jax._methods.covariance.population import Population, Proposal
from liso_jax._methods.covariance.restarts.progress import Progress, is_sound
from liso_jax._methods.covariance.strategy import Best, Clock, Memory, Run, Summary, Wrapper
from liso_jax._methods.covariance.weights import Weights

_REST_SHARE = 0.45  # of its life, that the average of a run at rest spans
_WAIT = 2.0  # times the cost of a challenge, before the next: they take at most a third
_LEVEL_FADE = 0.2  # of the running mean of a run's values
_JITTERS = 6.0  # three deviations of the level, in its typical changes over the root of the rate
_HEIGHT = 5.0  # spreads: a young run may be narrower than at rest, and its samples then lie lower


class Standing(NamedTuple):
    progress: Progress
    level: Scalar  # a fading mean of a run's typical values
    age: Int[Array, ""]  # in batches


class Contest(NamedTuple, Generic[Memory]):
    inner: Memory
    standing: Standing  # of the active run
    benched: tuple[Run[Memory], Standing]
    is_challenge: Bool[Array, ""]  # or else the bench is empty
    rival: Best  # the answer of the best run that is not active, with its level as its value
    leads: Bool[Array, ""]  # whether the active run is better than that by more than chance
    jitter: Scalar  # the typical change of the active run's level
    since: Scalar  # when the challenge began, in evaluations
    due: Scalar  # the next one, likewise
    number: Int[Array, ""]
    first: Gaussian


@dataclasses.dataclass(frozen=True)
class OneRun(Wrapper[Memory]):
    """No restarts, where one run needs all of the budget."""

    has_memory = False

    def update(
        self, run: Run[Memory], population: Population, best: Best, clock: Clock
    ) -> tuple[Run[Memory], Best, Summary]:
        new, best, summary = self.inner.update(run, population, best, clock)
        return select(population.is_told.any(), new, run), best, summary


@dataclasses.dataclass(frozen=True)
class Challenges(Wrapper[Contest[Memory]]):
    def start(self, gaussian: Gaussian, learning_rate: Scalar) -> Run[Contest[Memory]]:
        rival, no = Best.none(self.task, gaussian.mean), jnp.array(False)
        run, standing = new = self._contender(gaussian, learning_rate, rival)
        first, zero = (
            first_gaussian(self.task, gaussian.mean, type(gaussian)),
            jnp.zeros_like(rival.value),
        )
        return run.holding(
            Contest(
                run.memory, standing, new, no, rival, ~no, zero, zero, zero, standing.age, first
            )
        )

    def propose(self, run: Run[Contest[Memory]], best: Best, key: jax.Array) -> Proposal:
        return super().propose(run, best, key).of_run(run.memory.number)

    def better(self, best: Best, run: Run[Contest[Memory]], population: Population) -> Best:
        return super().better(best, run, population.of_run(run.memory.number))

    def answer(self, run: Run[Contest[Memory]], best: Best) -> Best:
        is_ahead = run.memory.leads | jnp.isinf(run.memory.rival.value)
        return select(is_ahead, super().answer(run, best), run.memory.rival)

    def update(
        self, run: Run[Contest[Memory]], population: Population, best: Best, clock: Clock
    ) -> tuple[Run[Contest[Memory]], Best, Summary]:
        contest, own = run.memory, population.of_run(run.memory.number)
        progress, last, age = contest.standing
        new, best, summary = self.inner.update(self._unwrapped(run), own, best, clock)
        weights, rival = summary.weights, contest.rival.value
        progress = progress.after(self, new, summary._replace(record=last), weights.median, rival)
        rate, value = new.learning_rate.astype(last.dtype), _typical(own, weights, best)
        change = _LEVEL_FADE * rate * (value - last)
        level = jnp.where(jnp.isfinite(change), last + change, jnp.fmin(value, last))
        jitter = jnp.where(
            jnp.isfinite(change),
            0.9 * contest.jitter + 0.1 * jnp.abs(change),
            contest.jitter * (last < jnp.inf),
        )
        doubt = _JITTERS * jitter / rate**0.5 + _HEIGHT * rate * weights.spread
        leads, standing = (
            is_sound(new) & (level + doubt < rival),
            Standing(progress, level, age + 1),
        )
        contest = contest._replace(inner=new.memory, standing=standing, leads=leads, jitter=jitter)
        run = select(own.is_told.any(), new.holding(contest), run)
        return *self._take_turns(run, population, best, clock), summary

    def _take_turns(
        self, run: Run[Contest[Memory]], population: Population, best: Best, clock: Clock
    ) -> tuple[Run[Contest[Memory]], Best]:
        contest, active = run.memory, (self._unwrapped(run), run.memory.standing)
        (progress, level, age), is_challenge = contest.standing, contest.is_challenge
        assert run.average is not None
        now = clock.spent.astype(contest.since.dtype)
        is_done = progress.has_settled(self, run) | ~is_sound(run)
        rests = (run.learning_rate < self.tuning.rest_rate) & (run.average.age > _REST_SHARE * age)
        distance = (contest.benched[0].gaussian.whiten(run.gaussian.mean[:, None]) ** 2).mean()
        came_back, cost = is_challenge & (distance < 1), now - contest.since
        leads = contest.leads & ~came_back

        loses = ~leads & (is_done | rests | came_back | is_challenge & (cost > contest.since))
        takes_over = leads & rests & ~is_done & is_challenge
        sits_down = leads & rests & ~is_done & ~is_challenge & (now > contest.due)
        turns = loses & is_challenge, loses | is_done | sits_down, sits_down
        stands_up, leaves, sits_down = computed_once(jnp.stack(turns))
        is_decided = is_challenge & (leaves | takes_over)

        ended = super().answer(run, best)._replace(value=level)
        rival = select(leaves & leads, ended, contest.rival)
        if best.incumbent is not None:  # each run has its own, unless none is feasible yet
            blank = Best.none(self.task, contest.first.mean)
            best = select(leaves & (best.value < jnp.inf), blank, best)
            best = select(stands_up, rival, best)
        rival = rival._replace(value=jnp.where(stands_up | takes_over, jnp.inf, rival.value))
        number = contest.number + leaves
        place = somewhere_new(self.task, contest.first, number, population.tags.normals)
        challenger = self._contender(place, jnp.ones_like(run.learning_rate), rival)
        new, standing = select(leaves, select(stands_up, contest.benched, challenger), active)
        contest = contest._replace(
            inner=new.memory,
            standing=standing,
            benched=select(sits_down, active, contest.benched),
            is_challenge=sits_down | is_challenge & ~is_decided,
            rival=rival,
            leads=contest.leads & ~leaves,
            since=jnp.where(sits_down, now, contest.since),
            # A challenger that finds the same basin suggests that there is no other.
            due=jnp.where(is_decided, now + _WAIT * cost + came_back * now, contest.due),
            number=number,
        )
        return new.holding(contest), best

    def _contender(
        self, gaussian: Gaussian, learning_rate: Scalar, rival: Best
    ) -> tuple[Run[Memory], Standing]:
        level, age = jnp.full_like(rival.value, jnp.inf), jnp.zeros((), jnp.int32)
        return self.inner.start(gaussian, learning_rate), Standing(
            Progress.start(rival.value), level, age
        )


def _typical(population: Population, weights: Weights, best: Best) -> Scalar:
    """The value by which runs are compared; NaN if this batch has none.

    Two runs' merits have different multipliers, so under constraints it is the value of the probe
    that stands for the answer.
    """
    if best.incumbent is None:
        return weights.median
    is_new = (population.values == best.incumbent.value).any() & (best.value < jnp.inf)
    return jnp.where(is_new, best.value, jnp.nan)
