"""A function's first and second derivatives at one point, in whichever modes it allows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from liso_jax._jax.fingerprint import fingerprint
from liso_jax._jax.structs import PyTree
from liso_jax._run.job import Job

Value = Callable[[jax.Array, Job], jax.Array]


class Differentials(NamedTuple):
    """Of `value(x, job)`. Those named `d_` are along a tangent of `job`, with `x` held."""

    slope: jax.Array
    hessian: jax.Array
    d_value: jax.Array
    d_slope: jax.Array

    @classmethod
    def at(cls, x: jax.Array, value: Value, job: Job, tangent: Job | None) -> "Differentials":
        def of_job(job: Job) -> tuple[jax.Array, jax.Array]:
            return jax.value_and_grad(value)(x, job)

        def forward() -> Differentials:
            (_, slope), (d_value, d_slope) = jax.jvp(*by_moving(of_job, job, tangent))
            hessian = _jacobian(lambda x: jax.grad(value)(x, job), x)
            return cls(slope, hessian, d_value, d_slope)

        def backward(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            function, (leaves,), (tangents,) = by_moving(lambda job: value(x, job), job, tangent)
            level, pull_back = jax.vjp(function, leaves)
            (slopes,) = pull_back(jnp.ones_like(level))
            terms = [(slopes[index] * tangents[index]).sum() for index in slopes]
            return jax.grad(value)(x, job), sum(terms, jnp.zeros_like(level)).astype(level.dtype)

        if "custom_vjp_call" not in job.evaluate.function.program.fingerprint.primitives:
            return forward()
        # Only reverse mode follows such a rule, and not every rule has a derivative of its own.
        slope, d_value = backward(x)
        if _can_run(forward):
            return forward()._replace(d_value=d_value)
        hessian, d_slope = _differences(backward, x, job)
        return cls(slope, (hessian + hessian.T) / 2, d_value, d_slope.astype(x.dtype))


def by_moving(function: Callable[[PyTree], Any], tree: PyTree, tangent: PyTree) -> tuple[Any, ...]:
    """The arguments of `jax.jvp`, by the leaves that move. Zero times an infinite slope is NaN."""
    leaves, structure = jax.tree.flatten(tree)
    moving = {
        index: leaf
        for index, leaf in enumerate(jax.tree.leaves(tangent))
        if not isinstance(leaf, SymbolicZero)
    }

    def of_moving(moved: dict[int, Any]) -> PyTree:
        merged = [moved.get(index, leaf) for index, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, merged))

    return of_moving, ({index: leaves[index] for index in moving},), (moving,)


def _jacobian(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """Transposed. `jax.jacfwd` refuses a function that makes a ref."""
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,))[1])(jnp.eye(len(x), dtype=x.dtype))


def _can_run(function: Callable[[], Any]) -> bool:
    """Forward mode through a `custom_vjp` can be traced, and fails only when it is compiled."""
    try:
        return "custom_lin" not in fingerprint(jax.make_jaxpr(function)()).primitives
    except (TypeError, ValueError, NotImplementedError):
        return False


def _differences(function: Callable[[jax.Array], PyTree], x: jax.Array, job: Job) -> PyTree:
    """Central ones by each coordinate, inside the bounds. The step balances rounding and bias."""
    task = job.task
    steps = float(jnp.finfo(x.dtype).eps) ** (1 / 3) * jax.lax.stop_gradient(task.widths)
    steps = jnp.diag(jnp.maximum(steps, jnp.abs(jnp.spacing(jax.lax.stop_gradient(x)))))
    points = task.clip(x[:, None] + jnp.hstack([steps, -steps])).T
    spans = jnp.diagonal(points[: len(x)] - points[len(x) :])

    def quotient(values: jax.Array) -> jax.Array:
        return ((values[: len(x)] - values[len(x) :]).T / jnp.where(spans > 0, spans, 1)).T

    return jax.tree.map(quotient, jax.vmap(function)(points))
