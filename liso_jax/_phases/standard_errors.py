"""The covariance of a fit, from central differences around its answer.

A search's own points bunch up, so the Jacobian is measured anew, whatever method found the answer.
A first round moves each coordinate. A second moves along the axes that the first has found, each
by as much as changes the residuals by a tenth of a standard error.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from liso_jax._jax.structs import select, static, struct
from liso_jax._math.linalg import matmul
from liso_jax._math.weights import ratio
from liso_jax._methods.gauss_newton.descent import free_coordinates, precision, units
from liso_jax._methods.state import Clock, Draw, Evaluations, Tally
from liso_jax._phases.phase import Phase, Run
from liso_jax._problem.task import Task

# Each pair holds the number for exact residuals, and then that for noisy ones.
_MOST_ROUNDS = 2, 32
_FIRST_WIDTH = 1e-4, 1e-3  # in units: short, since only an offset that is too long can mislead
_MOST_TURNS = 4  # rounds that choose the next one's offsets. Each can lengthen them sixfold or more
_LONGEST = 0.01, 0.3  # in units: the later rounds' offsets
_CHANGE = 0.1  # in standard errors: short enough to be linear wherever the errors mean anything
_CLEAR = 100, 20  # the least change to aim for, over the noise
_HIDDEN = 3  # over the noise: a change that cannot be told from none
_ON_BOUND = 0.01  # in standard errors


class Doubt(enum.IntEnum):
    """Why a parameter has no finite standard error."""

    NONE = 0
    UNFIXED = 1
    ON_BOUND = 2
    FEW_RESIDUALS = 3
    UNMEASURED = 4


class Uncertainty(NamedTuple):
    errors: Float[Array, " d"]  # in natural units. Their squares may underflow
    covariance: Float[Array, "d d"]
    doubts: Int[Array, " d"]

    @classmethod
    def unmeasured(cls, task: Task) -> "Uncertainty":
        covariance = np.full((task.dim, task.dim), np.nan, task.dtype)
        fields: Any = covariance[0], covariance, np.full(task.dim, Doubt.UNMEASURED.value, np.int32)
        return cls(*fields)


class Slopes(NamedTuple):
    """The singular value decomposition of a round's differences."""

    axes: Float[Array, "d d"]  # offsets, one a column, whose effects are at right angles
    changes: Float[Array, " d"]  # the norm of each effect on the residuals
    noise: Scalar  # that of an evaluation's noise or rounding, at most


class Differences(NamedTuple):
    """The rounds so far. The late ones repeat their points, to average noise out."""

    done: Int[Array, ""]
    points: Float[Array, "d 2*d+1"]  # of the next
    totals: Float[Array, "2*d+1 m"]  # of the finite residuals at those points
    counts: Int[Array, "2*d+1 1"]

    @classmethod
    def start(cls, task: Task, x: Float[Array, " d"]) -> "Differences":
        width = max(_FIRST_WIDTH[task.stochastic], 3 * precision(task) ** 0.5)
        widths = jnp.maximum(width * units(task, x), _CLEAR[0] * precision(task) * jnp.abs(x))
        points = _stencil(task, x, jnp.diag(jnp.where(free_coordinates(task), widths, 0)))
        totals = jnp.zeros((round_size(task), task.num_residuals), task.dtype)
        return cls(jnp.int32(0), points, totals, jnp.zeros((len(totals), 1), jnp.int32))

    def after(
        self, task: Task, x: Array, value: Scalar, rounds: Any, residuals: Float[Array, "2*d+1 m"]
    ) -> tuple["Differences", Uncertainty]:
        """With the residuals at `points`, and the uncertainty if no round follows."""
        is_finite = jnp.isfinite(residuals).all(1, keepdims=True)
        totals = self.totals + jnp.where(is_finite, residuals, 0).astype(task.dtype)
        counts = self.counts + is_finite
        slopes = _slopes(task, self.points, totals / counts.astype(task.dtype))
        turns = jnp.minimum(rounds - 1, _MOST_TURNS)
        points = _stencil(task, x, _next_offsets(task, x, value, slopes, rounds - turns))
        turned = self._replace(done=self.done + 1, points=points)
        repeated = Differences(self.done + 1, self.points, totals, counts)
        return select(self.done < turns, turned, repeated), _uncertainty(task, x, value, slopes)


class Measuring(NamedTuple):
    tally: Tally
    x: Float[Array, " d"]
    value: Scalar
    differences: Differences
    found: Uncertainty


@struct
class StandardErrors(Phase[Measuring]):
    """A batch is a round."""

    task: Task
    rounds: int = static()

    @property
    def size(self) -> int:
        return round_size(self.task)

    @property
    def budget(self) -> int:
        return self.rounds * self.size

    def start(self, before: Run) -> Measuring:
        assert before.standing is not None
        x, value = before.tally.best_x, before.tally.best_fun
        if before.closing is not None:
            x, value = before.standing.answer, before.closing.values
        unmeasured = Uncertainty.unmeasured(self.task)
        return Measuring(before.tally, x, value, Differences.start(self.task, x), unmeasured)

    def ask(self, key: Array, state: Measuring) -> Draw:
        return Draw(state.differences.points, None)

    def tell(self, state: Measuring, draw: Draw, found: Evaluations, clock: Clock) -> Measuring:
        assert found.residuals is not None
        residuals = jnp.where(found.is_evaluated, found.residuals, jnp.nan).T
        after = state.differences.after(self.task, state.x, state.value, self.rounds, residuals)
        is_whole = found.is_evaluated.all() & (after[0].done == self.rounds)
        uncertainty = select(is_whole, after[1], state.found)
        return Measuring(state.tally.counting(found), state.x, state.value, after[0], uncertainty)

    def finish(self, before: Run, state: Measuring, rows: None) -> Run:
        return before._replace(tally=state.tally, uncertainty=state.found)


