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
from liso_jax._methods.covariance.gaussian import Gaussian
from liso_jax._methods.covariance.population import Population, Proposal
from liso_jax._methods.covariance.restarts.progress import Progress, is_sound
from liso_jax._methods.covariance.restarts.schedule import (
    Schedule,
    numbered,
    report_of,
    somewhere_new,
)
from liso_jax._methods.covariance.strategy import Best, Clock, Memory, Run, Strategy
from liso_jax._methods.covariance.weights import Weights
from liso_jax._methods.state import Report

# A run is at rest below this learning rate, if its average spans this share of its life.
_REST_RATE, _REST_SHARE = 0.08, 0.45
_WAIT = 2.0  # times the cost of a challenge, before the next: they take at most a third
_LEVEL_FADE = 0.2  # of the running mean of a run's values
_JITTERS = 6.0  # three deviations of the level, in its typical changes over the root of the rate
_HEIGHT = 5.0  # spreads: a young run may be narrower than at rest, and its samples then lie lower


class Contender(NamedTuple, Generic[Memory]):
    run: Run[Memory]
    progress: Progress
    level: Scalar  # a fading mean of its typical values
    age: Int[Array, ""]  # in batches


class Contest(NamedTuple, Generic[Memory]):
    active: Contender[Memory]
    benched: Contender[Memory]
    is_challenge: Bool[Array, ""]  # or else the bench is empty
    rival: Best  # the answer of the best run that is not active, with its level as its value
    leads: Bool[Array, ""]  # whether the active run is better than that by more than chance
    jitter: Scalar  # the typical change of the active run's level
    since: Scalar  # when the challenge began, in evaluations
    due: Scalar  # the next one, likewise
    number: Int[Array, ""]
    first: Gaussian


@dataclasses.dataclass(frozen=True)
class Challenges(Schedule[Contest[Memory]]):
    strategy: Strategy[Memory]

    def start(self, first: Gaussian, log_size: Array) -> Contest[Memory]:
        rival, no = Best.none(self.strategy.task, first.mean), jnp.array(False)
        new, zero = self._contender(first.scaled(log_size), rival), jnp.zeros_like(rival.value)
        return Contest(new, new, no, rival, ~no, zero, zero, zero, new.age, first)

    def propose(self, runs: Contest[Memory], best: Best, key: jax.Array) -> Proposal:
        return numbered(self.strategy.propose(runs.active.run, best, key), runs.number)

    def better(self, best: Best, runs: Contest[Memory], population: Population) -> Best:
        return self.strategy.better(best, runs.active.run, population.of_run(runs.number))

    def answer(self, runs: Contest[Memory], best: Best) -> Best:
        is_ahead = runs.leads | jnp.isinf(runs.rival.value)
        return select(is_ahead, self.strategy.answer(runs.active.run, best), runs.rival)

    def update(
        self, runs: Contest[Memory], population: Population, best: Best, clock: Clock
    ) -> tuple[Contest[Memory], Best, Report]:
        strategy, own = self.strategy, population.of_run(runs.number)
        run, progress, last, age = runs.active
        run, summary = strategy.update(run, own, best, clock)
        weights, rival = summary.weights, runs.rival.value
        progress = progress.after(
            strategy, run, summary._replace(record=last), weights.median, rival
        )
        rate, value = run.learning_rate.astype(last.dtype), _typical(own, weights, best)
        change = _LEVEL_FADE * rate * (value - last)
        level = jnp.where(jnp.isfinite(change), last + change, jnp.fmin(value, last))
        jitter = jnp.where(
            jnp.isfinite(change),
            0.9 * runs.jitter + 0.1 * jnp.abs(change),
            runs.jitter * (last < jnp.inf),
        )
        doubt = _JITTERS * jitter / rate**0.5 + _HEIGHT * rate * weights.spread
        leads = is_sound(run) & (level + doubt < rival)
        stepped = runs._replace(
            active=Contender(run, progress, level, age + 1), leads=leads, jitter=jitter
        )
        runs = select(own.is_told.any(), stepped, runs)
        return *self._take_turns(runs, population, best, clock), report_of(summary)

    def _take_turns(
        self, runs: Contest[Memory], population: Population, best: Best, clock: Clock
    ) -> tuple[Contest[Memory], Best]:
        (run, progress, level, age), is_challenge = runs.active, runs.is_challenge
        assert run.average is not None
        now = clock.spent.astype(runs.since.dtype)
        is_done = progress.has_settled(self.strategy, run) | ~is_sound(run)
        rests = (run.learning_rate < _REST_RATE) & (run.average.age > _REST_SHARE * age)
        distance = (runs.benched.run.gaussian.whiten(run.gaussian.mean[:, None]) ** 2).mean()
        came_back, cost = is_challenge & (distance < 1), now - runs.since
        leads = runs.leads & ~came_back

        loses = ~leads & (is_done | rests | came_back | is_challenge & (cost > runs.since))
        takes_over = leads & rests & ~is_done & is_challenge
        sits_down = leads & rests & ~is_done & ~is_challenge & (now > runs.due)
        turns = loses & is_challenge, loses | is_done | sits_down, sits_down
        stands_up, leaves, sits_down = computed_once(jnp.stack(turns))
        is_decided = is_challenge & (leaves | takes_over)

        ended = self.strategy.answer(run, best)._replace(value=level)
        rival = select(leaves & leads, ended, runs.rival)
        if best.incumbent is not None:  # each run has its own, unless none is feasible yet
            blank = Best.none(self.strategy.task, runs.first.mean)
            best = select(leaves & (best.value < jnp.inf), blank, best)
            best = select(stands_up, rival, best)
        rival = rival._replace(value=jnp.where(stands_up | takes_over, jnp.inf, rival.value))
        number = runs.number + leaves
        place = somewhere_new(self.strategy.task, runs.first, number, population.tags.normals)
        successor = select(stands_up, runs.benched, self._contender(place, rival))
        runs = runs._replace(
            active=select(leaves, successor, runs.active),
            benched=select(sits_down, runs.active, runs.benched),
            is_challenge=sits_down | is_challenge & ~is_decided,
            rival=rival,
            leads=runs.leads & ~leaves,
            since=jnp.where(sits_down, now, runs.since),
            # A challenger that finds the same basin suggests that there is no other.
            due=jnp.where(is_decided, now + _WAIT * cost + came_back * now, runs.due),
            number=number,
        )
        return runs, best

    def _contender(self, gaussian: Gaussian, rival: Best) -> Contender[Memory]:
        run = self.strategy.start(gaussian, jnp.ones((), gaussian.mean.dtype))
        level = jnp.full_like(rival.value, jnp.inf)
        return Contender(run, Progress.start(rival.value), level, jnp.zeros((), jnp.int32))


def _typical(population: Population, weights: Weights, best: Best) -> Scalar:
    """The value by which runs are compared; NaN if this batch has none.

    Two runs' merits have different multipliers, so under constraints it is the value of the probe
    that stands for the answer.
    """
    if best.incumbent is None:
        return weights.median
    is_new = (population.values == best.incumbent.value).any() & (best.value < jnp.inf)
    return jnp.where(is_new, best.value, jnp.nan)
