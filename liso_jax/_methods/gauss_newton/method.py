"""The default method as it works on residuals, and when it does."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import PyTree, select, static, struct
from liso_jax._methods.base import Method
from liso_jax._methods.covariance.handlers import feasibility
from liso_jax._methods.covariance_liso import CovarianceLiso
from liso_jax._methods.gauss_newton.differences import Differences
from liso_jax._methods.gauss_newton.multistart import Island, Multistart
from liso_jax._methods.gauss_newton.scales import sizes
from liso_jax._methods.gauss_newton.secants import Secants
from liso_jax._methods.state import (
    BestFeasible,
    Clock,
    Draw,
    Evaluations,
    Report,
    Response,
    State,
    Tally,
)
from liso_jax._problem.task import Task

_PER_STEP = 16  # coordinates for each point of a thrifty batch, to share the cost of a step
_SHORT_HISTORY = 16  # without a budget: most fits end in as many steps, and a million may be kept


def method_for(method: Method, task: Task, has_budget: bool, is_wide: bool) -> Method:
    """Gauss-Newton in place of the default, where it can model the residuals.

    A batch that `is_wide` has by default a step, and a slope for each coordinate.
    """
    if type(method) is not CovarianceLiso or method.optimizer is not None:
        return method
    if task.num_residuals == 0 or task.integrality is not None or (task.stochastic and task.limits):
        return method
    if method._can_converge and task.stochastic:
        return method  # which refuses that
    size = method.batch_size or (task.dim + 2 if is_wide else 1 + task.dim // _PER_STEP)
    return GaussNewton(method.sigma, size, method.xtol, method.ftol, stops_early=not has_budget)


class Islands(NamedTuple):
    islands: Island  # with a leading axis, if there are several
    report: Report


@struct
class GaussNewton(Method):
    """Gauss-Newton in a trust region, with restarts. A wide batch holds many runs at once."""

    sigma: PyTree
    batch_size: int = static()
    xtol: Any
    ftol: Any
    stops_early: bool = static()  # at the first minimum

    _honours_restrictions = True
    _can_start_anew = True

    def __post_init__(self) -> None:
        """The settings come checked."""

    @property
    def _name(self) -> str:
        return CovarianceLiso.__name__

    @property
    def _tolerances(self) -> tuple[Any, Any]:
        return self.xtol, self.ftol

    @property
    def _can_converge(self) -> bool:
        return self.stops_early or super()._can_converge

    @property
    def _history_length(self) -> int:
        return _SHORT_HISTORY if self.stops_early else super()._history_length

    def _point_size(self, task: Task) -> int:
        return task.dim + task.num_residuals

    def _needs_residuals(self, task: Task) -> bool:
        return True

    def _start(self, task: Task, budget: Any) -> Islands:
        starts = self._starts(task)
        numbers = jnp.arange(starts.count, dtype=jnp.int32).reshape(self._shape(task))
        return Islands(self._each(task, starts.start)(numbers), Report(None, None, None, np.False_))

    def _draw(self, key: jax.Array, state: State) -> Draw:
        task, descent = state._task, self._starts(state._task).descent
        points = self._each(task, descent.propose)(state._search.islands.run).reshape(-1, task.dim)
        # Slots that no island owns repeat the first ones.
        points = jnp.concatenate([points, points[: self.batch_size - len(points)]])
        # Restarts are rare without a budget, and not worth a random number in every step.
        shift = None if self.stops_early else jax.random.uniform(key, (task.dim, 1), task.dtype)
        return Draw(points.T, None, None if shift is None else jnp.tile(shift, len(points)))

    def _update(
        self, state: State, draw: Draw, found: Evaluations, tally: Tally, clock: Clock
    ) -> Islands:
        task, (islands, report) = state._task, state._search
        starts, shape = self._starts(task), self._shape(task)
        if found.residuals is None:
            first = jax.tree.map(lambda leaf: leaf[(0,) * len(shape)], islands)
            first = starts.with_known(first, draw.points, found)
            put = jax.tree.map(lambda old, new: old.at[(0,) * len(shape)].set(new), islands, first)
            return Islands(put, report)

        def split(leaf: jax.Array) -> jax.Array:
            owned = leaf[..., : starts.count * starts.descent.size]
            parts = owned.reshape(*leaf.shape[:-1], *shape, -1)
            return jnp.moveaxis(parts, -2, 0) if shape else parts

        rival, shift = islands.norm.min(), 0.0 if draw.extra is None else draw.extra[:, 0]
        update = functools.partial(starts.update, rival=rival, shift=shift)
        points, found = jax.tree.map(split, (draw.points, found))
        updated, are_done = self._each(task, update)(islands, points, found)
        if shape:  # the end of the budget may leave an island out
            is_told = found.is_evaluated.any(1)
            updated, are_done = jax.vmap(select)(is_told, updated, islands), are_done & is_told
        return Islands(updated, report._replace(converged=are_done.any()))

    def _answer(self, state: State) -> jax.Array:
        """Under jitter a centre can drift from the lowest point, so that is preferred."""
        best, task = self._best(state), state._task
        if task.stochastic or task.limits is not None:
            return best.lead.point
        has_drifted = (best.lead.noise > 0) & (best.scale == 1)
        return jnp.where(has_drifted, state._tally.best_x, best.lead.point)

    def _report(self, state: State) -> Report:
        return Report(converged=state._search.report.converged)

    def _best_feasible(self, state: State) -> BestFeasible:
        limits, best = state._task.limits, self._best(state).incumbent
        assert limits is not None
        assert best is not None
        counts = feasibility.is_feasible(limits, best)
        value = jnp.where(counts & ~jnp.isnan(best.value), best.value, jnp.inf)
        allowance = jnp.where(counts, best.slack + best.rounding, 0)
        return BestFeasible(best.point, value, best.constraints, allowance)

    def _response(self, state: State) -> Response:
        best = self._best(state)
        effects, noise = best.unit * best.lead.effects, best.unit * best.lead.noise
        guess = sizes(state._task, best.lead.point)  # for a search that has made no evaluation
        return Response(
            jnp.where(best.lead.value < jnp.inf, best.lead.units, guess),
            effects,
            noise,
            best.had_effect,
        )

    def _best(self, state: State) -> Island:
        """The island that holds the answer. The first, which began at x0, wins a tie."""
        task, islands = state._task, state._search.islands
        if not self._shape(task):
            return islands
        blurs = jax.vmap(self._starts(task).blur)(islands.lead).at[0].set(0)
        scores = islands.unit * (islands.lead.value + blurs) ** 0.5
        scores = jnp.where(jnp.isnan(scores), jnp.inf, scores)
        limits = task.limits
        winner = (
            feasibility.best_of(limits, islands.incumbent, scores) if limits else scores.argmin()
        )
        return jax.tree.map(lambda leaf: leaf[winner], islands)

    def _starts(self, task: Task) -> Multistart:
        count = max(self.batch_size // (task.dim + 1), 1)
        size = self.batch_size // count
        is_whole = size > task.dim + 1 and not task.stochastic and task.limits is None
        descent = (Differences if is_whole else Secants)(task, size, self.stops_early)
        return Multistart(descent, count, self.xtol, self.ftol)

    def _shape(self, task: Task) -> tuple[int, ...]:
        count = self._starts(task).count
        return (count,) * (count > 1)

    def _each(self, task: Task, function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(function) if self._shape(task) else function
