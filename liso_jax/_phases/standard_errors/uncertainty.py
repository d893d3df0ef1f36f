"""What the Jacobian at a fit's answer says: the covariance, and whether that is a minimum."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from liso_jax._math.gram import eliminate, gram, product
from liso_jax._math.weights import ratio
from liso_jax._methods.gauss_newton import scales
from liso_jax._phases.standard_errors.jacobian import Jacobian, Site
from liso_jax._phases.standard_errors.rounds import Rounds
from liso_jax._problem.task import Task

_STEP = 0.15, 0.22  # in standard errors: the longest Gauss-Newton step from a minimum; under jitter
_LINEAR, _UNSURE = 3, 0.25  # under noise: the longest last step, and the most that it may miss by
_ON_BOUND = 0.01  # in standard errors
_PINNED = 3e-3  # of its error without the constraints: the rest is the differences' rounding
_ROUGH = 0.15  # of the residuals' norm: such jitter moves the minimum by that many standard errors


class Doubt(enum.IntEnum):
    """Why a parameter has no finite standard error."""

    NONE = 0
    UNFIXED = 1
    ON_BOUND = 2
    FEW_RESIDUALS = 3
    UNMEASURED = 4


class Finding(enum.IntEnum):
    """What the answer is."""

    MINIMUM = 0
    SLOPE = 1
    PLATEAU = 2
    BLURRED = 3
    UNMEASURED = 4


class Uncertainty(NamedTuple):
    """In natural units."""

    errors: Any  # their squares may underflow
    covariance: Any
    root: Float[Array, "d d"]  # of the covariance, along the axes that the data fix
    hidden: Float[Array, "d d"]  # the other axes
    doubts: Int[Array, " d"]
    freedom: Int[Array, ""]
    deviation: Scalar  # of a residual: the root of the reduced chi-square
    step: Scalar  # of Gauss-Newton from the answer, in standard errors
    finding: Int[Array, ""]

    @classmethod
    def unmeasured(cls, task: Task) -> "Uncertainty":
        blank = np.full((task.dim, task.dim), np.nan, task.dtype)
        doubts = np.full(task.dim, Doubt.UNMEASURED.value, np.int32)
        unknown = np.int32(0), blank[0, 0], blank[0, 0], np.int32(Finding.UNMEASURED.value)
        fields: Any = blank[0], blank, blank, blank, doubts, *unknown
        return cls(*fields)


def uncertainty(
    task: Task, site: Site, rounds: Rounds, has_moved: Any
) -> tuple[Uncertainty, Float[Array, " d"]]:
    """s² (J'J)^-1 on the active constraints, where s² is the value over the degrees of freedom.

    Also the point that a Gauss-Newton step leads to. Under noise the answer `has_moved` there.
    """
    found, is_free, criterion = rounds.found, scales.free_coordinates(task), task.criterion
    root, spreads, rank = found.axes * found.inverse, found.spreads, found.is_seen.sum()
    is_unfixed = found.is_unfixed & is_free
    if found.levels is not None:
        across, count = _orthonormal(found.levels * found.inverse)
        held = root - product(product(root, across.T), across)
        held *= (jnp.linalg.norm(held, axis=1) > _PINNED * spreads)[:, None]
    else:
        held, count = root, 0 * rank
    freedom = (criterion.present(task.num_residuals) - rank + count).astype(jnp.int32)
    deviation = (found.value / jnp.maximum(freedom, 1)).astype(task.dtype) ** 0.5
    sigma = 1 / site.scale if criterion.absolute_sigma else deviation

    sides = jnp.zeros_like(spreads)
    if task.box is not None:
        near = _ON_BOUND * sigma * spreads * site.units
        sides += (site.x - task.box.lower <= near) & is_free
        sides -= (task.box.upper - site.x <= near) & is_free & (sides == 0)
    pulls = _free_pulls(task, site, found, root, sides)
    gain = (pulls**2).sum()
    finding = _finding(task, site, rounds, gain, sigma, sides, has_moved)
    if (
        task.stochastic
    ):  # by as much as the step stands out from its own noise, after James and Stein
        pulls *= jnp.maximum(1 - ratio(rank * _spread(task, found), gain), 0).astype(task.dtype)
    better = task.clip(site.x - site.units * (root * pulls).sum(1) * (sides == 0))

    has_errors = (freedom > 0) | criterion.absolute_sigma
    doubts = jnp.where(has_errors, Doubt.NONE.value, Doubt.FEW_RESIDUALS.value)
    doubts = jnp.where(sides != 0, Doubt.ON_BOUND.value, doubts)
    doubts = jnp.where(is_unfixed & has_errors, Doubt.UNFIXED.value, doubts)
    doubts = jnp.where(is_free, doubts, Doubt.NONE.value)
    is_measured = (rounds.turns > 0) & jnp.isfinite(found.value)
    doubts = jnp.where(is_measured, doubts, Doubt.UNMEASURED.value).astype(jnp.int32)

    units = site.units
    if task.log_scale is not None:
        units *= task.log_scale.slopes(task.to_natural(site.x))
    blank = jnp.where(is_measured, jnp.inf, jnp.nan).astype(task.dtype)
    root = units[:, None] * (sigma * held)
    uncertain = Uncertainty(
        errors=jnp.where(doubts > 0, blank, units * (sigma * jnp.linalg.norm(held, axis=1))),
        covariance=jnp.where(doubts[:, None] + doubts > 0, blank, product(root, root.T)),
        root=jnp.where(is_measured & has_errors, root, blank),
        hidden=(units * is_unfixed)[:, None] * found.axes * ~found.is_seen,
        doubts=doubts,
        freedom=freedom,
        deviation=jnp.where(is_measured & (freedom > 0), deviation * site.scale, jnp.nan),
        step=jnp.where(is_measured, ratio(gain**0.5, sigma), jnp.nan),
        finding=jnp.where(is_measured, finding, Finding.UNMEASURED.value).astype(jnp.int32),
    )
    return uncertain, better


def _spread(task: Task, found: Jacobian) -> Scalar:
    """Under noise: the variance of each of the pulls, from the residuals' noise and the slopes'."""
    blur = (found.limits * found.inverse).max() / 3
    variance = found.noise**2 / jnp.maximum(found.repeats, 1) + blur**2 * found.value
    return variance / task.criterion.present(task.num_residuals)


def _finding(
    task: Task,
    site: Site,
    rounds: Rounds,
    gain: Scalar,
    sigma: Scalar,
    sides: Array,
    has_moved: Any,
) -> Int[Array, ""]:
    found, is_free = rounds.found, scales.free_coordinates(task)
    value, noise = found.value, found.noise
    rounding = scales.rounding(task, site.x, value**0.5, site.units, rounds.effects)
    allowed = (longest_step(rounds) * sigma) ** 2
    is_sound, is_exact, is_rough = rounds.is_sound, jnp.array(False), jnp.array(False)
    if (
        task.stochastic
    ):  # the step is itself measured through the noise, and has a chi-square's tail
        spread = _spread(task, found)
        allowed = (_STEP[0] * sigma) ** 2 + spread * (task.dim + 4 * (2 * task.dim) ** 0.5)
        allowed = jnp.where(has_moved, (_LINEAR * sigma) ** 2, allowed)
        is_rough = spread > (_UNSURE * sigma) ** 2
    else:
        # Where the residuals are all rounding, so are the errors, and no step can be held to them.
        is_exact = (gain <= (2 * rounding) ** 2) & (value - gain <= (10 * noise) ** 2)
        is_exact |= (value <= (10 * scales.precision(task) * rounds.effects.max()) ** 2) & (
            gain >= value / 2
        )
        is_rough = (noise > _ROUGH * value**0.5) & (noise > 30 * rounding)
    is_slope, is_saddle = ~(gain <= allowed), jnp.array(False)
    is_hidden, is_held = (~found.is_seen & is_free).any(), (sides != 0).any()
    if task.limits is None and not task.stochastic:  # a hidden axis may lead down from a saddle
        is_saddle = is_hidden & (found.least < value - sigma**2 / 10 - 4 * sigma * noise)
    # On a bound, such as a height of 0, other parameters may rightly lose their effect.
    has_faded = (
        (rounds.effects <= 30 * rounding)
        & found.is_unfixed
        & site.had_effect
        & (rounds.jitter == 0)
    )
    is_rough |= is_hidden & ~is_held & ((rounds.jitter > 0) | (noise > 1000 * rounding))
    is_flat = has_faded.any() & ~is_held | is_free.any() & ~found.is_seen.any()
    # A step that rounding or jitter can explain is no sign that more evaluations would help.
    blur = rounding if task.stochastic else jnp.maximum(rounding, rounds.jitter)
    is_clear = ~(gain <= (2 * blur) ** 2) & (is_sound | (gain > 4 * allowed))
    findings = {
        Finding.PLATEAU: is_flat & (value > 0),
        Finding.MINIMUM: is_exact,
        Finding.SLOPE: is_slope & is_clear | is_saddle,
        Finding.BLURRED: is_slope | is_rough | ~is_sound,
    }
    finding = jnp.int32(Finding.MINIMUM.value)
    for code, applies in reversed(findings.items()):
        finding = jnp.where(applies, code.value, finding)
    return finding


def longest_step(rounds: Rounds) -> Scalar:
    """Of Gauss-Newton from a minimum, in standard errors."""
    return jnp.where(rounds.jitter > 0, _STEP[1], _STEP[0])


def _orthonormal(rows: Float[Array, "c d"]) -> tuple[Float[Array, "c d"], Int[Array, ""]]:
    """Rows that span the same space, with zeros for those that add nothing, and their rank."""
    least = _PINNED**2 * (rows**2).sum(1)
    turn, pivots = eliminate(gram(rows), least)
    counts = pivots > least
    return product(turn.T, rows) * jnp.where(counts, pivots**-0.5, 0)[:, None], counts.sum()


def _free_pulls(task: Task, site: Site, found: Jacobian, root: Array, sides: Array) -> Array:
    """The gradient, less what bounds and constraints bear of it. Its square is a step's gain.

    Multipliers of the right sign that are not the best ones can only overstate that.
    """
    inwards, is_equality = [], []
    if task.box is not None:
        inwards, is_equality = [sides[:, None] * root], [jnp.zeros(task.dim, bool)]
    if (limits := task.limits) is not None:
        is_lower = site.constraints - limits.lower <= limits.upper - site.constraints
        inwards.append(jnp.where(is_lower[:, None], 1, -1) * found.levels * found.inverse)
        is_equality.append(limits.lower == limits.upper)
    if not inwards:
        return found.pulls
    rows, may_pull = jnp.vstack(inwards), jnp.concatenate(is_equality)
    products = gram(jnp.vstack([rows, found.pulls]))
    least = 30 * jnp.finfo(task.dtype).eps * (rows**2).sum(1)

    def without_wrong_signs(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        multipliers = -eliminate(products, jnp.where(carry[0], least, jnp.inf))[0][:-1, -1]
        holds: Bool[Array, " k"] = carry[0] & (may_pull | (multipliers > 0))
        return holds, multipliers * holds

    first = jnp.ones(len(rows), bool), jnp.zeros_like(least)
    multipliers = jax.lax.fori_loop(0, 2, without_wrong_signs, first)[1]
    return found.pulls - (multipliers[:, None] * rows).sum(0)
