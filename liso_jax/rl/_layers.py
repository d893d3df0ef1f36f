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
from liso_jax.rl._spaces import (
    Continuous,
    Discrete,
    MultiDiscrete,
    Parts,
    Space,
    as_space,
    leaves_of,
    map_leaves,
    sizes_of,
    width,
)

Layer = dict[str, jax.Array]


def check_spaces(network: Any) -> None:
    """Puts a network's spaces in the form that is kept."""
    for name, is_input in (("action_space", False), ("observation_space", True)):
        given = getattr(network, name)
        vars(network)[name] = space = as_space(given, is_input)
        if space is None and not (is_input and given is None):
            raise TypeError(
                f"The {type(network).__name__} needs an {name} that is rl.Discrete, "
                f"rl.MultiDiscrete or rl.Continuous, or a dict of those; got {given!r}. Give the "
                "environment one, or pass your own policy."
            )


def check_size(network: str, shapes: Iterable[tuple[int, int]]) -> None:
    """Refuses layers that cannot fit, before any is made."""
    count = sum((inputs + 1) * outputs for inputs, outputs in shapes)
    checks.require_bytes(f"The {network}, with {count:,} weights,", 4 * count, "Lower hidden.")


def num_inputs(observation: PyTree, space: Space | None) -> int:
    if space is None:
        return sum(math.prod(jnp.shape(leaf)) for leaf in jax.tree.leaves(observation))
    return sum(
        math.prod(jnp.shape(leaf)) if isinstance(own, Continuous) else width(own)
        for own, leaf in leaves_of(space, observation)
    )


def conformed(observation: PyTree, space: Space) -> PyTree:
    """In plain dicts and tuples, with floats for numbers and integers for choices."""

    def convert(own: Space, leaf: Any) -> jax.Array:
        return jnp.asarray(leaf, float if isinstance(own, Continuous) else int)

    return map_leaves(convert, space, observation)


def random_layer(key: jax.Array, shape: tuple[int, int], stream: int) -> Layer:
    """It keeps the variance of its inputs (LeCun's initialisation)."""
    weight = shape[0] ** -0.5 * sampling.normal(key, shape, np.float32, stream)
    return zero_layer(shape) | {"weight": weight}


def zero_layer(shape: tuple[int, int]) -> Layer:
    return {"weight": jnp.zeros(shape, np.float32), "bias": jnp.zeros(shape[1], np.float32)}


def linear(layer: Layer, x: jax.Array) -> jax.Array:
    return x @ layer["weight"] + layer["bias"]


def flattened(observation: PyTree, first: Layer, space: Space | None) -> jax.Array:
    leaves = jax.tree.leaves(observation)
    if space is not None:
        leaves = [_encoded(*pair) for pair in leaves_of(space, observation)]
    x = jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])
    if len(x) != len(first["weight"]):
        raise ValueError(
            f"The policy takes one observation of {len(first['weight'])} numbers, got "
            f"{len(x)}. For a batch of observations, use jax.vmap."
        )
    return x


def _encoded(space: Any, leaf: Any) -> jax.Array:
    """A choice has an input for each option, of which one is 1."""
    if isinstance(space, Continuous):
        return jnp.asarray(leaf)
    sizes, places = sizes_of(space).ravel(), jnp.ravel(leaf - np.asarray(space.start))
    if len(places) != len(sizes):
        raise ValueError(f"The policy takes one observation in {space}. For a batch, use jax.vmap.")
    options = np.concatenate([np.arange(size) for size in sizes])
    return (places[np.arange(len(sizes)).repeat(sizes)] == options).astype(np.float32)


def as_action(x: jax.Array, space: Space) -> PyTree:
    """The index of each choice's greatest output, or the outputs squashed into their bounds."""
    if x.size != width(space):
        raise ValueError(f"params give {x.size} outputs, but {space} needs {width(space)}.")
    if isinstance(space, Parts):
        parts = jnp.split(x, np.cumsum(list(map(width, space.spaces)))[:-1])
        return space.join(map(as_action, parts, space.spaces))
    if isinstance(space, Discrete):
        return jnp.argmax(x) + space.start if space.start else jnp.argmax(x)
    if isinstance(space, MultiDiscrete):
        sizes = sizes_of(space)
        options, firsts = np.arange(sizes.max()), sizes.cumsum().reshape(sizes.shape) - sizes
        # A short choice is padded with its last output, which then loses the tie.
        table = x[firsts[..., None] + np.minimum(options, sizes[..., None] - 1)]
        return jnp.argmax(table, -1) + np.asarray(space.start)
    x = x.reshape(space.shape)
    low, high = np.asarray(space.low, x.dtype), np.asarray(space.high, x.dtype)
    bounded = np.isfinite(low) & np.isfinite(high)
    start, end = np.where(bounded, low, 0) / 2, np.where(bounded, high, 0) / 2
    return jnp.clip(jnp.where(bounded, start + end + (end - start) * jnp.tanh(x), x), low, high)
