"""What the stages share."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from liso_jax._jax.structs import PyTree, static, struct
from liso_jax._math import weights
from liso_jax._math.opening import Opening
from liso_jax._methods.state import Clock, Draw, Evaluations
from liso_jax._phases.phase import Phase
from liso_jax._phases.posterior.plan import LEAST_BUDGET, Plan
from liso_jax._problem import checks
from liso_jax._problem.task import Task, check_budget

_LOG_REACH = 0.3  # ten sigmas of a logarithm would be a factor of 20,000


@struct
class Setting:
    """The stages work on all of space. `Opening` leads from there to the task's flat points."""

    task: Task
    key: jax.Array
    plan: Plan = static()

    @classmethod
    def of(cls, task: Task, key: Any, budget: Any, batch_size: Any) -> "Setting":
        if batch_size is not None:
            batch_size = checks.whole_number("batch_size", batch_size)
        plan = Plan.of(task.dim, check_budget(budget, LEAST_BUDGET), batch_size)
        kept = plan.num_draws * (task.dim + 2 * plan.restarts)
        kept += (plan.rounds + 2) * 2 * max(plan.restarts, 3) * task.dim**2
        what = f"A posterior of {plan.num_draws:,} draws in {task.dim:,} coordinates"
        mend = "Lower budget, or infer fewer coordinates."
        checks.require_bytes(what, kept * task.dtype.itemsize, mend)
        return cls(task, checks.random_key(key), plan)

    @property
    def opening(self) -> Opening:
        return Opening.of(self.task)

    @property
    def widths(self) -> Float[Array, " d"]:
        """The task's, where the opening stretches them at the start."""
        task, opening = self.task, self.opening
        widths = task.widths * jnp.exp(-opening.log_slopes(opening.from_box(task.x0)))
        widths = jnp.minimum(widths, jnp.maximum(task.widths, opening.margin))
        return jnp.where(opening.is_pinned, 1, widths)

    @property
    def reach(self) -> np.ndarray:
        """A factor on the distances at which modes are looked for."""
        is_log = False if self.task.log_scale is None else self.task.log_scale.is_log
        return np.where(is_log, _LOG_REACH, 1).astype(self.task.dtype)

    def to_task(self, y: Float[Array, "d n"]) -> Float[Array, "d n"]:
        if self.task.box is not None:
            y = self.opening.to_box(y.T).T
        return jnp.where(jnp.isfinite(y), y, self.task.x0[:, None])

    def log_jacobian(self, y: Float[Array, "d n"]) -> Float[Array, " n"]:
        """From natural units to `y`; -inf where the point in natural units has overflowed."""
        task, total = self.task, jnp.where(jnp.isfinite(y), 0 * y, -jnp.inf).sum(0)
        if task.box is not None:
            total += self.opening.log_slopes(y.T).sum(1)
        if task.log_scale is not None:
            logs = jnp.where(self.opening.is_pinned, 0, self.to_task(y).T)
            total += jnp.where(self.overflows(y), -jnp.inf, task.log_scale.log_jacobian(logs))
        return total

    def overflows(self, y: Float[Array, "d n"], share: float = 1) -> Bool[Array, " n"]:
        """Whether a logarithm is beyond this share of its range."""
        if self.task.log_scale is None:
            return jnp.zeros(y.shape[1], bool)
        least, most = share * np.log(self.task.layout.positive_range)
        logs = self.to_task(y).T
        return (self.task.log_scale.is_log & ((logs < least) | (logs > most))).any(1)


class Progress(NamedTuple):
    """A stage's own state, and the counts that all stages add to."""

    state: PyTree
    num_failed: Int[Array, ""]
    saw_infinity: Bool[Array, ""]
    step: Int[Array, ""]  # of this stage

    @classmethod
    def first(cls) -> "Progress":
        return cls(None, np.int32(0), np.False_, np.int32(0))  # type: ignore[arg-type]


@struct
class Stage(Phase[Progress]):
    """A phase on all of space, with keys of its own. The function is minus the log-density."""

    setting: Setting

    @property
    @abc.abstractmethod
    def steps(self) -> int: ...

    @property
    def size(self) -> int:
        return self.setting.plan.width

    @property
    def budget(self) -> int:
        return self.steps * self.size

    def spent_before(self, before: Progress) -> int:
        return 0

    def _start(self, before: Any) -> Any:
        """From what the stage before has left."""
        return before

    def _finish(self, state: Any) -> Any:
        return state

    @abc.abstractmethod
    def _propose(self, state: Any, step: Array) -> tuple[Float[Array, "d n"], Any]:
        """Points, and what `_update` must know of them."""

    @abc.abstractmethod
    def _update(self, state: Any, step: Array, notes: Any, values: Float[Array, " n"]) -> Any:
        """`values` are minus the log-density of the points, and +inf where it failed."""

    def start(self, before: Progress) -> Progress:
        return before._replace(state=self._start(before.state), step=jnp.int32(0))

    def finish(self, before: Progress, state: Progress, rows: None) -> Progress:
        return state._replace(state=self._finish(state.state))

    def ask(self, key: jax.Array, state: Progress) -> Draw:
        y, notes = self._propose(state.state, state.step)
        return Draw(self.setting.to_task(y), None, (notes, self.setting.log_jacobian(y)))

    def tell(self, state: Progress, draw: Draw, found: Evaluations, clock: Clock) -> Progress:
        notes, log_jacobian = draw.extra
        values = (found.values - log_jacobian).astype(self.setting.task.value_dtype)
        values = weights.usable(values, jnp.zeros((), values.dtype))
        return Progress(
            self._update(state.state, state.step, notes, values),
            state.num_failed + jnp.isnan(found.values).sum(dtype=jnp.int32),
            state.saw_infinity | (found.values == -jnp.inf).any(),
            state.step + 1,
        )

    def _key(self, purpose: int, step: Any = 0) -> jax.Array:
        return jax.random.fold_in(jax.random.fold_in(self.setting.key, purpose), step)

    def _as_step(self, runs: Float[Array, "r n d"]) -> Float[Array, "d width"]:
        """Each run's points in turn. Copies fill what the runs do not divide."""
        points = runs.reshape(-1, runs.shape[-1]).T
        return jnp.pad(points, ((0, 0), (0, self.setting.plan.width - points.shape[1])), "edge")

    def _by_run(self, values: Float[Array, " width"]) -> Float[Array, "r n"]:
        plan = self.setting.plan
        return values[: plan.restarts * plan.run_size].reshape(plan.restarts, -1)
