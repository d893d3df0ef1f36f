"""Evaluating a batch of points inside a compiled program."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from liso_jax._jax.structs import static, struct
from liso_jax._jax.traced import Traced
from liso_jax._methods.state import Draw, Evaluations
from liso_jax._problem.task import Task
from liso_jax._run import sharding


class Cut(NamedTuple):
    """Which points of a batch the budget covers."""

    is_wanted: Any
    whole_steps: int | None  # with the next: None if the budget is traced
    leftover: int | None  # the points in the last batch; 0 if that is whole

    @classmethod
    def of(cls, size: int, budget: Any, spent: Any) -> "Cut":
        steps, leftover = divmod(budget, size) if isinstance(budget, int) else (None, None)
        is_wanted = np.ones(size, bool) if leftover == 0 else jnp.arange(size) < budget - spent
        return cls(is_wanted, steps, leftover)


class Evaluates(Protocol):
    """A pytree."""

    @property
    def function(self) -> Traced: ...

    @property
    def can_idle(self) -> bool:
        """Whether to compute values and drop them, rather than ask the host if they are needed."""

    def __call__(
        self, task: Task, draw: Draw, key: jax.Array, cut: Cut, keeps_aux: bool, /
    ) -> Evaluations: ...

    def row_at(self, task: Task, point: jax.Array, key: jax.Array) -> jax.Array:
        """The value at one point, and then those of any constraints."""


@struct
class Evaluator:
    """An objective of `(x, key)` that returns one point's `Evaluations`, and how to spread it."""

    function: Traced
    chunk_size: int | None = static(default=None)
    mesh: Mesh | None = static(default=None)  # if given, call inside `sharding.on_every_device`

    @property
    def can_idle(self) -> bool:
        """Never for an objective that calls the host, since each call is paid for and seen."""
        return not self.function.calls_host

    def __call__(
        self, task: Task, draw: Draw, key: jax.Array, cut: Cut, keeps_aux: bool = False
    ) -> Evaluations:
        size = len(cut.is_wanted)

        def of_first(count: int) -> Evaluations:
            found = self._first(count, task, draw, key, keeps_aux)
            return found if count == size else jax.tree.map(lambda a: _padded(a, size), found)

        if cut.whole_steps == 0 and cut.leftover:
            found = of_first(cut.leftover)
        elif not cut.leftover or self.can_idle:
            found = of_first(size)
        else:
            leftover = cut.leftover
            found = jax.lax.cond(
                cut.is_wanted[-1], lambda: of_first(size), lambda: of_first(leftover)
            )
        return found._replace(is_evaluated=cut.is_wanted)

    def row_at(self, task: Task, point: jax.Array, key: jax.Array) -> jax.Array:
        return jnp.hstack(jax.tree.leaves(self.function(task.unravel(point), key)[:2]))

    def _first(
        self, count: int, task: Task, draw: Draw, key: jax.Array, keeps_aux: bool
    ) -> Evaluations:
        return self.at(task, draw.points[:, :count], key, keeps_aux)

    def at(
        self, task: Task, points: jax.Array, key: jax.Array, keeps_aux: bool = False
    ) -> Evaluations:
        size = points.shape[1]
        own_keys = task.stochastic and not task.shares_noise
        keys = jax.random.split(key, size) if own_keys else None

        def evaluate(item: tuple[jax.Array, jax.Array | None]) -> Evaluations:
            point, own_key = item
            found = self.function(task.unravel(point), key if own_key is None else own_key)
            return found if keeps_aux else found._replace(aux=None)

        if size == 1:  # then it rounds as it does when the user calls it
            found = jax.tree.map(
                lambda leaf: jnp.asarray(leaf)[None], evaluate((points[:, 0], None))
            )
        else:
            found = sharding.map_batch(evaluate, (points, keys), self.mesh, self.chunk_size)
        return Evaluations(*jax.tree.map(jnp.transpose, found[:3]))._replace(aux=found.aux)


def _padded(numbers: jax.Array, size: int) -> jax.Array:
    return jnp.pad(numbers, [(0, 0)] * (numbers.ndim - 1) + [(0, size - numbers.shape[-1])])