def num_rounds(task: Task, budget: int) -> int:
    """One if it takes a third of the budget at most, and more if they take a quarter."""
    if budget < least_budget(task.dim):
        return 0
    return min(max(budget // (4 * round_size(task)), 1), _MOST_ROUNDS[task.stochastic])


def round_size(task: Task) -> int:
    return 2 * task.dim + 1


def least_budget(dim: int) -> int:
    return 3 * (2 * dim + 1)


def _next_offsets(task: Task, x: Array, value: Scalar, slopes: Slopes, repeats: Any) -> Array:
    deviation = (value / max(task.num_residuals - task.dim, 1)) ** 0.5
    clear = _CLEAR[task.stochastic] * slopes.noise / jnp.maximum(repeats, 1) ** 0.5
    wanted = jnp.maximum(_CHANGE * deviation, clear).astype(task.dtype)
    lengths = jnp.linalg.norm(slopes.axes / units(task, x)[:, None], axis=0)
    most = ratio(jnp.asarray(_LONGEST[task.stochastic], task.dtype), lengths)
    return slopes.axes * jnp.where(slopes.changes * most > wanted, wanted / slopes.changes, most)


def _stencil(task: Task, x: Array, offsets: Float[Array, "d d"]) -> Float[Array, "d 2*d+1"]:
    """A centre, then the points ahead of it, then those behind. It gives way to the bounds."""
    if task.box is not None:
        lower, upper = task.box
        room = jnp.where(offsets == 0, 1, (upper / 2 - lower / 2)[:, None] / jnp.abs(offsets))
        offsets *= jnp.minimum(room.min(0), 1)
        margin = jnp.abs(offsets).max(1)
        x = jnp.clip(x, lower + margin, upper - margin)
    return task.clip(x[:, None] + jnp.hstack([jnp.zeros_like(x)[:, None], offsets, -offsets]))


def _slopes(task: Task, points: Array, residuals: Float[Array, "2*d+1 m"]) -> Slopes:
    """Where an evaluation failed, the difference is one-sided."""
    dim = task.dim
    centre, ahead, behind = residuals[0], residuals[1 : 1 + dim], residuals[1 + dim :]
    forward, backward = ahead - centre, centre - behind
    forward, backward = _or_else(forward, backward), _or_else(backward, forward)
    differences = _or_else((forward + backward) / 2, jnp.zeros_like(ahead))
    differences = _or_else((ahead - behind) / 2, differences)
    padded = jnp.pad(differences.T, [(0, max(dim - task.num_residuals, 0)), (0, 0)])
    _, changes, turn = jnp.linalg.svd(jnp.linalg.qr(padded, mode="r"), full_matrices=False)
    offsets = (points[:, 1 : 1 + dim] - points[:, 1 + dim :]) / 2

    # A second difference is noise plus curvature, so the least of them bounds the noise.
    bends = jnp.linalg.norm(forward - backward, axis=1) / 6**0.5
    noise = jnp.where((bends > 0).any(), jnp.where(bends > 0, bends, jnp.inf).min(), 0)
    rounding = precision(task) * (jnp.nan_to_num(jnp.linalg.norm(centre)) + changes[0])
    return Slopes(matmul(offsets, turn.T), changes, jnp.maximum(noise, rounding))


def _uncertainty(task: Task, x: Array, value: Scalar, slopes: Slopes) -> Uncertainty:
    """s² (J'J)^-1, where s² is the sum of squares over the degrees of freedom."""
    least, scales = _HIDDEN * slopes.noise, jnp.abs(slopes.axes).max(1)
    is_seen, axes = slopes.changes > least, ratio(slopes.axes, scales[:, None])
    seen = axes * jnp.where(is_seen, slopes.changes[0] / slopes.changes, 0)
    # A coordinate is unfixed if the hidden axes would give most of its error, even at their best.
    hidden, spread = (jnp.linalg.norm(each, axis=1) for each in (axes * ~is_seen, seen))
    is_unfixed = hidden > _HIDDEN * ratio(least, slopes.changes[0]) * spread
    freedom = task.num_residuals - is_seen.sum()
    deviation = (value / jnp.maximum(freedom, 1)).astype(task.dtype) ** 0.5
    errors = scales * spread * ratio(deviation, slopes.changes[0])

    doubts = jnp.where(freedom > 0, Doubt.NONE.value, Doubt.FEW_RESIDUALS.value)
    if task.box is not None:
        gaps = jnp.minimum(x - task.box.lower, task.box.upper - x)
        doubts = jnp.where(gaps <= _ON_BOUND * errors, Doubt.ON_BOUND.value, doubts)
    doubts = jnp.where(is_unfixed, Doubt.UNFIXED.value, doubts)
    doubts = jnp.where(free_coordinates(task), doubts, Doubt.NONE.value)
    doubts = jnp.where(jnp.isfinite(value), doubts, Doubt.UNMEASURED.value).astype(jnp.int32)
    if task.log_scale is not None:
        errors *= task.log_scale.slopes(task.to_natural(x))
    root = errors[:, None] * ratio(seen, spread[:, None])
    blank = jnp.where(jnp.isfinite(value), jnp.inf, jnp.nan).astype(task.dtype)
    covariance = jnp.where(doubts[:, None] + doubts > 0, blank, matmul(root, root.T))
    return Uncertainty(jnp.where(doubts > 0, blank, errors), covariance, doubts)


def _or_else(rows: Array, others: Array) -> Array:
    return jnp.where(jnp.isfinite(rows).all(1, keepdims=True), rows, others)
