"""What the built-in networks share: their inputs, their linear layers and their actions."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import PyTree
from liso_jax._math import sampling
from liso_jax._problem import checks
from liso_jax.rl._environment import Continuous, Discrete

Layer = dict[str, jax.Array]


def check_space(network: str, space: Any) -> None:
    if not isinstance(space, Discrete | Continuous):
        raise TypeError(
            f"The {network} needs an action_space that is rl.Discrete or rl.Continuous, got "
            f"{space!r}. Give the environment one, or pass your own policy."
        )


def check_size(network: str, shapes: Iterable[tuple[int, int]]) -> None:
    """Refuses layers that cannot fit, before any is made."""
    count = sum((inputs + 1) * outputs for inputs, outputs in shapes)
    checks.require_bytes(f"The {network}, with {count:,} weights,", 4 * count, "Lower hidden.")


def num_inputs(observation: PyTree) -> int:
    return sum(math.prod(jnp.shape(leaf)) for leaf in jax.tree.leaves(observation))


def num_outputs(space: Discrete | Continuous) -> int:
    return space.size if isinstance(space, Discrete) else math.prod(space.shape)


def random_layer(key: jax.Array, shape: tuple[int, int], stream: int) -> Layer:
    """It keeps the variance of its inputs (LeCun's initialisation)."""
    weight = shape[0] ** -0.5 * sampling.normal(key, shape, np.float32, stream)
    return zero_layer(shape) | {"weight": weight}


def zero_layer(shape: tuple[int, int]) -> Layer:
    return {"weight": jnp.zeros(shape, np.float32), "bias": jnp.zeros(shape[1], np.float32)}


def linear(layer: Layer, x: jax.Array) -> jax.Array:
    return x @ layer["weight"] + layer["bias"]


def flattened(observation: PyTree, first: Layer) -> jax.Array:
    x = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(observation)])
    if len(x) != len(first["weight"]):
        raise ValueError(
            f"The policy takes one observation of {len(first['weight'])} numbers, got "
            f"{len(x)}. For a batch of observations, use jax.vmap."
        )
    return x


def as_action(x: jax.Array, space: Discrete | Continuous) -> jax.Array:
    """The index of the greatest output, or the outputs squashed into their bounds."""
    if x.size != num_outputs(space):
        raise ValueError(f"params give {x.size} outputs, but {space} needs {num_outputs(space)}.")
    if isinstance(space, Discrete):
        return jnp.argmax(x)
    x = x.reshape(space.shape)
    low, high = np.asarray(space.low, x.dtype), np.asarray(space.high, x.dtype)
    bounded = np.isfinite(low) & np.isfinite(high)
    start, end = np.where(bounded, low, 0) / 2, np.where(bounded, high, 0) / 2
    return jnp.clip(jnp.where(bounded, start + end + (end - start) * jnp.tanh(x), x), low, high)
