"""Evaluating a batch of points."""

import jax
from jax.sharding import Mesh

from liso_jax._driver import sharding
from liso_jax._driver.objective import Objective
from liso_jax._problem.checks import whole_number
from liso_jax._problem.layout import Layout
from liso_jax._pytrees.structs import static, struct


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

    def __call__(self, layout: Layout, points: jax.Array, key: jax.Array) -> jax.Array:
        """The value of each column of `points`."""
        size = points.shape[1]
        own_keys = self.objective.stochastic and not self.common_random_numbers
        keys = jax.random.split(key, size) if own_keys else None

        def value(item: tuple[jax.Array, jax.Array | None]) -> jax.Array:
            point, own_key = item
            return self.objective(layout.unravel(point), key if own_key is None else own_key)

        return sharding.map_batch(value, (points, keys), self.mesh, self.chunk_size)
