"""A run whose Jacobian a Kalman filter keeps. It suits a slow function, noise and constraints.

Where steps fail and the slopes are to blame, a whole batch measures them at the centre.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from liso_jax._jax.structs import select
from liso_jax._math.gram import gram
from liso_jax._math.weights import ratio
from liso_jax._methods.gauss_newton.descent import Descent, Run, Told
from liso_jax._methods.gauss_newton.kalman import LinearModel
from liso_jax._methods.gauss_newton.penalty import Penalty
from liso_jax._methods.gauss_newton.scales import free_coordinates, precision

_DOUBT = 2  # poor steps in a row, after which the slopes are looked at
_STALE = 4.0  # steps: a slope that was measured further away is measured again
_FRESH = 1e-4  # in units: one that was measured within this can verify a minimum
_ITERATIONS = 8  # for the damping: as a rule three are enough


class Filter(NamedTuple):
    linear: LinearModel  # the residuals, and then the constraints
    measured: Int[Array, ""]  # slopes, since the last step
    is_noise_stale: Bool[Array, ""]
    is_near: Bool[Array, ""]  # a minimum, as far as slopes that may be stale can tell
    penalty: Penalty | None
    is_blind: Bool[Array, ""]  # it began where the function fails, and only seeks a feasible point


class Secants(Descent):
    """Every evaluation updates the Jacobian, so a step costs as little as one."""

    def _blank(self, spent: Any) -> Filter:
        task, no = self.task, jnp.array(False)
        rows = task.num_residuals + (task.limits.count if task.limits else 0)
        linear = LinearModel.blank(rows, free_coordinates(task), task.dtype)
        penalty = Penalty.start(task.limits, task.x0) if task.limits else None
        return Filter(linear, jnp.int32(0), jnp.array(task.stochastic), no, penalty, no)

    def propose(self, run: Run) -> Float[Array, "n d"]:
        repeats, measures, is_moved = self._plan(run)
        site = jnp.where(repeats | measures, run.centre, self._target(run))
        return jnp.where(is_moved, self._beside(run, site), site)

    def promise(self, run: Run) -> Scalar:
        linear = run.model.linear
        gain = linear.value - linear.moved(run.step).value
        return jnp.where(linear.lacks_a_slope, jnp.inf, gain)

    def update(self, run: Run, told: Told) -> Run:
        task, points = self.task, told.points
        is_repeat, measures, is_moved = self._plan(run)
        is_step, rows, counts = ~(is_repeat | measures), told.residuals, told.has_value
        if task.limits is not None:
            run, rows, counts = self._with_constraints(run, told)
        if task.stochastic:
            run = select(is_repeat, self._repeated(run, rows[0], counts[0]), run)
        stepped, is_taken = self._stepped(run, points[0], rows[0], counts[0], told.scale)
        is_taken &= is_step
        measured = run.model._replace(measured=run.model.measured + self.size - is_repeat)
        run = select(is_step, stepped, run._replace(model=measured))

        # A step that is refused still teaches the model. The slopes beside it are of no use.
        is_new = jnp.where(np.arange(self.size) == 0, ~is_taken, is_taken | ~is_step)
        is_new &= run.has_begun
        offsets, noise = (points - run.centre) / run.scales.units, self._noise(run) ** 2

        def observe(model: LinearModel, point: tuple[Array, ...]) -> tuple[LinearModel, Any]:
            surprise = model.surprise(point[0], point[1], task.num_residuals)
            return model.observed(point[0], point[1], noise, point[2]), surprise

        linear, (misses, doubts) = jax.lax.scan(
            observe, run.model.linear, (offsets, rows, counts & is_new)
        )
        jitter = jnp.where(counts & is_new, self._jitter(run, misses, doubts), 0).max()
        jitter *= not task.stochastic
        is_measured = (is_moved & (counts & is_new)[:, None]).any(0)
        turns = (is_moved & (~counts | task.stochastic)[:, None]).any(0)
        run = self._with_model(run, linear, is_measured & (jitter == 0), jitter > 0, told.scale)
        run = self._with_next_step(run, is_step, turns, told.scale)
        return run if task.stochastic else self._with_jitter(run, jitter)

    def _plan(self, run: Run) -> tuple[Bool[Array, ""], Bool[Array, ""], Bool[Array, "n d"]]:
        """Whether the batch repeats the centre, whether it is all slopes, and what each moves."""
        task, model = self.task, run.model
        variances = jnp.where(free_coordinates(task), model.linear.slope_variances, -1)
        doubts = run.poor_steps >= _DOUBT
        repeats = run.has_begun & model.is_noise_stale & (doubts | jnp.isnan(run.noise))
        is_stale = variances.max() > _STALE**2 * (run.step**2).sum()
        measures = model.linear.lacks_a_slope | doubts & is_stale
        measures |= model.is_near & ~self._is_fresh(run)
        measures &= run.has_begun & ~repeats & (model.measured < task.dim)
        # The slopes that are least known come first.
        turns, index = jnp.arange(self.size) - ~measures, np.arange(task.dim)
        is_tied = (variances[:, None] == variances) & (index[:, None] < index)
        ranks = ((variances[:, None] > variances) | is_tied).sum(0)
        return repeats, measures, (turns[:, None] >= 0) & (turns[:, None] % task.dim == ranks)

    def _is_fresh(self, run: Run) -> Bool[Array, ""]:
        reach = jnp.maximum(_FRESH, 3 * jnp.abs(run.scales.widths))
        is_fresh = (run.model.linear.slope_variances <= reach**2).all()
        return is_fresh | (run.model.measured >= self.task.dim) & ~run.model.linear.lacks_a_slope

    def _softened(self, linear: LinearModel, scale: Scalar) -> LinearModel:
        """With the loss applied to the rows that are residuals."""
        task, count = self.task, self.task.num_residuals
        if task.criterion.loss == "linear":
            return linear
        residuals, weights = task.criterion.softened(linear.residuals[:count], scale)
        own = jnp.column_stack([residuals, weights[:, None] * linear.jacobian[:count]])
        return linear._replace(coefficients=linear.coefficients.at[:count].set(own))

    def _merit(self, run: Run, linear: LinearModel, scale: Scalar) -> LinearModel:
        """What a step minimizes."""
        soft = self._softened(linear, scale)
        return soft if run.model.penalty is None else run.model.penalty.applied(soft)

    def _with_constraints(self, run: Run, told: Told) -> tuple[Run, Array, Array]:
        """The run, each point's residuals and constraints, and whether it counts."""
        assert told.constraints is not None
        levels, has_failed = told.constraints.astype(self.task.dtype), ~told.has_value
        is_blind = jnp.where(run.has_begun, run.model.is_blind, has_failed[0])
        penalty = run.model.penalty.after_failures(levels, has_failed & ~is_blind)
        counts = jnp.isfinite(levels).all(1) & (is_blind | ~has_failed)
        rows = jnp.hstack([jnp.where(is_blind, 0, told.residuals), levels])
        model = run.model._replace(penalty=penalty, is_blind=is_blind)
        return run._replace(model=model), rows, counts

    def _stepped(
        self, run: Run, point: Float[Array, " d"], row: Array, counts: Array, scale: Scalar
    ) -> tuple[Run, Bool[Array, ""]]:
        """`_judged` for a step to `point`. The filter's values decide."""
        model, step = run.model, (point - run.centre) / run.scales.units
        predicted = model.linear.moved(step)
        linear = predicted.observed(0 * step, row, self._noise(run) ** 2, counts)
        before, hoped, after = (
            self._merit(run, each, scale).residuals for each in (model.linear, predicted, linear)
        )
        gain, hope = (((before - each) * (before + each)).sum() for each in (after, hoped))
        judged, is_taken = self._judged(run, jnp.linalg.norm(step), gain, hope, counts)
        penalty = model.penalty and model.penalty.after_step(counts)
        is_noise_stale = jnp.array(self.task.stochastic)
        model = model._replace(
            measured=jnp.int32(0), is_noise_stale=is_noise_stale, penalty=penalty
        )
        is_taken = jnp.where(run.has_begun, is_taken, counts)
        run = select(run.has_begun, judged._replace(model=model), run)
        model = run.model._replace(linear=linear)
        moved = run._replace(centre=point, value=(after**2).sum(), model=model)
        return select(is_taken, moved, run), is_taken

    def _repeated(self, run: Run, residuals: Array, counts: Array) -> Run:
        """With the noise that a second evaluation of the centre shows."""
        linear = run.model.linear
        squared = ratio(((residuals - linear.residuals) ** 2).sum(), 2 * run.value)
        noise = jnp.where(jnp.isnan(run.noise), squared, (run.noise**2 + squared) / 2) ** 0.5
        model = run.model._replace(is_noise_stale=~counts & jnp.isnan(run.noise))
        return run._replace(noise=jnp.where(counts, noise, run.noise), model=model)

    def _with_model(
        self, run: Run, linear: LinearModel, is_measured: Array, is_rough: Array, scale: Scalar
    ) -> Run:
        """In new units, and without the slopes that cannot be trusted."""
        task, penalty = self.task, run.model.penalty
        is_sound = jnp.isfinite(linear.value + linear.coefficients.sum() + linear.covariance.sum())
        linear = linear._replace(coefficients=jnp.where(is_sound, linear.coefficients, 0))
        soft = self._softened(linear, scale)
        value, slopes = soft.value, soft.jacobian
        if penalty is not None:
            grain = 8 * precision(task) * (jnp.abs(run.centre) / run.scales.units + 0.1)
            penalty = penalty.reweighted(soft, grain + 1e-3 * run.model.is_blind)
            value, slopes = penalty.standing(soft), penalty.balanced(soft)
        run = run._replace(value=jnp.where(run.has_begun & is_sound, value, jnp.inf))
        run, growth, is_doubted = self._rescaled(
            run, jnp.linalg.norm(slopes, axis=0), is_measured, scale
        )
        is_doubted |= is_rough & free_coordinates(task)
        linear = linear.rescaled(growth).forgetting(is_doubted)
        measured = jnp.where(is_doubted.any(), 0, run.model.measured)
        return run._replace(
            model=run.model._replace(linear=linear, measured=measured, penalty=penalty)
        )

    def _with_next_step(self, run: Run, is_step: Array, turns: Array, scale: Scalar) -> Run:
        model, merit = run.model, self._merit(run, run.model.linear, scale)
        products = gram(jnp.roll(merit.coefficients, -1, 1).T)
        (step, promise, is_regular), is_held = self._solved(run, products, _ITERATIONS)
        if model.penalty is not None:
            penalty, step = model.penalty.along(self._softened(model.linear, scale), step, is_held)
            model = model._replace(penalty=penalty)
        nearness = self._nearness(run, promise, scale) * (
            run.has_begun & ~model.linear.lacks_a_slope
        )
        # Where restarts follow, only jitter calls for this care: no value can then end a run.
        nearness *= self.stops_early | (run.noise > 0) & (not self.task.stochastic)
        near_steps = run.near_steps + nearness * self._is_fresh(run)
        run = run._replace(
            model=model._replace(is_near=nearness > 0), near_steps=near_steps, is_regular=is_regular
        )
        return self._with_step(run, step, turns)
