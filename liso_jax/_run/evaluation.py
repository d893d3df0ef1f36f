"""Evaluating a batch of points."""

import dataclasses

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from liso_jax._jax.traced import Traced
from liso_jax._methods.state import Draw
from liso_jax._problem.task import Task
from liso_jax._run import sharding

_WIDE = 64  # the lanes that a GPU runs in lockstep: from here on, a step's cost is not its points'


@dataclasses.dataclass(frozen=True)
class Evaluator:
    """An objective of `(x, key)`, and how to spread a batch's work."""

    objective: Traced
    chunk_size: int | None = None
    mesh: Mesh | None = None  # if given, call inside `sharding.on_every_device`

    def has_spare_lanes(self, size: int) -> bool:
        """Whether to compute values and drop them, rather than ask the host if they are needed.

        Never for an objective that calls the host, since there each call is paid for and seen.
        """
        return size >= _WIDE and not self.objective.calls_host

    def __call__(self, task: Task, draw: Draw, key: jax.Array) -> jax.Array:
        """The values of a batch. Those of points beyond the budget mean nothing."""
        size = len(draw.evaluated)
        whole_steps, leftover = divmod(task.budget, size)

        def of_first(count: int) -> jax.Array:
            values = self.at(task, draw.points[:, :count], key)
            return jnp.pad(values, [(0, size - count)] + [(0, 0)] * (values.ndim - 1))

        if task.allowance is None and (leftover == 0 or whole_steps == 0):
            return of_first(leftover or size)
        if task.allowance is not None or self.has_spare_lanes(size):
            padded = jnp.where(draw.evaluated, draw.points, draw.points[:, :1])
            return self.at(task, padded, key)
        return jax.lax.cond(draw.evaluated[-1], lambda: of_first(size), lambda: of_first(leftover))

    def at(self, task: Task, points: jax.Array, key: jax.Array) -> jax.Array:
        size = points.shape[1]
        own_keys = task.stochastic and not task.shares_noise
        keys = jax.random.split(key, size) if own_keys else None

        def value(item: tuple[jax.Array, jax.Array | None]) -> jax.Array:
            point, own_key = item
            return self.objective(task.unravel(point), key if own_key is None else own_key)

        return sharding.map_batch(value, (points, keys), self.mesh, self.chunk_size)
