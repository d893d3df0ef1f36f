"""The search for modes: climbs side by side, until new modes no longer turn up.

A climb that ends gives its points to scouts, and starts again from the most surprising of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from liso_jax._jax.structs import PyTree, select, struct
from liso_jax._math import sampling
from liso_jax._math.frames import Frame
from liso_jax._phases.posterior import climb, scouts
from liso_jax._phases.posterior.climb import Climb
from liso_jax._phases.posterior.stage import Progress, Stage

_HIGHER = 1.0  # in log-density: what a climb needs over a mode to be more than a repeat of it
_LIGHT = 6.0  # in log mass below the heaviest. A lighter mode is kept, but is no news
_QUIET_STEPS = 8  # without news, before the search ends
_LOOKS_PER_MODE = 2  # climbs and rounds of scouts that must end without news
_OWED = 0.5  # of all steps: how long the search waits for its first climbs, and for high ones


class Modes(NamedTuple):
    frames: Frame  # at the best point, with the covariance of Laplace's approximation
    value: Float[Array, " k"]  # +inf in a spare place

    @property
    def log_masses(self) -> Float[Array, " k"]:
        return jnp.where(self.value < jnp.inf, self.frames.log_volume - self.value, -jnp.inf)


class Findings(NamedTuple):
    """What the verdict must know of the search."""

    steps: Int[Array, ""]
    num_modes: Int[Array, ""]  # those that were news
    is_unfinished: Bool[Array, ""]  # the highest climb
    is_endless: Bool[Array, ""]  # a mode's width
    is_crowded: Bool[Array, ""]  # a mode with mass found no place
    has_looked: Bool[Array, ""]  # for long enough since the last news


class Searching(NamedTuple):
    climbs: Climb
    is_scouting: Bool[Array, " r"]
    began: Int[Array, " r"]
    modes: Modes
    findings: Findings
    last_news: Int[Array, ""]
    looks: Int[Array, ""]  # since then
    is_done: Bool[Array, ""]

    @property
    def best(self) -> Float[Array, " d"]:
        values = jnp.hstack([self.modes.value, self.climbs.value])
        return jnp.vstack([self.modes.frames.centre, self.climbs.best])[values.argmin()]


@struct
class ModeSearch(Stage):
    @property
    def size(self) -> int:
        return self.setting.plan.size

    @property
    def steps(self) -> int:
        return self.setting.plan.most_search

    def is_done(self, state: Progress) -> Array:
        return state.state.is_done

    def _home(self, scales: Array | np.ndarray) -> Frame:
        widths = self.setting.widths * scales
        axes = np.eye(len(widths), dtype=widths.dtype)
        return Frame(self.setting.start, axes * widths, axes / widths, jnp.log(widths).sum())

    def _start(self, before: None) -> Searching:
        task, plan = self.setting.task, self.setting.plan
        home, zero, no = self._home(task.narrowing), jnp.int32(0), jnp.array(False)
        unknown = jnp.full((), np.inf, task.value_dtype)
        trials = jnp.zeros((task.dim, plan.trials), task.dtype)

        def copies(tree: PyTree, count: int) -> PyTree:
            return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), tree)

        return Searching(
            copies(
                Climb(home, trials, home.centre, unknown, jnp.ones((), task.dtype), zero, zero),
                plan.climbs,
            ),
            jnp.arange(plan.climbs) > 0,
            jnp.zeros(plan.climbs, np.int32),
            copies(Modes(home, unknown), plan.places),
            Findings(zero, zero, no, no, no, no),
            zero,
            zero,
            no,
        )

    def _propose(self, state: Searching, step: Array) -> tuple[Array, tuple[Frame, Array]]:
        task, plan, modes = self.setting.task, self.setting.plan, state.modes
        z = sampling.normal(self._key(step), (plan.climbs, task.dim, plan.climb_size), task.dtype)
        turns = (step * plan.climbs + jnp.arange(plan.climbs)).astype(task.dtype)
        is_heavy = modes.log_masses > modes.log_masses.max() - _LIGHT
        shells = scouts.shells(self._home(self.setting.reach), modes.frames, is_heavy, turns, z)
        stencils = jax.vmap(lambda each: climb.offsets(each, plan.climb_size))
        frames, z = jax.vmap(select)(
            state.is_scouting, shells, (state.climbs.frame, stencils(state.climbs))
        )
        points = jax.vmap(Frame.place)(frames, z).mT
        if task.box is not None:
            inside = self.setting.bijector.mirrored(points)
            points = jnp.where(state.is_scouting[:, None, None], inside, points)
        flat = points.reshape(-1, task.dim).T
        return jnp.pad(flat, ((0, 0), (0, plan.size - flat.shape[1])), "edge"), (frames, points)

    def _update(
        self, state: Searching, step: Array, notes: tuple[Frame, Array], values: Array
    ) -> Searching:
        (frames, points), modes, was_scouting = notes, state.modes, state.is_scouting
        count, size, dim = points.shape
        values = jnp.where(values < jnp.inf, values, jnp.inf)[: count * size].reshape(count, size)

        def distances_from(frame: Frame) -> Array:
            return (frame.whiten(points.reshape(-1, dim).T) ** 2).sum(0).reshape(count, size)

        top = modes.value.min()
        distances = jax.vmap(distances_from)(modes.frames)
        predicted = jnp.where(top < jnp.inf, modes.value - top, 0)[:, None, None] + distances / 2
        surprises = scouts.surprise(values - top, predicted.min(0), dim)
        ranking = jnp.where(was_scouting[:, None] & (top < jnp.inf), surprises, values)
        chosen = jnp.arange(count), jnp.where(ranking < jnp.inf, ranking, jnp.inf).argmin(1)
        found, least = points[chosen], values[chosen]

        climbs, is_at_top = jax.vmap(climb.advance)(state.climbs, values, found, least)
        # The distance from the nearest known mode that the climb has not outdone.
        covers = modes.value[:, None] < climbs.value + _HIGHER
        apart = jnp.where(covers, distances[:, *chosen], jnp.inf).min(0)
        is_live = ~was_scouting & (apart > max(dim, 4)) & (climbs.value < jnp.inf)
        is_apart = apart > 9 + 2 * dim  # beyond nearly all of their mass
        is_leading = is_live & (climbs.value < top - _HIGHER)

        # One climb a step becomes a mode, so that two cannot bring the same one.
        is_last = step == self.steps - 1
        is_ready = jnp.where(is_last & is_leading.any(), is_leading, is_live & is_at_top)
        first = jnp.where(is_ready, climbs.value, jnp.inf).argmin()
        new, is_new = jax.tree.map(lambda leaf: leaf[first], climbs), is_ready[first]
        mode = Modes(new.mode, jnp.where(is_new, new.value, jnp.inf))
        masses, mass = modes.log_masses, mode.log_masses
        heavy = jnp.maximum(masses.max(), mass) - _LIGHT
        is_news = is_new & (mass > heavy) & is_apart[first]
        is_place = (np.arange(len(masses)) == masses.argmin()) & is_new & (mass > masses)
        modes = jax.vmap(select, (0, None, 0))(is_place, mode, modes)

        starts = was_scouting & (least < jnp.inf) & ~scouts.is_explained(surprises[chosen])
        zeros = jnp.zeros(count, jnp.int32)
        fresh = Climb(
            frames._replace(centre=found),
            jnp.zeros_like(climbs.trials),
            found,
            least,
            jnp.ones_like(climbs.unit),
            zeros,
            zeros,
        )
        climbs = jax.vmap(select)(was_scouting, fresh, climbs)
        is_scouting = ~(starts | (is_live & ~(is_new & (np.arange(count) == first))))
        began = jnp.where(was_scouting, step, state.began)

        old = state.findings
        looks = jnp.where(is_news, 0, state.looks + is_scouting.sum(dtype=jnp.int32))
        last_news = jnp.where(is_news, step, state.last_news)
        kept = (modes.log_masses > heavy).sum(dtype=jnp.int32)
        kept = jnp.minimum(old.num_modes + is_news, kept)
        findings = Findings(
            step + 1,
            kept,
            is_new & ~is_at_top[first],
            old.is_endless | (is_new & new.is_endless & (mass > heavy)),
            old.is_crowded | (is_news & (masses.min() > heavy)),
            (kept > 0) & (looks >= _LOOKS_PER_MODE * (kept + 1)),
        )
        plan = self.setting.plan
        is_owed = (began < plan.least_search // 2) | (is_apart & (climbs.value < top + dim))
        is_awaited = is_leading | (is_apart & is_at_top) | (is_owed & (step < _OWED * plan.steps))
        is_busy = (is_live & ~is_scouting & is_awaited).any()
        is_done = findings.has_looked & (step - last_news >= _QUIET_STEPS) & ~is_busy
        is_done |= findings.is_endless | findings.is_crowded
        is_done &= (step + 1 >= plan.least_search) & (
            (plan.steps - step - 1) % plan.steps_per_round == 0
        )
        return Searching(climbs, is_scouting, began, modes, findings, last_news, looks, is_done)
