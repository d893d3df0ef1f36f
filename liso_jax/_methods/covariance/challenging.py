"""Restarts under noise, where a run never ends by itself.

Its average would improve for ever, so it is not thrown away. A run that has come to rest waits on a
bench while a challenger tries another place, and goes on unless the challenger does better.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._methods.covariance import pairs
from liso_jax._methods.covariance.batches import Clock, Told
from liso_jax._methods.covariance.engine import Best, Engine, Lane, Search
from liso_jax._methods.covariance.restarts import Kind
from liso_jax._methods.covariance.stopping import Progress
from liso_jax._problem.task import Task
from liso_jax._pytrees.structs import select

# A run is at rest below this learning rate, if its average spans this share of its life.
_REST_RATE, _REST_SHARE = 0.08, 0.45
_WAIT = 2.0  # times the cost of a challenge, before the next: they take at most a third
_WOBBLE_FADE = 0.1
_WOBBLES = 6.0  # three deviations of the level, in its typical changes over the root of the rate


class Bench(NamedTuple):
    lane: Lane
    is_taken: Bool[Array, ""]
    since: Scalar  # in evaluations
    due: Scalar  # the next challenge, likewise
    wobble: Scalar  # the typical change of the active run's level


@dataclasses.dataclass(frozen=True)
class NoisyEngine(Engine):
    """It has one lane. `Search.best` is the best run that is not active, and its level."""

    def start(self, task: Task, mean: Float[Array, " d"]) -> Search:
        search, zero = super().start(task, mean), jnp.zeros((), task.dtype)
        bench = Bench(search.lanes, jnp.array(False), zero, zero, zero.astype(task.value_dtype))
        return search._replace(standing=bench)

    def answer(self, search: Search) -> Float[Array, " d"]:
        is_ahead = _leads(search) | jnp.isinf(search.best.value)
        return jnp.where(is_ahead, search.lanes.run.centre, search.best.point)

    def _step(self, task: Task, clock: Clock, search: Search, told: Told) -> Search:
        before, bench = search.lanes.progress.level, search.standing
        search = super()._step(task, clock, search, told)
        change = jnp.abs(search.lanes.progress.level - before)
        wobble = bench.wobble + _WOBBLE_FADE * (change - bench.wobble)
        bench = bench._replace(wobble=jnp.where(jnp.isfinite(wobble), wobble, 0))
        return self._take_turns(task, clock, search._replace(standing=bench), told)

    def _take_turns(self, task: Task, clock: Clock, search: Search, told: Told) -> Search:
        lane, bench, now = search.lanes, search.standing, clock.spent.astype(task.dtype)
        run, cost = lane.run, now - bench.since
        assert run.average is not None
        is_done = lane.has_settled(task, run.gaussian.widths) | ~lane.is_sound
        rests = (run.learning_rate < _REST_RATE) & (run.average.age > _REST_SHARE * lane.plan.age)
        distance = (bench.lane.run.gaussian.whiten(run.gaussian.mean[:, None]) ** 2).mean()
        came_back = bench.is_taken & (distance < 1)
        leads = _leads(search) & ~came_back

        loses = ~leads & (is_done | rests | came_back | bench.is_taken & (cost > bench.since))
        takes_over = leads & rests & ~is_done & bench.is_taken
        sits_down = leads & rests & ~is_done & ~bench.is_taken & (now > bench.due)
        stands_up = loses & bench.is_taken
        leaves = loses | is_done | sits_down

        ended = Best(run.centre, lane.progress.level, run.gaussian.widths)
        best = select(leaves & leads, ended, search.best)
        best = best._replace(value=jnp.where(stands_up | takes_over, jnp.inf, best.value))
        fresh = self._challenger(task, search._replace(best=best), told)
        plan = bench.lane.plan._replace(number=fresh.plan.number)
        successor = select(stands_up, bench.lane._replace(plan=plan), fresh)

        is_decided = bench.is_taken & (leaves | takes_over)
        # A challenger that finds the same basin suggests that there is no other.
        due = now + _WAIT * cost + came_back * now
        bench = bench._replace(
            lane=select(sits_down, lane, bench.lane),
            is_taken=sits_down | bench.is_taken & ~is_decided,
            since=jnp.where(sits_down, now, bench.since),
            due=jnp.where(is_decided, due, bench.due),
        )
        return search._replace(lanes=select(leaves, successor, lane), best=best, standing=bench)

    def _challenger(self, task: Task, search: Search, told: Told) -> Lane:
        lane, no = search.lanes, jnp.array(False)
        plan = self.restarts.next(lane.plan, no, no)
        plan = plan._replace(kind=jnp.full_like(plan.kind, Kind.SMALL.value))
        opening = self.restarts.opening(task, plan, search.first, search.best.point, told.normals)
        return Lane(self.learner.start(task, *opening), Progress.start(search.best.value), plan)


def _leads(search: Search) -> Bool[Array, ""]:
    """Whether the active run is the best by more than chance, or its width, could make it seem."""
    run, level = search.lanes.run, search.lanes.progress.level
    rate = run.learning_rate.astype(level.dtype)
    # A young run may be narrower than it will be at rest, and its samples then lie less high.
    doubt = pairs.HEIGHT * rate * run.gauge.reading.contrast
    doubt += _WOBBLES * search.standing.wobble / rate**0.5
    return search.lanes.is_sound & (level + doubt < search.best.value)
