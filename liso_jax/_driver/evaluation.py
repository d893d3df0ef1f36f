"""Evaluating a batch of points."""

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from liso_jax._driver import sharding
from liso_jax._driver.objective import Objective
from liso_jax._methods.state import Draw
from liso_jax._problem.checks import whole_number
from liso_jax._problem.layout import Layout
from liso_jax._problem.task import Task
from liso_jax._pytrees.structs import static, struct

_WIDE = 64  # the lanes that a GPU runs in lockstep: from here on, a step's cost is not its points'


@struct
class Evaluator:
    """An objective, and how to spread a batch's work."""

    objective: Objective
    chunk_size: int | None = static(default=None)
    common_random_numbers: bool = static(default=False)
    mesh: Mesh | None = static(default=None)  # if given, call inside `sharding.on_every_device`

    def __post_init__(self) -> None:
        sharding.check_mesh(self.mesh)
        if self.chunk_size is not None:
            vars(self)["chunk_size"] = whole_number("chunk_size", self.chunk_size)
        if self.common_random_numbers and not self.objective.stochastic:
            raise ValueError("common_random_numbers shares fun's key, so it needs stochastic=True.")

    def has_spare_lanes(self, layout: Layout, size: int) -> bool:
        """Whether to compute values and drop them, rather than ask the host if they are needed.

        Never for an objective that calls the host, since there each call is paid for and seen.
        """
        return size >= _WIDE and not self.objective.calls_host(layout)

    def __call__(self, task: Task, draw: Draw, key: jax.Array) -> jax.Array:
        """The values of a batch. Those of points beyond the budget mean nothing."""
        size = len(draw.evaluated)
        whole_steps, leftover = divmod(task.budget, size)

        def of_first(count: int) -> jax.Array:
            values = self._values(task.layout, draw.points[:, :count], key)
            return jnp.pad(values, (0, size - count))

        if leftover == 0 or whole_steps == 0:
            return of_first(leftover or size)
        if self.has_spare_lanes(task.layout, size):
            padded = jnp.where(draw.evaluated, draw.points, draw.points[:, :1])
            return self._values(task.layout, padded, key)
        return jax.lax.cond(draw.evaluated[-1], lambda: of_first(size), lambda: of_first(leftover))

    def _values(self, layout: Layout, points: jax.Array, key: jax.Array) -> jax.Array:
        size = points.shape[1]
        own_keys = self.objective.stochastic and not self.common_random_numbers
        keys = jax.random.split(key, size) if own_keys else None

        def value(item: tuple[jax.Array, jax.Array | None]) -> jax.Array:
            point, own_key = item
            return self.objective(layout.unravel(point), key if own_key is None else own_key)

        return sharding.map_batch(value, (points, keys), self.mesh, self.chunk_size)
