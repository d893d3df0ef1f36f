"""Derivatives of a minimum by what the function reads, and by the bounds.

They come from the conditions that hold at a minimum, and not from the steps that led there: the
envelope theorem for the value, and the implicit function theorem for the point.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from liso_jax._driver import sharding
from liso_jax._driver.result import Result
from liso_jax._driver.search import Search
from liso_jax._math.linalg import matmul
from liso_jax._problem.checks import is_concrete, require_memory
from liso_jax._problem.task import Box
from liso_jax._pytrees.structs import PyTree, replace
from liso_jax._pytrees.traced import Traced

_NEAR = 0.1  # in starting widths: the longest Newton step from a point that counts as the minimum
_MEND = "If no derivative is wanted, apply jax.lax.stop_gradient to what goes into the call."


def held_constant(tree: PyTree) -> PyTree:
    """`tree` without derivatives. What is concrete stays so."""
    return jax.tree.map(lambda a: a if is_concrete(a) else jax.lax.stop_gradient(a), tree)


def with_derivatives(result: Result, job: Search) -> Result:
    """`result`, whose points and values now follow the leaves of `job`."""
    if is_concrete(job):
        return result
    found = result.x, result.fun, result.best_x, result.best_fun
    x, fun, best_x, best_fun = _at_minimum(found, job)
    return replace(result, x=x, fun=fun, best_x=best_x, best_fun=best_fun)


@jax.custom_jvp
def _at_minimum(found: tuple[Any, ...], job: Search) -> tuple[Any, ...]:
    return found


@functools.partial(_at_minimum.defjvp, symbolic_zeros=True)
def _follow(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, ...]:
    found, job = primals
    task = job.task
    cannot = f"liso_jax.{'minimize' if job.sign > 0 else 'maximize'} has no derivative here"
    if task.stochastic:
        raise TypeError(f"{cannot}: with stochastic=True it sees only samples of fun. {_MEND}")
    if task.limits is not None or task.lattice is not None:
        raise TypeError(f"{cannot}: it does not follow constraints or integrality. {_MEND}")
    require_memory(f"{cannot}. A Hessian", (task.dim, task.dim), task.dtype, _MEND)
    x = jnp.asarray(task.layout.ravel(jax.tree.leaves(found[0])))

    def value(x: jax.Array, job: Search) -> jax.Array:
        evaluate = sharding.on_every_device(job.mesh, Traced.__call__)
        return evaluate(job.function, task.layout.unravel(x), job.key)

    def conditions(job: Search) -> PyTree:
        return jax.value_and_grad(value)(x, job), job.task.box

    try:
        hessian = _jacobian(lambda x: jax.grad(value)(x, job), x)
        ((_, slope), box), ((d_value, d_slope), d_box) = _jvp(conditions, job, tangents[1])
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(f"{cannot}: JAX cannot differentiate fun twice. {_MEND}") from error

    landscape = _survey(x, slope, hessian, box, task.widths)
    if is_concrete(landscape.is_level) and not landscape.is_level:
        raise ValueError(
            f"{cannot}: fun is not smooth and level at the answer. The run may need a larger "
            f"budget, or the minimum may lie on a kink. {_MEND}"
        )
    d_x, d_value = _shift(landscape, d_value, d_slope, d_box)
    moved = task.layout.unravel(d_x), job.sign * d_value
    return _at_minimum(found, job), (*moved, *moved)


class _Landscape(NamedTuple):
    """The function around the answer."""

    slope: jax.Array
    hessian: jax.Array
    at_upper: jax.Array
    scales: jax.Array  # the starting widths, and 0 for a coordinate that a bound holds
    is_level: jax.Array  # in the other coordinates


@jax.jit
def _survey(
    x: jax.Array, slope: jax.Array, hessian: jax.Array, box: Box | None, widths: jax.Array
) -> _Landscape:
    held = at_upper = jnp.zeros(len(x), bool)
    if box is not None:
        # A bound holds a coordinate that is near it, and whose own Newton step would cross it.
        pull, reach = jnp.maximum(jnp.diagonal(hessian), 0), _NEAR * widths
        at_lower = (x - box.lower <= reach) & (slope > pull * (x - box.lower))
        at_upper = (box.upper - x <= reach) & (-slope > pull * (box.upper - x))
        held = at_lower | at_upper | (box.lower == box.upper)
    scales = jnp.where(held, 0, widths)
    curvature = jnp.abs(scales[:, None] * hessian * scales).max()
    is_level = jnp.abs(scales * slope).max() <= _NEAR * curvature
    return _Landscape(slope, hessian, at_upper, scales, is_level)


@jax.jit
def _shift(
    landscape: _Landscape, d_value: jax.Array, d_slope: jax.Array, d_box: Box | None
) -> tuple[jax.Array, jax.Array]:
    """How the minimum and its value move. A held coordinate moves with its bound."""
    slope, hessian, at_upper, scales, is_level = landscape
    held, d_held = scales == 0, jnp.zeros_like(slope)
    if d_box is not None:
        d_held = jnp.where(at_upper, d_box.upper, jnp.where(held, d_box.lower, 0))
    # The factor is NaN unless the minimum is isolated, which only the point's derivative needs.
    curvature = scales[:, None] * hessian * scales + jnp.diag(held.astype(slope.dtype))
    push = scales * (d_slope + matmul(hessian, d_held))
    d_x = d_held - scales * jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(curvature), True), push)
    validity = jnp.where(is_level, 1, jnp.nan)
    return validity * d_x, validity * (d_value + (slope * d_held).sum().astype(d_value.dtype))


def _jacobian(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """Transposed. `jax.jacfwd` refuses a function that makes a ref."""
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,))[1])(jnp.eye(len(x), dtype=x.dtype))


def _jvp(function: Callable[[PyTree], PyTree], tree: PyTree, tangents: PyTree) -> PyTree:
    """`jax.jvp` by the leaves that move. A zero tangent times an infinite slope would be NaN."""
    leaves, structure = jax.tree.flatten(tree)
    moving = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero)
    }

    def of_moving(moved: dict[int, Any]) -> PyTree:
        merged = [moved.get(index, leaf) for index, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, merged))

    return jax.jvp(of_moving, ({index: leaves[index] for index in moving},), (moving,))
