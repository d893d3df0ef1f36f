"""A problem to measure methods on, and the paper's three functions."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from liso_jax._jax.structs import PyTree
from liso_jax._problem.constraints import Constraint


@dataclasses.dataclass(frozen=True)
class Problem:
    """A function to minimize, and what is known of its answer. Methods never see that.

    Without `minimum`, the targets are scaled so that the first is the median first gap, and none is
    finer than rounding. Without `noiseless`, a noisy answer's value is the mean of those of 64
    evaluations that do not fail, on the same keys for every answer, and `minimum` is not used. An
    inequality must hold to rounding and an equality to 1e-4, so a run may end a little below
    `minimum`.

    Attributes:
        fun: As in `minimize`.
        x0: The start.
        minimizer: A tree like `x0`, or a scalar. Only `error_curves` reads it.
        bounds: As in `minimize`.
        args: As in `minimize`.
        stochastic: As in `minimize`.
        minimum: The least value. Without it, a study measures from the best value that it found.
        noiseless: With `stochastic`, `noiseless(x, *args)` is the value without noise.
        constraints: As in `minimize`. A study counts only feasible points.
        integrality: As in `minimize`.
        spread: A scalar or a tree like `x0`. In a study, each seed starts at a point drawn
            uniformly from `x0 - spread` to `x0 + spread`, inside the bounds.
        sigma: In a study, the starting scale of the methods that set none.
        group: The problems of one group also get a score of their own.
        log_scale: As in `minimize`. `spread` and `sigma` then measure the logarithm.
        fixed: As in `minimize`.
    """

    fun: Callable[..., Any]
    x0: PyTree
    minimizer: PyTree = 0.0
    bounds: Any = None
    args: tuple[Any, ...] = ()
    stochastic: bool = False
    _: dataclasses.KW_ONLY
    minimum: float | None = None
    noiseless: Callable[..., Any] | None = None
    constraints: Constraint | Sequence[Constraint] | None = None
    integrality: PyTree = None
    spread: PyTree = 0.0
    sigma: PyTree = None
    group: str | None = None
    log_scale: PyTree = None
    fixed: PyTree = None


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
