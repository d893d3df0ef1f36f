"""Laplace weights inside a search that adapts its covariance: the default method."""

from typing import Any

import jax
import optax

from liso_jax._math import fold
from liso_jax._methods.base import Method
from liso_jax._methods.covariance import exact, gradient, noisy
from liso_jax._methods.state import Draw, Report, State, Tally
from liso_jax._problem.checks import float_setting, whole_number
from liso_jax._problem.task import Task
from liso_jax._pytrees.structs import PyTree, static, struct

_NOISY_LIMIT = 32  # above this many noisy coordinates, a full covariance is learnt too slowly


@struct
class CovarianceLiso(Method):
    """The default method: Laplace weights inside a search that adapts its scale and shape.

    Without noise it also fits a quadratic model to recent points, restarts, and returns the best
    point of all its runs. With `stochastic=True` it stops narrowing where noise takes over, and
    returns an average. The covariance is full up to 128 coordinates, or 32 under noise, and
    diagonal above that.

    Args:
        sigma: The starting scale: a number, a tree like `x0`, or a `(dim, dim)` Cholesky factor of
            a covariance. By default a quarter of the bounds' range, else from the size of `x0`.
        batch_size: The points evaluated at once; at least 4. By default about ten, which gets the
            most from each evaluation. Raise it to fill an accelerator or a pool of workers.
        xtol: Stop once the best run is this narrow in every coordinate. Not with noise.
        ftol: Stop once that run's median value is this close to its best. Not with noise.
        optimizer: An optax optimizer that moves the mean. Its gradient is the mean less the
            batch's Laplace average. There is then no model and no restart.
    """

    sigma: PyTree = None
    batch_size: int | None = static(default=None)
    xtol: float | jax.Array | None = None
    ftol: float | jax.Array | None = None
    optimizer: optax.GradientTransformation | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.batch_size is not None:
            whole_number("batch_size", self.batch_size, least=4)
        for name in ("xtol", "ftol"):
            vars(self)[name] = float_setting(name, getattr(self, name), allow_zero=True)
        if self.optimizer is not None and not isinstance(
            self.optimizer, optax.GradientTransformation
        ):
            raise TypeError(
                f"optimizer must be from optax, like optax.adam(0.01); got {self.optimizer!r}."
            )

    def _engine(self, task: Task) -> Any:
        if self.optimizer is not None or (task.stochastic and task.dim > _NOISY_LIMIT):
            return gradient
        return noisy if task.stochastic else exact

    def _size(self, task: Task) -> int:
        return self.batch_size or self._engine(task).default_size(task)

    @property
    def _can_converge(self) -> bool:
        return self.xtol is not None or self.ftol is not None

    def _start(self, task: Task) -> PyTree:
        if self._can_converge and self._engine(task) is not exact:
            raise ValueError(
                "xtol and ftol do not apply with stochastic=True or an optimizer, where the answer "
                "improves for as long as the run lasts. Leave them out and choose a budget."
            )
        return self._engine(task).start(self, task, fold.unfold(task, task.x0))

    def _draw(self, key: jax.Array, state: State) -> Draw:
        task = state._task
        points, log_q, notes = self._engine(task).draw(self, task, state._search, key)
        unfolded = None if task.box is None else points
        return Draw.of(fold.fold(task, points), log_q, (unfolded, notes))

    def _update(self, state: State, draw: Draw, values: jax.Array, tally: Tally) -> PyTree:
        task, (unfolded, notes) = state._task, draw.extra
        points = draw.points if unfolded is None else unfolded
        return self._engine(task).update(
            self, task, state._search, points, values, draw.log_q, draw.evaluated, notes
        )

    def _answer(self, state: State) -> jax.Array:
        task, engine = state._task, self._engine(state._task)
        x = fold.fold(task, engine.answer(state._search))
        return fold.snap(task, x, state._search.best.widths) if engine is exact else x

    def _report(self, state: State) -> Report:
        return self._engine(state._task).report(state._search)
