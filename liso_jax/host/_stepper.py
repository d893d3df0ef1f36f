"""A method driven from Python, at one compiled call a batch.

Values are float64. JAX's 64-bit mode is on only inside these calls, never around a user's code.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import PyTree, replace
from liso_jax._methods.absorbing import absorb, adopt_batch, hands_of
from liso_jax._methods.base import Method, answer, start
from liso_jax._methods.covariance.choose import models_residuals
from liso_jax._methods.covariance_liso import CovarianceLiso
from liso_jax._methods.state import State, Tally, reopened
from liso_jax._problem.task import MAX_BUDGET, Task
from liso_jax._run import outcome
from liso_jax._run.compiling import quick_jit
from liso_jax._run.result import Result
from liso_jax.host._packing import Packed, pack

_LEAST_PAIRED = 128  # from this size on, the default method's batch is made of mirrored pairs


class Batch(NamedTuple):
    """Points to evaluate, one a row, and what the method must get back with their values."""

    points: np.ndarray
    draw: Packed


class Stepper:
    """Holds a method's state. Every value here is as minimized.

    Attributes:
        size: The points in a batch.
        needs_fresh_values: Whether a late batch does much harm.
        needs_residuals: Whether the method models them. It then cannot draw ahead of its values.
        can_mix: Whether points of several batches may be told as one.
        answer: The current estimate, flat.
        best_point: The best point so far.
        best_value: Its value; +inf if it is infeasible.
        best_levels: Those of the constraints there.
        converged: Whether the method's tolerances are met.
    """

    def __init__(self, method: Method, task: Task, key: jax.Array, budget: int) -> None:
        # The budget is static: where it has no effect, a stand-in lets all share one program.
        task = replace(task, budget=budget if reads_budget(method) else MAX_BUDGET)
        self.size = method._size(task)
        self.needs_fresh_values = _needs_fresh_values(method, task)
        self.needs_residuals, self.num_residuals = needs_residuals(method, task), task.num_residuals
        self.can_mix = self.needs_fresh_values and self.size < _LEAST_PAIRED
        self.answer = self.best_point = np.asarray(task.x0)
        self.best_value, self.converged = np.inf, False
        self.best_levels = np.full(task.limits.count if task.limits else 0, np.nan)
        with jax.enable_x64(True):
            self._fixed = jax.device_put((method, task, key), processor())
            self._carry, self._no_draw = _begin(self._fixed)

    @property
    def carry(self) -> Packed:
        """The state, in NumPy."""
        return replace(self._carry, rows=tuple(map(np.asarray, self._carry.rows)))

    def restore(self, carry: Packed, tally: Tally, reopens: bool = False) -> None:
        """Takes over another stepper's state, with a tally that has gone on since."""
        if not carry.is_like(self._carry):
            raise ValueError(
                "resume holds a state that does not fit this call. Keep the method's settings and "
                "batch_size, and with keep_samples the budget."
            )
        old, search = carry.unpack()
        search = reopened(search) if reopens else search
        tally = jax.tree.map(lambda new, like: np.asarray(new, like.dtype), tally, old)
        with jax.enable_x64(True):
            self._carry = jax.device_put(pack((tally, search), np), processor())
        self.ask(0)  # for the attributes

    def ask(self, index: int) -> Batch:
        """Batch number `index`, drawn from the current state."""
        nothing, width = np.zeros(self.size), len(self.best_levels) + self.num_residuals
        return self._step(self._no_draw, nothing, nothing, index, np.zeros((self.size, width)))

    def tell_and_ask(
        self, batch: Batch, values: np.ndarray, evaluated: np.ndarray, index: int, levels: Any = ()
    ) -> Batch:
        """Learns the values of `batch` that are marked as evaluated, then draws batch `index`.

        `levels` has a row for each point, which a fit's residuals end.
        """
        return self._step(batch.draw, values, evaluated, index, levels)

    def adopt(self, points: np.ndarray, values: np.ndarray) -> None:
        """Learns the best of some rows of points that the method did not draw.

        Under constraints, `values` has a row for each: its value, then its levels.
        """
        with jax.enable_x64(True):
            task = jax.device_get(self._fixed[1])
            for rows, is_real in zip(*hands_of(task, self.size, values, np), strict=True):
                batch = points[rows].T, values[rows], is_real
                self._carry = _adopt(self._fixed, self._carry, *batch)
        self.ask(0)  # for the attributes

    def conclude(self, value: Any, sign: int, target: float | None) -> Result:
        """The result with flat points and no history, given the value at the answer.

        Under constraints that is a row, which the levels follow.
        """
        with jax.enable_x64(True):
            return jax.device_get(_conclude(self._fixed, self._carry, value, sign, target))

    def _step(
        self, draw: Packed, values: np.ndarray, evaluated: np.ndarray, index: int, levels: Any
    ) -> Batch:
        # Each array that crosses between NumPy and JAX costs microseconds: send one each way.
        message = np.concatenate([evaluated, values, np.ravel(levels, "F"), [index]])
        with jax.enable_x64(True):
            self._carry, draw, reply = _step(self._fixed, self._carry, draw, message)
        reply = np.asarray(reply)
        self.best_value, self.converged = reply[:2].tolist()
        self.best_levels = reply[2 : (end := 2 + len(self.best_levels))]
        rows = reply[end:].reshape(self.size + 2, -1)
        self.answer, self.best_point = rows[:2]
        return Batch(rows[2:], draw)


