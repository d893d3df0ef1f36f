"""A phase driven from Python, at one compiled call a batch.

Values are float64. JAX's 64-bit mode is on only inside these calls, never around a user's code.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.packing import Packed, pack
from liso_jax._jax.structs import PyTree, replace
from liso_jax._methods.state import Clock, Evaluations
from liso_jax._methods.telling import hands_of
from liso_jax._phases.phase import Phase
from liso_jax._phases.search import Search
from liso_jax._problem.known import Known
from liso_jax._problem.task import MAX_BUDGET, Task


class Batch(NamedTuple):
    """Points to evaluate, one a row, and what the phase must get back with their values."""

    points: np.ndarray
    draw: Any


class Stepper:
    """Holds a phase's state. A told point is a row: its value, constraints and residuals.

    Attributes:
        size: The points in a batch.
        width: The numbers in a row.
        is_done: Whether the phase says so.
    """

    def __init__(self, phase: Phase, task: Task, before: Any, key: jax.Array) -> None:
        self.size, self._count = phase.size, task.limits.count if task.limits else 0
        self.width, self._task = 1 + self._count + task.num_residuals, task
        self._told, self.is_done = 0, False
        self._state: Any
        self._open(phase, before, key)

    @property
    def news(self) -> Any:
        """The phase's `peek`."""
        return self._reply.unpack()[2]

    @property
    def row(self) -> Any:
        """The phase's `observe`."""
        return self._reply.unpack()[3]

    def ask(self, index: int) -> Batch:
        """Batch number `index`, drawn from the current state."""
        nothing = np.zeros((self.size, self.width)), np.zeros(self.size, bool)
        return self.tell_and_ask(Batch(nothing[0], self._no_draw), *nothing, index)

    def tell_and_ask(
        self, batch: Batch, rows: np.ndarray, is_evaluated: np.ndarray, index: int
    ) -> Batch:
        """Learns the rows of `batch` that are marked as evaluated, then draws batch `index`."""
        # Each array that crosses between NumPy and JAX costs microseconds: send one each way.
        message = np.concatenate([is_evaluated, rows.ravel("F"), [index, self._told]])
        with jax.enable_x64(True):
            self._state, draw, reply = _step(
                self._count, self._fixed, self._state, batch.draw, message
            )
        row = np.asarray(reply.rows[0])
        self._reply, self.is_done = Packed((row,), reply.treedef, reply.places), bool(row[0])
        self._told += int(np.count_nonzero(is_evaluated))
        return Batch(row[1 : 1 + self.size * self._task.dim].reshape(self.size, -1), draw)

    def inject(self, known: Known) -> None:
        """Lets a search learn the best of some points that it did not draw."""
        hands = hands_of(self._task, self.size, known)
        for number in np.flatnonzero(hands.is_usable.any(1)):
            hand = Known(*(column if column is None else column[number] for column in hands))
            with jax.enable_x64(True):
                self._state = _inject(self._fixed, self._state, hand)
        self.ask(0)  # for the news

    def finish(self, before: Any) -> Any:
        with jax.enable_x64(True):
            return jax.device_get(_finish(self._fixed, before, self._state)).unpack()

    def _open(self, phase: Phase, before: Any, key: jax.Array) -> None:
        with on_processor(), jax.enable_x64(True):
            self._fixed = jax.device_put((phase, key), processor())
            self._state, self._no_draw = _begin(self._fixed, before)
        self.ask(0)  # it compiles, and tells whether there is anything to do


class BriefStepper(Stepper):
    """For a phase that takes NumPy arrays as they are."""

    def ask(self, index: int) -> Batch:
        draw = self._phase.ask(self._key, self._state)
        return Batch(np.array(draw.points.T, float), draw)

    def tell_and_ask(
        self, batch: Batch, rows: np.ndarray, is_evaluated: np.ndarray, index: int
    ) -> Batch:
        found = _evaluations(self._count, rows.T, is_evaluated)
        clock = _clock(self._phase, self._told)
        with np.errstate(invalid="ignore"):
            self._state = self._phase.tell(self._state, batch.draw, found, clock)
        self._told, self.is_done = self._told + self.size, bool(self._phase.is_done(self._state))
        return self.ask(index)

    def finish(self, before: Any) -> Any:
        return self._phase.finish(before, self._state, None)

    def _open(self, phase: Phase, before: Any, key: jax.Array) -> None:
        self._phase, self._key, self._state = phase, key, phase.start(before)
        self.is_done = bool(phase.is_done(self._state))


def endless(search: Search, budget: int) -> Search:
    """Unless it needs the budget, a method is not told: then a larger one replays the same run."""
    search = search.with_budget(budget if search.method._is_laid_out_for_budget else MAX_BUDGET)
    return replace(search, _marks=None)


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


def processor() -> Any:
    """The CPU, which has float64 and is where the values are; else None, the default device."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


@contextlib.contextmanager
def on_processor() -> Iterator[None]:
    """For the host driver's own arrays. The first one on a GPU would claim most of its memory."""
    with jax.default_device(processor()):
        yield


def _evaluations(count: int, columns: Any, is_evaluated: Any) -> Evaluations:
    constraints, residuals = columns[1 : 1 + count], columns[1 + count :]
    constraints, residuals = (each if len(each) else None for each in (constraints, residuals))
    return Evaluations(columns[0], constraints, residuals, is_evaluated)


def _clock(phase: Phase, told: Any) -> Clock:
    return Clock(told, phase.budget - told, phase.budget)


@jax.jit
def _begin(fixed: PyTree, before: Any) -> tuple[Packed, Packed]:
    phase, key = fixed
    state = phase.start(before)
    return pack(state), pack(jax.tree.map(jnp.zeros_like, jax.eval_shape(phase.ask, key, state)))


@functools.partial(jax.jit, static_argnums=0)
def _step(
    count: int, fixed: PyTree, packed: Packed, drawn: Packed, message: jax.Array
) -> tuple[Packed, ...]:
    (phase, key), state = fixed, packed.unpack()
    columns, (index, told) = message[:-2].reshape(-1, phase.size), message[-2:].astype(jnp.int32)
    found = _evaluations(count, columns[1:], columns[0] > 0)
    learn = functools.partial(phase.tell, state, drawn.unpack(), found, _clock(phase, told))
    state = jax.lax.cond(found.is_evaluated.any(), learn, lambda: state)
    draw = phase.ask(jax.random.fold_in(key, index), state)
    reply = phase.is_done(state), draw.points.T, phase.peek(state), phase.observe(state)
    return pack(state), pack(draw), pack(jax.tree.map(lambda a: jnp.asarray(a, float), reply))


@jax.jit
def _inject(fixed: PyTree, packed: Packed, hand: Known) -> Packed:
    return pack(fixed[0].inject(packed.unpack(), hand))


@jax.jit
def _finish(fixed: PyTree, before: Any, packed: Packed) -> Packed:
    return pack(fixed[0].finish(before, packed.unpack(), None))
