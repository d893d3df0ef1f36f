"""An optax optimizer that moves the mean. Its gradient is the way to the average, reversed."""

import dataclasses

import jax
import optax
from jaxtyping import Array, Float

from liso_jax._problem.task import Task
from liso_jax._pytrees.structs import PyTree


def start(optimizer: optax.GradientTransformation, task: Task, mean: Float[Array, " d"]) -> PyTree:
    return optimizer.init(_as_tree(task, mean))


def offset(
    optimizer: optax.GradientTransformation,
    task: Task,
    state: PyTree,
    mean: Float[Array, " d"],
    way: Float[Array, " d"],
) -> tuple[Float[Array, " d"], PyTree]:
    updates, new = optimizer.update(_as_tree(task, -way), state, _as_tree(task, mean))
    new = jax.tree.map(lambda a, b: a if a.dtype == b.dtype else a.astype(b.dtype), new, state)
    return task.layout.ravel(jax.tree.leaves(updates)), new


def _as_tree(task: Task, flat: Float[Array, " d"]) -> PyTree:
    """`flat` in the shape of `x0`, for optimizers that treat its leaves differently."""
    dtypes = (task.dtype,) * len(task.layout.dtypes)
    return dataclasses.replace(task.layout.in_floats, dtypes=dtypes).unravel(flat)
