"""The public way to write a method."""

import abc
import dataclasses
from typing import Any, dataclass_transform

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from liso_jax._jax.structs import PyTree, static, struct
from liso_jax._methods.base import Method
from liso_jax._methods.state import Clock, Draw, Evaluations, State, Tally
from liso_jax._problem.task import Task


@struct
class Context:
    """What the hooks of a `CustomMethod` are told. A point is one flat vector, whatever `x0` is.

    Under `log_scale`, points, bounds and sigma are those of the logarithm.

    Attributes:
        x0: The start.
        sigma: The starting standard deviation of each coordinate, with its default filled in.
        lower: The lower bounds; -inf where there is none.
        upper: The upper bounds; inf likewise.
        num_evals: The values told so far. In `update` this and the best point include the batch.
        best_x: The best point so far; `x0` at first.
        best_fun: Its value; inf at first.
        stochastic: Whether the values are noisy, as a Python bool.
    """

    x0: Float[Array, " dim"]
    sigma: Float[Array, " dim"]
    lower: Float[Array, " dim"]
    upper: Float[Array, " dim"]
    num_evals: Int[Array, ""]
    best_x: Float[Array, " dim"]
    best_fun: Float[Array, ""]
    stochastic: bool = static()


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
@struct
class CustomMethod(Method):
    """The base of your own method: write `start`, `propose` and `update` in JAX.

    A subclass is made a frozen dataclass and a pytree. Its annotated fields are its settings, and
    are traced unless declared with `static`. It always minimizes.

    `known` points have no notes. They reach `update` if `propose` returns None as its notes.
    Otherwise only the best of them is kept, as `context.best_x`.

    Args:
        sigma: The starting scale, as for every method. The hooks read it as `context.sigma`.
        batch_size: The points that `propose` returns. It is always static.
    """

    _: dataclasses.KW_ONLY
    sigma: PyTree = None
    batch_size: int = static(default=32)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        size = vars(cls).get("batch_size", dataclasses.MISSING)
        annotations = cls.__annotations__
        if "batch_size" in vars(cls) or "batch_size" in annotations:
            annotations["batch_size"] = int
            field = static(default=getattr(size, "default", size))
            field.kw_only = True
            cls.batch_size = field
        struct(cls)

    @abc.abstractmethod
    def start(self, context: Context) -> PyTree:
        """Returns the memory: a pytree of arrays that keeps its structure, shapes and dtypes."""

    @abc.abstractmethod
    def propose(
        self, key: jax.Array, context: Context, memory: PyTree
    ) -> tuple[Float[Array, "batch dim"], PyTree]:
        """Returns `(points, notes)`. Points outside the bounds are clipped.

        The notes, which may be None, reach `update` with this batch even if it is told late. Give
        each a leading batch axis if parts of a batch are to be told.
        """

    @abc.abstractmethod
    def update(
        self,
        context: Context,
        memory: PyTree,
        points: Float[Array, "batch dim"],
        values: Float[Array, " batch"],
        notes: PyTree,
    ) -> PyTree:
        """Returns the next memory. A point that failed, or is beyond the budget, has value inf."""

    def answer(self, context: Context, memory: PyTree) -> Float[Array, " dim"]:
        """Returns the estimate of the minimizer. By default it is the best point so far."""
        return context.best_x

    def _start(self, task: Task, budget: Any) -> PyTree:
        memory = self.start(_context(task, jax.tree.map(jnp.asarray, Tally.start(task))))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), memory)

    def _draw(self, key: jax.Array, state: State) -> Draw:
        task, size = state._task, self._size(state._task)
        proposal = self.propose(key, _context(task, state._tally), state._search)
        if not isinstance(proposal, tuple) or len(proposal) != 2:
            raise TypeError(f"{self._hook('propose')} must return (points, notes).")
        points = self._checked("propose", proposal[0], (size, task.dim), task.dtype)
        return Draw(task.clip(points.T), jnp.zeros(size, task.dtype), _turn(proposal[1]))

    def _has_valid_settings(self) -> bool:
        return True  # its names may mean something else

    def _needs_notes(self, state: State) -> bool:
        return jax.eval_shape(lambda: self._draw(jax.random.key(0), state)).extra is not None

    def _update(
        self, state: State, draw: Draw, found: Evaluations, tally: Tally, clock: Clock
    ) -> PyTree:
        old, values = state._search, jnp.where(jnp.isnan(found.values), jnp.inf, found.values)
        context = _context(state._task, tally)
        new = self.update(context, old, draw.points.T, values, _turn(draw.extra))
        structures: list[Any] = [jax.tree.structure(memory) for memory in (old, new)]
        if structures[0] != structures[1]:
            raise TypeError(
                f"{self._hook('update')} must return a memory like that of start, "
                f"{structures[0]}; got {structures[1]}."
            )
        return jax.tree.map(lambda a, b: self._checked("update", a, b.shape, b.dtype), new, old)

    def _answer(self, state: State) -> jax.Array:
        task = state._task
        x = self.answer(_context(task, state._tally), state._search)
        return self._checked("answer", x, (task.dim,), task.dtype)

    def _hook(self, name: str) -> str:
        return f"{type(self).__name__}.{name}"

    def _checked(self, hook: str, value: Any, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        """`value` in `dtype`, since the host driver's float64 values would spread to it."""
        array = jnp.asarray(value)
        if array.shape != shape:
            raise ValueError(f"{self._hook(hook)} must return shape {shape}, got {array.shape}.")
        if jnp.issubdtype(array.dtype, jnp.floating) and not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(
                f"{self._hook(hook)} returned floats where start returned {dtype}. "
                "Start with 0.0 and not 0, for example."
            )
        return jnp.asarray(array, dtype)


def _context(task: Task, tally: Tally) -> Context:
    endless = jnp.full(task.dim, jnp.inf, task.dtype)
    lower, upper = task.box or (-endless, endless)
    counts = tally.num_evals, tally.best_x, tally.best_fun
    return Context(task.x0, task.widths, lower, upper, *counts, task.stochastic)


def _turn(notes: PyTree) -> PyTree:
    """A `Draw` has the batch as its last axis."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).T, notes)
