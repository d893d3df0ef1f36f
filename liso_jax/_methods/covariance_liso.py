"""Laplace weights inside a search that adapts its covariance: the default method."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax

from liso_jax._jax.structs import PyTree, static, struct
from liso_jax._math import fold
from liso_jax._methods.base import Method
from liso_jax._methods.covariance import choose
from liso_jax._methods.covariance.engine import Engine, EngineState
from liso_jax._methods.covariance.handlers.feasibility import is_feasible
from liso_jax._methods.covariance.population import Population, Role, Tags
from liso_jax._methods.covariance.tuning import Tuning
from liso_jax._methods.state import BestFeasible, Clock, Draw, Evaluations, Report, State, Tally
from liso_jax._problem.checks import float_setting, whole_number
from liso_jax._problem.scales import is_matrix
from liso_jax._problem.task import Task

_LEAST_BATCH = 4
_LEAST_PAIRED = 128  # from this size on, a batch is made of mirrored pairs


@struct
class CovarianceLiso(Method):
    """The default method: Laplace weights inside a search that adapts its scale and shape.

    It also fits a quadratic surrogate to recent points, restarts, and returns the best point of
    all its runs. With `stochastic=True` it stops narrowing where noise takes over, and returns an
    average. The covariance is full up to 128 coordinates, and above that a diagonal with a few
    learnt directions. Under noise it is full up to 32, and above that diagonal.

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

    _honours_restrictions = True
    _tuning: ClassVar[Tuning] = Tuning()  # no field, so it is in no stored identity

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.batch_size is not None:
            whole_number("batch_size", self.batch_size, least=_LEAST_BATCH)
        for name in ("xtol", "ftol"):
            vars(self)[name] = float_setting(name, getattr(self, name), allow_zero=True)
        if self.optimizer is not None and not isinstance(
            self.optimizer, optax.GradientTransformation
        ):
            raise TypeError(
                f"optimizer must be from optax, like optax.adam(0.01); got {self.optimizer!r}."
            )

    def _averages(self, task: Task) -> bool:
        return task.stochastic or self.optimizer is not None

    def _engine(self, task: Task) -> Engine:
        return choose.engine(
            task, self._size(task), self._tuning, self.optimizer, self.xtol, self.ftol
        )

    def _size(self, task: Task) -> int:
        return self.batch_size or choose.default_size(task, self._averages(task))

    @property
    def _tolerances(self) -> tuple[Any, Any]:
        return self.xtol, self.ftol

    @property
    def _follows_success_rule(self) -> bool:
        return self.optimizer is None and not self._can_converge and not is_matrix(self.sigma)

    def _needs_fresh_values(self, task: Task) -> bool:
        return not self._averages(task)

    def _mixes_batches(self, task: Task) -> bool:
        return self._needs_fresh_values(task) and self._size(task) < _LEAST_PAIRED

    def _start(self, task: Task, budget: Any) -> EngineState:
        if self._can_converge and self._averages(task):
            raise ValueError(
                "xtol and ftol do not apply with stochastic=True or an optimizer, where the answer "
                "improves for as long as the run lasts. Leave them out and choose a budget."
            )
        return self._engine(task).start()

    def _draw(self, key: jax.Array, state: State) -> Draw:
        engine = self._engine(state._task)
        task, (points, log_q, tags) = engine.strategy.task, engine.propose(state._search, key)
        unfolded = points if task.box or task.integrality else None
        return Draw(fold.fold(task, points), log_q, (unfolded, tags))

    def _update(
        self, state: State, draw: Draw, found: Evaluations, tally: Tally, clock: Clock
    ) -> EngineState:
        engine = self._engine(state._task)
        task = engine.strategy.task
        if draw.extra is None:
            points = fold.unfold(task, draw.points.T).T
            tags = Tags.of(jnp.zeros_like(points), Role.FOREIGN)
        else:
            unfolded, tags = draw.extra
            points = draw.points if unfolded is None else unfolded
        values, constraints = found.values, found.constraints
        outcomes = None if constraints is None else jnp.concatenate([values[None], constraints])
        values = jnp.where(jnp.isfinite(values), values, jnp.inf)
        population = Population(points, values, outcomes, found.is_evaluated, tags)
        return engine.update(state._search, population, clock)

    def _answer(self, state: State) -> jax.Array:
        engine = self._engine(state._task)
        task, best = engine.strategy.task, engine.answer(state._search)
        x, is_final = fold.fold(task, best.point), self._averages(task) or task.limits is not None
        return x if is_final else fold.snap(task, x, best.widths)

    def _best_feasible(self, state: State) -> BestFeasible:
        limits, best = state._task.limits, self._engine(state._task).answer(state._search).incumbent
        assert limits is not None
        assert best is not None
        counts = is_feasible(limits, best)
        value = jnp.where(counts & ~jnp.isnan(best.value), best.value, jnp.inf)
        allowance = jnp.where(counts, best.slack + best.rounding, 0)
        return BestFeasible(self._answer(state), value, best.constraints, allowance)

    def _report(self, state: State) -> Report:
        return state._search.report
