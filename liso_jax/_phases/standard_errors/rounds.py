"""The Jacobian at a fit's answer, from rounds of central differences.

A search's own points bunch up, so it is measured anew, whatever method found the answer. The first
round moves each coordinate. Each later one moves along the axes that the last has found, whose
effects on the residuals are at right angles, so that no digits are lost to a correlation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from liso_jax._jax.structs import select
from liso_jax._math.gram import gram, product
from liso_jax._math.linalg import diagonal
from liso_jax._math.weights import ratio
from liso_jax._methods.gauss_newton import scales
from liso_jax._methods.gauss_newton.descent import BENDING
from liso_jax._methods.state import Evaluations, Response
from liso_jax._phases.standard_errors.jacobian import HIDDEN, Jacobian, Site, decomposed
from liso_jax._problem.task import Task

# Each pair holds the number for exact residuals, and then that for noisy ones.
_CLEAR = 16, 8  # the least change to aim for, over the noise
_LONGEST = 0.1, 0.3  # in units: the offsets, where noise calls for it
_ACTIVE = 0.05, 0.5  # in standard errors: a constraint that is this near its limit holds the answer
_BLIND = 1e-3, 1e-2  # in units: the first offsets, if the method has measured no slopes
_CHANGE = 0.3  # in standard errors: short enough to be linear wherever the errors mean anything
_STRAIGHT = (
    0.03  # over the root of the condition number: the offset at which bending starts to show
)
_MOST_JITTER = 0.025  # of the residuals' norm, that offsets are lengthened for
_BLURRED = 0.25  # of a change: the most that noise and bending may make of a second difference
_AGREED = 0.07  # between the errors of two rounds
_TURNS = 4  # under noise: the rounds that choose the next one's offsets. Later ones are averaged
_LEAST_REPEATS = 4  # of those, to tell a minimum through the noise


class Means(NamedTuple):
    """Under noise: of the finite rows at each point of a round that is repeated."""

    totals: Float[Array, "2*d+1 m+c"]
    counts: Float[Array, " 2*d+1"]
    squares: Scalar  # the sum of the estimates of the noise's square
    samples: Scalar  # their number


class Rounds(NamedTuple):
    turns: Int[Array, ""]  # the rounds that have given a Jacobian
    offsets: Float[Array, "d d"]  # of the next round, one a column, in units
    are_short: Any  # false for those along hidden axes, which go as far as they may
    effects: Float[Array, " d"]  # of a unit of each coordinate
    weights: Any  # of the constraints; 0 unless one is active
    means: Means | None
    found: Jacobian  # the latest, or the latest that was sound
    jitter: Scalar  # the norm of the most that the search or a round has shown
    was_clean: Any  # by its own second differences
    is_sound: Any

    @classmethod
    def start(cls, task: Task, site: Site, known: Response | None) -> "Rounds":
        dim, dtype, count = task.dim, task.dtype, task.limits.count if task.limits else 0
        zero, zeros, no = np.zeros((), dtype), np.zeros(dim, dtype), np.False_
        offsets = jnp.diag(scales.free_coordinates(task).astype(dtype))
        effects: Any = zeros if known is None else known.effects / site.scale
        jitter: Any = zero if known is None else known.noise / site.scale
        blind = _stretched(task, site, offsets, _BLIND[task.stochastic])
        offsets = jnp.where(
            effects.any(), _aimed(task, site, offsets, effects, effects, jitter, 1), blind
        )
        size, rows = round_size(task), task.num_residuals + count
        means: Any = jnp.zeros((size, rows), dtype), np.zeros(size, dtype), zero, zero
        levels, weights = (
            (np.zeros((count, dim), dtype), np.zeros(count, dtype)) if count else (None, None)
        )
        blank: Any = (
            np.zeros((dim, dim), dtype),
            zeros,
            zeros + 1,
            zeros,
            levels,
            zeros > 0,
            *[zero] * 4,
        )
        fields: Any = (
            weights,
            Means(*means) if task.stochastic else None,
            Jacobian(*blank),
            jitter,
            no,
            no,
        )
        return cls(jnp.int32(0), offsets, zeros == 0, effects, *fields)

    def points(self, task: Task, site: Site, trial: Array) -> Float[Array, "d 2*d+1"]:
        """A centre, then the points ahead of it, then those behind. They give way to the bounds.

        So does the centre, unless it is a `trial` for a better answer, or shows the noise.
        """
        x, offsets = site.x if task.stochastic else trial, self.offsets * site.units[:, None]
        if task.box is not None:
            lower, upper = task.box
            room = jnp.where(offsets == 0, 1, (upper / 2 - lower / 2)[:, None] / jnp.abs(offsets))
            offsets *= jnp.minimum(room.min(0), 1)
            margin = jnp.abs(offsets).max(1)
            x = jnp.clip(x, lower + margin, upper - margin)
        # Rounded once, on the side where floats are coarser, the two sides mirror each other.
        size = jnp.abs(x)[:, None]
        offsets = jnp.sign(offsets) * ((size + jnp.abs(offsets)) - size)
        centre = jnp.where(task.stochastic | (trial != site.x).any(), trial, x)
        return task.clip(jnp.hstack([centre[:, None], x[:, None] + offsets, x[:, None] - offsets]))

    def after(
        self, task: Task, site: Site, points: Array, found: Evaluations, left: Any
    ) -> "Rounds":
        """With what was `found` at `points`, and `left` rounds to come."""
        assert found.residuals is not None
        dim, rows = task.dim, found.residuals.T.astype(task.dtype) * (1 / site.scale)
        rows = task.criterion.filled(rows)
        own, has_value = site.residuals, jnp.isfinite(found.values)
        if task.stochastic:  # a trial is no repeat
            has_value &= (np.arange(len(rows)) > 0) | (points[:, 0] == site.x).all()
        if found.constraints is not None:
            rows = jnp.hstack([rows, found.constraints.T.astype(task.dtype)])
            own = jnp.append(own, site.constraints).astype(task.dtype)
            has_value &= jnp.isfinite(found.constraints).all(0)
        own = jnp.where(jnp.isnan(own), rows[0], own)
        means, sides, noise, repeats = self.means, has_value, None, jnp.ones((), task.dtype)
        if means is not None:
            means, count = _counted(task, means, own, rows, has_value), task.num_residuals
            rows, sides = means.totals / means.counts[:, None], means.counts > 0
            noise, repeats = ratio(means.squares, means.samples) ** 0.5, means.counts.min()
            own = jnp.where(sides[0], rows[0], own)
        has_ahead, has_behind = sides[1 : 1 + dim], sides[1 + dim :]
        has_both = has_ahead & has_behind

        # Where an evaluation failed, the difference is one-sided.
        centre = jnp.where(sides[0], rows[0], own)
        is_free = scales.free_coordinates(task)  # two evaluations of one point may round unlike
        ahead = jnp.where((has_ahead & is_free)[:, None], rows[1 : 1 + dim] - centre, 0)
        behind = jnp.where((has_behind & is_free)[:, None], rows[1 + dim :] - centre, 0)
        differences = (ahead - behind) * jnp.where(has_both, 0.5, 1).astype(task.dtype)[:, None]
        count, offsets = task.num_residuals, (points[:, 1 : 1 + dim] - points[:, 1 + dim :]) / 2
        residuals, weights = task.criterion.weighted(own[:count], site.scale)
        bends = jnp.linalg.norm((ahead + behind)[:, :count] * weights, axis=1) * has_both
        middle = points[:, 1] / 2 + points[:, 1 + dim] / 2
        is_centred = (jnp.abs(middle - points[:, 0]) <= scales.spacings(task, middle)).all()
        bends *= is_centred
        table = jnp.vstack([differences[:, :count] * weights, residuals])
        products, offsets, levels = gram(table), offsets / site.units[:, None], None
        effects = ratio(diagonal(products)[:dim] ** 0.5, jnp.abs(diagonal(offsets)))
        if noise is None:
            effects = jnp.where(bends**2 < diagonal(products)[:dim], effects, 0)
        else:
            effects = jnp.where(
                noise**2 < diagonal(products)[:dim], effects, 0
            )  # or they are noise
        self = self._replace(effects=jnp.where(self.turns == 0, effects, self.effects))
        if task.limits is not None:
            self, levels = self._with_constraints(task, site, products, differences[:, count:].T)
            products = products.at[:dim, :dim].add(gram(levels.T))

        value = site.value
        if noise is None:  # a second difference is jitter plus bending, so the least bounds it
            least = jnp.where((bends > 0) & self.are_short, bends, jnp.inf).min()
            rounding = scales.rounding(task, site.x, value**0.5, site.units, self.effects)
            noise = jnp.where(least < jnp.inf, least / 6**0.5, rounding)
            self = self._with_jumps(task, site, offsets, bends)
        else:
            mean = (task.criterion.softened(own[:count], site.scale)[0] ** 2).sum()
            value = mean + noise**2 * (1 - 1 / jnp.maximum(repeats, 1))
        least = jnp.where(
            has_value & (site.scale == 1), found.values, jnp.inf
        ).min()  # or it underflows
        new, turn = decomposed(
            task, site, self.effects, self.jitter, products, offsets, noise, repeats
        )
        new = new._replace(
            levels=None if levels is None else product(levels, turn),
            value=value,
            least=least.astype(task.dtype),
        )
        is_whole = has_both.all() if task.stochastic else (has_ahead | has_behind).all()
        # The normal equations lose half the digits of each difference.
        bends += 2 * (jnp.finfo(task.dtype).eps * diagonal(products)[:dim]) ** 0.5
        judged = self._judged(task, site, new, turn, bends, has_both.all() & is_centred)
        turned = judged._turned(task, site, new, means, left)
        # What failed on both sides may have gone too far. Under noise it is tried again.
        shorter = self.offsets * jnp.where(has_ahead | has_behind | task.stochastic, 1, 0.3)
        return select(
            is_whole, turned, self._replace(offsets=shorter.astype(task.dtype), means=means)
        )

    def _with_jumps(self, task: Task, site: Site, offsets: Array, bends: Array) -> "Rounds":
        """A solver's jitter comes in jumps, which only some differences straddle."""
        rounding = scales.rounding(task, site.x, site.value**0.5, site.units, self.effects)
        is_jump = bends > BENDING * self.effects.max() * (offsets**2).sum(0) + 30 * rounding
        return self._replace(jitter=jnp.maximum(self.jitter, (bends * is_jump).max() / 2))

    def _with_constraints(
        self, task: Task, site: Site, products: Array, levels: Float[Array, "c d"]
    ) -> tuple["Rounds", Float[Array, "c d"]]:
        """An active constraint joins the residuals, since it may be all that fixes a parameter."""
        assert task.limits is not None
        size, steepness = jnp.trace(products[:-1, :-1]) ** 0.5, jnp.linalg.norm(levels, axis=1)
        weights = jnp.where(steepness > 0, jnp.where(size > 0, size, 1) / steepness, 0)
        near = _ACTIVE[task.stochastic] * _deviation(task, site)
        near += 100 * scales.rounding(task, site.x, site.value**0.5, site.units, self.effects)
        weights *= weights * task.limits.clearance(site.constraints) <= near
        weights = jnp.where(self.turns == 0, weights, self.weights).astype(task.dtype)
        return self._replace(weights=weights), weights[:, None] * levels

    def _judged(
        self,
        task: Task,
        site: Site,
        new: Jacobian,
        turn: Array,
        bends: Array,
        has_both: Array,
    ) -> "Rounds":
        """A round is sound if its second differences are small, or if it bears out the last."""
        if task.stochastic:
            blur = new.limits / HIDDEN
            is_sound = (~new.is_seen | (blur < _BLURRED * new.changes)).all()
            return self._replace(found=new, is_sound=is_sound & (new.repeats >= _LEAST_REPEATS))
        blur = jnp.linalg.norm(turn * bends[:, None], axis=0)
        is_clean = has_both & (~new.is_seen | (blur < _BLURRED * new.changes)).all()
        old, is_free = self.found, scales.free_coordinates(task)
        is_close = jnp.abs(new.spreads - old.spreads) <= _AGREED * new.spreads
        is_close = jnp.where(new.is_unfixed, old.is_unfixed, is_close & ~old.is_unfixed)
        is_sound = jnp.where(self.was_clean, False, is_clean) | is_close.all() & (self.turns > 0)
        # An axis counts as hidden only once it has had a round to itself, and at full length.
        is_sound &= (new.is_seen | ~is_free | ~self.are_short).all()
        # Jitter can look smooth from nearby, so it takes two rounds.
        is_sound &= (self.turns > 0) | (self.jitter == 0)
        keeps = self.is_sound & ~is_sound & (self.turns > 1)  # a first round yields to the second
        return self._replace(
            found=select(keeps, old, new), was_clean=is_clean, is_sound=keeps | is_sound
        )

    def _turned(
        self, task: Task, site: Site, new: Jacobian, means: Means | None, left: Any
    ) -> "Rounds":
        """With the next offsets. No two rounds have the same, unless they are to be averaged."""
        changes, noise = new.changes, new.noise
        turns, offsets = self.turns + 1, new.axes
        if means is None:
            boost = (1 + 0.7 * (turns & 1)).astype(task.dtype)
            noise = jnp.maximum(noise, self.jitter)
            offsets = _aimed(task, site, offsets, changes * new.is_seen, self.effects, noise, boost)
            return self._replace(turns=turns, offsets=offsets, are_short=new.is_seen)
        last = jnp.minimum(_TURNS, (turns + left) // 3)
        repeats = jnp.where(turns < last, 1, jnp.maximum(left, 1)).astype(task.dtype)
        changes = jnp.maximum(changes, new.limits / HIDDEN)
        offsets = _aimed(task, site, offsets, changes, self.effects, noise / repeats**0.5, 1)
        emptied = means._replace(
            totals=means.totals.at[1:].set(0), counts=means.counts.at[1:].set(0)
        )
        offsets, means = select(turns <= last, (offsets, emptied), (self.offsets, means))
        return self._replace(turns=turns, offsets=offsets, means=means)


def round_size(task: Task) -> int:
    return 2 * task.dim + 1


def _deviation(task: Task, site: Site) -> Scalar:
    return task.criterion.tolerance(site.value, task.num_residuals, task.dim, site.scale) ** 0.5


def _counted(task: Task, means: Means, own: Array, rows: Array, has_value: Array) -> Means:
    """The centre is the answer in every round, so its rows show the noise."""
    count, seen = task.num_residuals, means.counts[0]
    mean = jnp.where(seen > 0, means.totals[0] / seen, own)
    square = ((rows[0] - mean)[:count] ** 2).sum() / (1 + 1 / jnp.maximum(seen, 1))
    return Means(
        means.totals + jnp.where(has_value[:, None], rows, 0),
        means.counts + has_value,
        means.squares + jnp.where(has_value[0], square, 0),
        means.samples + has_value[0],
    )


def _aimed(
    task: Task, site: Site, axes: Array, changes: Array, effects: Array, noise: Scalar, boost: Any
) -> Float[Array, "d d"]:
    """Offsets along `axes`: short enough to be linear, if they can still clear the noise."""
    rounding = scales.rounding(task, site.x, site.value**0.5, site.units, effects)
    slopes = ratio(changes, jnp.linalg.norm(axes, axis=0))
    steepest = jnp.maximum(effects, slopes).max()
    wanted = jnp.maximum(_CHANGE * _deviation(task, site), 3 * (rounding * steepest) ** 0.5)
    straight = _STRAIGHT * jnp.minimum(ratio(slopes, steepest), 1) ** 0.5
    if not task.stochastic:  # offsets that cleared more would bend, and the bends look like jitter
        noise = jnp.minimum(noise, _MOST_JITTER * site.value**0.5)
    clear = _CLEAR[task.stochastic] * jnp.maximum(noise, 1.5 * rounding) / slopes
    lengths = jnp.maximum(jnp.minimum(wanted / slopes, straight), clear)
    return _stretched(task, site, axes, boost * jnp.fmin(lengths, _LONGEST[task.stochastic]))


def _stretched(task: Task, site: Site, axes: Array, lengths: Any) -> Float[Array, "d d"]:
    """To these lengths, or to the least that moves an axis's own coordinate."""
    least = 2 * scales.spacings(task, site.x) / site.units
    factors = ratio(lengths + 0 * least, jnp.linalg.norm(axes, axis=0))
    return axes * jnp.maximum(factors, ratio(least, jnp.abs(diagonal(axes))))
