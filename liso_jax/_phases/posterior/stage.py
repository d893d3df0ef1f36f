"""What the stages share."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from liso_jax._jax.structs import PyTree, static, struct
from liso_jax._math import weights
from liso_jax._math.bijector import Bijector
from liso_jax._methods.state import Clock, Draw, Evaluations
from liso_jax._phases.phase import Phase
from liso_jax._phases.posterior.plan import LEAST_BUDGET, Plan
from liso_jax._problem import checks
from liso_jax._problem.task import Task, check_budget

_LOG_REACH = 0.3  # ten sigmas of a logarithm would be a factor of 20,000


@struct
class Setting:
    """The stages work on all of space. `Bijector` leads from there to the task's flat points."""

    task: Task
    key: jax.Array
    plan: Plan = static()

    @classmethod
    def of(cls, task: Task, key: Any, budget: Any, batch_size: Any) -> "Setting":
        if batch_size is not None:
            batch_size = checks.whole_number("batch_size", batch_size)
        plan = Plan.of(task.dim, check_budget(budget, LEAST_BUDGET), batch_size)
        kept = plan.most_draws * (task.dim + 2 * plan.places)
        kept += (plan.most_rounds + 2) * 2 * plan.places * task.dim**2
        what = f"A posterior of {plan.most_draws:,} draws in {task.dim:,} coordinates"
        mend = "Lower budget, or infer fewer coordinates."
        checks.require_bytes(what, kept * task.dtype.itemsize, mend)
        return cls(task, checks.random_key(key), plan)

    @property
    def bijector(self) -> Bijector:
        return Bijector.of(self.task)

    @property
    def start(self) -> Float[Array, " d"]:
        return self.task.x0 if self.task.box is None else self.bijector.from_box(self.task.x0)

    @property
    def widths(self) -> Float[Array, " d"]:
        """The task's, where the bijector stretches them at the start."""
        task, bijector = self.task, self.bijector
        if task.box is None:
            return jnp.asarray(task.widths)
        widths = task.widths * jnp.exp(-bijector.log_slopes(self.start))
        widths = jnp.minimum(widths, jnp.maximum(task.widths, bijector.margin))
        return jnp.where(bijector.is_pinned, 1, widths)

    @property
    def reach(self) -> np.ndarray:
        """A factor on the distances at which modes are looked for."""
        is_log = False if self.task.log_scale is None else self.task.log_scale.is_log
        return np.where(is_log, _LOG_REACH, 1).astype(self.task.dtype)

    def to_task(self, y: Float[Array, "d n"]) -> Float[Array, "d n"]:
        if self.task.box is not None:
            y = self.bijector.to_box(y.T).T
        return jnp.where(jnp.isfinite(y), y, self.task.x0[:, None])

    def log_jacobian(self, y: Float[Array, "d n"]) -> Float[Array, " n"]:
        """From natural units to `y`; -inf where the point in natural units has overflowed."""
        task, total = self.task, jnp.where(jnp.isfinite(y), 0 * y, -jnp.inf).sum(0)
        if task.box is not None:
            total += self.bijector.log_slopes(y.T).sum(1)
        if task.log_scale is not None:
            logs = jnp.where(self.bijector.is_pinned, 0, self.to_task(y).T)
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
    faults: Int[Array, "2"]  # the log-densities that were NaN, and +inf
    step: Int[Array, ""]  # of this stage

    @classmethod
    def first(cls) -> "Progress":
        return cls(None, np.zeros(2, np.int32), np.int32(0))  # type: ignore[arg-type]


@struct
class Stage(Phase[Progress]):
    """A phase on all of space, with keys of its own. The function is minus the log-density."""

    setting: Setting

    @property
    @abc.abstractmethod
    def steps(self) -> int:
        """The most."""

    @property
    def budget(self) -> int:
        return self.steps * self.size

    def spent_before(self, before: Progress) -> int:
        return 0

    @abc.abstractmethod
    def _start(self, before: Any) -> Any:
        """From what the stage before has left."""

    @abc.abstractmethod
    def _propose(self, state: Any, step: Array) -> tuple[Float[Array, "d n"], Any]:
        """Points, and what `_update` must know of them."""

    @abc.abstractmethod
    def _update(self, state: Any, step: Array, notes: Any, values: Float[Array, " n"]) -> Any:
        """`values` are minus the log-density of the points, and NaN where it failed."""

    def start(self, before: Progress) -> Progress:
        return before._replace(state=self._start(before.state), step=jnp.int32(0))

    def finish(self, before: Progress, state: Progress, rows: None) -> Progress:
        return state

    def ask(self, key: jax.Array, state: Progress) -> Draw:
        y, notes = self._propose(state.state, state.step)
        return Draw(self.setting.to_task(y), None, (notes, self.setting.log_jacobian(y)))

    def tell(self, state: Progress, draw: Draw, found: Evaluations, clock: Clock) -> Progress:
        notes, log_jacobian = draw.extra
        values = (found.values - log_jacobian).astype(self.setting.task.value_dtype)
        has_failed = jnp.isnan(found.values)
        values = jnp.where(has_failed, jnp.nan, weights.usable(values, jnp.zeros((), values.dtype)))
        faults = jnp.stack([has_failed, found.values == -jnp.inf]).sum(1, dtype=jnp.int32)
        updated = self._update(state.state, state.step, notes, values)
        return Progress(updated, state.faults + faults, state.step + 1)

    def _key(self, step: Any) -> jax.Array:
        """For `sampling`, which mixes a key itself. `fold_in` takes much longer to compile."""
        key = self.setting.key
        words = jax.random.key_data(key) + jnp.int32(step).astype(np.uint32) * np.uint32(0x9E3779B9)
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))
