"""One run of Gauss-Newton in a trust region, on a Jacobian that a Kalman filter keeps.

A batch opens with the damped step, and its other points measure slopes right beside it. Where steps
fail and the slopes are to blame, a whole batch measures them at the centre.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from liso_jax._jax.structs import select
from liso_jax._math import fold, sampling
from liso_jax._math.linalg import matmul
from liso_jax._math.weights import ratio
from liso_jax._methods.covariance.population import Population, Proposal, Role, Tags
from liso_jax._methods.gauss_newton.kalman import LinearModel
from liso_jax._methods.gauss_newton.levenberg_marquardt import damped_step
from liso_jax._methods.gauss_newton.penalty import Penalty
from liso_jax._problem.task import Task

_POOR, _GOOD = 0.1, 0.7  # of the predicted gain: DFO-LS's defaults, as are the factors of 2
_UNIT = 5.0  # starting widths: by default that is the size of x0's entry
_DIFFERENCE = 1e-3  # of the step: the offset that measures a slope, where noise allows
_DOUBT = 2  # poor steps in a row, after which the slopes are looked at
_STALE = 4.0  # steps: a slope that was measured further away is measured again
_FIRST_NOISE = 0.01  # of the residuals, until a repeat has measured it


class Run(NamedTuple):
    """Steps and offsets are in `units(centre)`."""

    centre: Float[Array, " d"]
    value: Scalar  # the model's, at the centre; +inf until the start is evaluated
    model: LinearModel
    step: Float[Array, " d"]  # the next to try
    radius: Scalar
    scatter: Scalar  # in starting widths: how far from `centre` the start is drawn
    poor_steps: Int[Array, ""]  # in a row
    slopes_measured: Int[Array, ""]  # since the last step
    noise: Scalar  # over the residuals' norm; NaN until it is measured
    is_noise_stale: Bool[Array, ""]
    penalty: Penalty | None
    is_blind: Bool[Array, ""]  # it began where the function fails, and only seeks a feasible point

    def merit(self, model: LinearModel) -> LinearModel:
        """What a step minimizes."""
        return model if self.penalty is None else self.penalty.applied(model)

    @property
    def has_begun(self) -> Bool[Array, ""]:
        return self.value < jnp.inf

    @property
    def noise_level(self) -> Scalar:
        return jnp.where(jnp.isnan(self.noise), _FIRST_NOISE, self.noise)


def units(task: Task, centre: Float[Array, " d"]) -> Float[Array, " d"]:
    """The length over which a coordinate is taken to bend the residuals. It grows with x."""
    growth = jnp.maximum(jnp.abs(centre) / jnp.maximum(jnp.abs(task.x0), task.near_widths), 1)
    is_log = False if task.log_scale is None else task.log_scale.is_log
    return _UNIT * task.near_widths * jnp.where(is_log, 1, growth)


def free_coordinates(task: Task) -> Bool[Array, " d"]:
    """Those that can move a little: not whole, and not between equal bounds."""
    is_free = jnp.ones(task.dim, bool) if task.box is None else task.box.lower < task.box.upper
    return jnp.asarray(is_free if task.lattice is None else is_free & ~task.lattice.is_whole)


def precision(task: Task) -> float:
    """Of the coarsest floats that a residual is computed from."""
    return float(max(jnp.finfo(each).eps for each in (*task.layout.dtypes, task.value_dtype)))


@dataclasses.dataclass(frozen=True)
class GaussNewton:
    """The strategy, for batches of `size` points. It keeps inside the bounds by itself."""

    task: Task
    size: int

    def start(self, centre: Float[Array, " d"], scatter: Scalar) -> Run:
        task, zero, count = self.task, jnp.zeros((), self.task.dtype), jnp.zeros((), jnp.int32)
        rows = task.num_residuals + (task.limits.count if task.limits else 0)
        return Run(
            centre=centre,
            value=zero + jnp.inf,
            model=LinearModel.blank(rows, free_coordinates(task), task.dtype),
            step=0 * centre,
            radius=zero + 1,
            scatter=scatter,
            poor_steps=count,
            slopes_measured=count,
            noise=zero + jnp.nan if task.stochastic else zero,
            is_noise_stale=jnp.array(task.stochastic),
            penalty=Penalty.start(task.limits, zero) if task.limits else None,
            is_blind=jnp.array(False),
        )

    def propose(self, run: Run, key: jax.Array) -> Proposal:
        task, unit, model = self.task, units(self.task, run.centre), run.model
        normals = sampling.normal(key, (task.dim, self.size), task.dtype)
        length = jnp.linalg.norm(run.step)
        variances = jnp.where(free_coordinates(task), model.slope_variances, -1)
        doubts = run.poor_steps >= _DOUBT
        repeats = run.has_begun & run.is_noise_stale & (doubts | jnp.isnan(run.noise))
        measures = model.lacks_a_slope | doubts & (variances.max() > (_STALE * length) ** 2)
        measures &= run.has_begun & ~repeats & (run.slopes_measured < task.dim)

        start = fold.fold(task, run.centre + run.scatter * task.near_widths * normals[:, 0])
        start = jnp.where(run.scatter > 0, start, run.centre)
        site = jnp.where(repeats | measures, run.centre, task.clip(run.centre + unit * run.step))
        site = jnp.where(run.has_begun, site, start)

        # The slopes that are least known come first.
        turns = jnp.arange(self.size) - jnp.where(measures, 0, 1)
        is_moved = jnp.arange(task.dim)[:, None] == jnp.argsort(-variances)[turns % task.dim]
        width = _DIFFERENCE * jnp.where(model.lacks_a_slope, run.radius, length)
        rounding = precision(task) * jnp.abs(site) / unit
        widths = unit * jnp.maximum(width, jnp.maximum(self._noise(run), rounding) ** 0.5)
        moves = jnp.where(is_moved & (turns >= 0), widths[:, None] * jnp.sign(normals), 0)
        points = site[:, None] + moves
        points = task.clip(jnp.where(task.clip(points) == points, points, site[:, None] - moves))

        role = jnp.where(repeats, Role.CENTRE.value, Role.NEWTON.value)
        roles = jnp.where(turns < 0, role, Role.SAMPLE.value).astype(jnp.int32)
        tags = Tags.of(normals, Role.SAMPLE)._replace(roles=roles)
        return Proposal(points, jnp.full(self.size, jnp.inf, task.dtype), tags)

    def update(self, run: Run, population: Population) -> Run:
        """Learns from a whole batch, in the order drawn."""
        assert population.residuals is not None
        task, counts = self.task, population.values < jnp.inf
        points, rows = population.points.T, population.residuals.T.astype(task.dtype)
        if run.penalty is not None:
            run, rows, counts = self._with_levels(run, rows, population)
        is_step, is_repeat = population.has(Role.NEWTON)[0], population.has(Role.CENTRE)[0]
        if task.stochastic:
            run = select(is_repeat, self._repeated(run, rows[0], counts[0]), run)
        stepped, is_taken = self._stepped(run, points[0], rows[0], counts[0] & is_step)
        measured = run._replace(slopes_measured=run.slopes_measured + self.size)
        run = select(is_step, stepped, measured)

        # A step that is refused still teaches the model. The slopes beside it are of no use.
        is_new = jnp.where(np.arange(self.size) == 0, ~is_taken, is_taken | ~is_step)
        offsets, noise = (points - run.centre) / units(task, run.centre), self._noise(run) ** 2

        def observe(model: LinearModel, point: tuple[Array, ...]) -> tuple[LinearModel, None]:
            return model.observed(point[0], point[1], noise, point[2]), None

        model, _ = jax.lax.scan(
            observe, run.model, (offsets, rows, counts & is_new & run.has_begun)
        )
        return self._with_next_step(run._replace(model=model))

    def _with_levels(
        self, run: Run, rows: Array, population: Population
    ) -> tuple[Run, Array, Array]:
        """The run, each point's residuals and levels, and whether it counts."""
        assert run.penalty is not None
        assert population.outcomes is not None
        levels, has_failed = (
            population.outcomes[1:].T.astype(rows.dtype),
            population.values == jnp.inf,
        )
        is_blind = jnp.where(run.has_begun, run.is_blind, has_failed[0])
        penalty = run.penalty.after_failures(levels, has_failed & ~is_blind)
        counts = jnp.isfinite(levels).all(1) & (is_blind | ~has_failed)
        rows = jnp.hstack([jnp.where(is_blind, 0, rows), levels])
        return run._replace(penalty=penalty, is_blind=is_blind), rows, counts

    def _with_next_step(self, run: Run) -> Run:
        task, model = self.task, run.model
        is_sound = jnp.isfinite(model.coefficients.sum() + model.covariance.sum())
        model = model._replace(coefficients=jnp.where(is_sound, model.coefficients, 0))
        if run.penalty is not None:
            rounding = 8 * precision(task) * (jnp.abs(run.centre) / units(task, run.centre) + 0.1)
            rounding += _DIFFERENCE * run.is_blind
            run = run._replace(penalty=run.penalty.reweighted(model, rounding))
        merit, is_held = run.merit(model), jnp.zeros(task.dim, bool)
        if task.box is not None:  # a bound holds a coordinate that the gradient pushes against it
            rises = matmul(merit.residuals, merit.jacobian) > 0
            is_held = jnp.where(rises, run.centre <= task.box.lower, run.centre >= task.box.upper)
        step = damped_step(jnp.where(is_held, 0, merit.jacobian), merit.residuals, run.radius)
        penalty, value = run.penalty, model.value
        if penalty is not None:
            value, (penalty, step) = penalty.standing(model), penalty.along(model, step, is_held)
        value = jnp.where(run.has_begun & is_sound, value, jnp.inf)
        return run._replace(model=model, value=value, step=step, penalty=penalty)

    def _stepped(
        self, run: Run, point: Float[Array, " d"], residuals: Array, counts: Array
    ) -> tuple[Run, Bool[Array, ""]]:
        """After a step to `point`, and whether it was taken. The filter's values decide."""
        unit, noise = units(self.task, run.centre), self._noise(run)
        step = jnp.where(run.has_begun, (point - run.centre) / unit, 0)
        predicted = run.model.moved(step)
        model = predicted.observed(0 * step, residuals, noise**2, counts)
        before, hoped, after = (run.merit(each).value for each in (run.model, predicted, model))
        is_taken = counts & (~run.has_begun | (after < before))
        quality = jnp.where(is_taken & (hoped < before), ratio(before - after, before - hoped), 0)

        length, finest = jnp.linalg.norm(step), noise**0.5
        shrunk = jnp.maximum(jnp.clip(length, run.radius / 5, run.radius) / 2, finest)
        radius = jnp.where(quality > _GOOD, jnp.maximum(run.radius, 2 * length), run.radius)
        radius = jnp.where(quality > _POOR, radius, shrunk)
        poor_steps = jnp.where((quality > _POOR) & (length > finest), 0, run.poor_steps + 1)
        judged = run._replace(radius=radius, poor_steps=poor_steps, slopes_measured=0 * poor_steps)
        penalty = run.penalty and run.penalty.after_step(counts)
        judged = judged._replace(is_noise_stale=jnp.array(self.task.stochastic), penalty=penalty)
        run = select(run.has_begun, judged, run)
        model = model.rescaled(units(self.task, point) / unit)
        moved = run._replace(centre=point, value=model.value, model=model)
        return select(is_taken, moved, run), is_taken

    def _repeated(self, run: Run, residuals: Array, counts: Array) -> Run:
        """With the noise that a second evaluation of the centre shows."""
        squared = ratio(((residuals - run.model.residuals) ** 2).sum(), 2 * run.value)
        noise = jnp.where(jnp.isnan(run.noise), squared, (run.noise**2 + squared) / 2) ** 0.5
        return run._replace(
            noise=jnp.where(counts, noise, run.noise_level),
            is_noise_stale=jnp.array(False),
            slopes_measured=run.slopes_measured - 1,
        )

    def _noise(self, run: Run) -> Scalar:
        """In units of the curvature, which is taken to be as large as the slopes.

        Its root is the offset at which noise and curvature spoil a difference equally.
        """
        size = run.model.value**0.5
        slopes = jnp.linalg.norm(run.model.jacobian) / self.task.dim**0.5
        share = jnp.where(run.model.lacks_a_slope, 1, ratio(size, slopes))
        return jnp.clip(run.noise_level * share, precision(self.task), _POOR)
