"""A problem with a known minimizer, and the paper's three functions."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from liso_jax._pytrees.structs import PyTree


@dataclasses.dataclass(frozen=True)
class Problem:
    """A function to minimize, with the answer to measure errors from.

    Attributes:
        fun: As in `minimize`.
        x0: The start.
        minimizer: A tree like `x0`, or a scalar. Methods never see it.
        bounds: As in `minimize`.
        args: As in `minimize`.
        stochastic: As in `minimize`.
    """

    fun: Callable[..., Any]
    x0: PyTree
    minimizer: PyTree = 0.0
    bounds: Any = None
    args: tuple[Any, ...] = ()
    stochastic: bool = False


def sphere(x: jax.Array) -> jax.Array:
    """`sum(x ** 2)`, least at 0."""
    return jnp.sum(x * x)


def rastrigin(x: jax.Array) -> jax.Array:
    """The paper's Rastrigin, `sum(10 + 4 x ** 2 - 10 cos(pi x))`, least at 0. Not the usual one."""
    return jnp.sum(10 + 4 * x * x - 10 * jnp.cos(jnp.pi * x))


def ackley(x: jax.Array) -> jax.Array:
    """Ackley's function, least at 0."""
    cone = -20 * jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(x * x)))
    return cone + jnp.e - jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * x)))