def gather(places: list[tuple[Batch, int]]) -> Batch:
    """The points at some slots of some batches, as the first points of one batch."""
    first = places[0][0]
    size = len(first.points)
    places = places + places[:1] * (size - len(places))

    def mixed(row: int) -> Any:
        """Every array of a draw has the batch as its last axis, and so has a row of them."""
        columns = [np.asarray(batch.draw.rows[row])[slot::size] for batch, slot in places]
        return np.stack(columns, axis=-1).ravel()

    rows = tuple(map(mixed, range(len(first.draw.rows))))
    points = np.array([batch.points[slot] for batch, slot in places])
    return Batch(points, replace(first.draw, rows=rows))


def _needs_fresh_values(method: Method, task: Task) -> bool:
    """Whether each batch moves the search so far that a late one would pull it back."""
    return isinstance(method, CovarianceLiso) and method.optimizer is None and not task.stochastic


def needs_residuals(method: Method, task: Task) -> bool:
    return isinstance(method, CovarianceLiso) and models_residuals(task, method.optimizer)


def reads_budget(method: Method) -> bool:
    return callable(getattr(method, "alpha", None)) or getattr(method, "keep_samples", False)


def processor() -> Any:
    """The CPU, which has float64 and is where the values are; else None, the default device."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


@quick_jit
def _begin(fixed: PyTree) -> tuple[Packed, Packed]:
    method, task, key = fixed
    state = start(method, task)
    shapes = jax.eval_shape(method._draw, key, state)
    return pack((state._tally, state._search)), pack(jax.tree.map(jnp.zeros_like, shapes))


@quick_jit
def _step(fixed: PyTree, packed: Packed, drawn: Packed, message: jax.Array) -> tuple[Any, ...]:
    method, task, key = fixed
    carry = packed.unpack()
    told_rows = message[:-1].reshape(-1, method._size(task))
    evaluated, values = told_rows[0], told_rows[1:].T if len(told_rows) > 2 else told_rows[1]

    def learn() -> PyTree:
        told = drawn.unpack()._replace(evaluated=evaluated > 0)
        state = absorb(method, State(task, *carry), told, values)
        return state._tally, state._search

    carry = jax.lax.cond(evaluated.any(), learn, lambda: carry)
    state = State(task, *carry)
    draw = method._draw(jax.random.fold_in(key, message[-1].astype(jnp.int32)), state)
    news = jnp.array([state._tally.best_fun, method._report(state).converged])
    rows = [method._verdict(state).levels] if task.limits else []
    rows += [answer(method, state), state._tally.best_x, draw.points.T.ravel()]
    return pack(carry), pack(draw), jnp.concatenate([news, *rows])


@quick_jit
def _adopt(fixed: PyTree, carry: Packed, points: Any, values: Any, evaluated: Any) -> Packed:
    method, task, _ = fixed
    state = adopt_batch(method, State(task, *carry.unpack()), points, values, evaluated)
    return pack((state._tally, state._search))


@quick_jit
def _conclude(fixed: PyTree, carry: Packed, value: Any, sign: Any, target: Any) -> Result:
    method, task, _ = fixed
    no_history: Any = None
    value = jnp.asarray(value, task.value_dtype)
    state = State(task, *carry.unpack())
    return outcome.conclude(
        method, state, value, no_history, sign, target, may_vary=True, flat=True
    )
