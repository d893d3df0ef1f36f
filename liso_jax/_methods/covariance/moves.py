"""Who moves the mean: the weights themselves, or an optax optimizer that they feed."""

import dataclasses
from typing import TypeAlias

import jax
import optax
from jaxtyping import Array, Float, Scalar

from liso_jax._problem.task import Task
from liso_jax._pytrees.structs import PyTree


@dataclasses.dataclass(frozen=True)
class Direct:
    """The mean goes its stride of the way to the Laplace average."""

    def start(self, task: Task, mean: Float[Array, " d"]) -> None:
        return None

    def offset(
        self,
        task: Task,
        state: None,
        mean: Float[Array, " d"],
        way: Float[Array, " d"],
        stride: Scalar,
    ) -> tuple[Float[Array, " d"], None]:
        return stride * way, None


@dataclasses.dataclass(frozen=True)
class Optax:
    """The way to the Laplace average, reversed, is the optimizer's gradient."""

    optimizer: optax.GradientTransformation

    def start(self, task: Task, mean: Float[Array, " d"]) -> PyTree:
        return self.optimizer.init(_as_tree(task, mean))

    def offset(
        self,
        task: Task,
        state: PyTree,
        mean: Float[Array, " d"],
        way: Float[Array, " d"],
        stride: Scalar,
    ) -> tuple[Float[Array, " d"], PyTree]:
        updates, new = self.optimizer.update(_as_tree(task, -way), state, _as_tree(task, mean))
        new = jax.tree.map(lambda a, b: a if a.dtype == b.dtype else a.astype(b.dtype), new, state)
        return task.layout.ravel(jax.tree.leaves(updates)), new


Move: TypeAlias = Direct | Optax


def _as_tree(task: Task, flat: Float[Array, " d"]) -> PyTree:
    """`flat` in the shape of `x0`, for optimizers that treat its leaves differently."""
    dtypes = (task.dtype,) * len(task.layout.dtypes)
    return dataclasses.replace(task.layout.in_floats, dtypes=dtypes).unravel(flat)
