"""Derivatives of a minimum by what the function reads, and by the bounds.

They come from the conditions that hold at a minimum, and not from the steps that led there: the
envelope theorem for the value, and the implicit function theorem for the point.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from liso_jax._jax.structs import PyTree, replace
from liso_jax._jax.traced import Traced
from liso_jax._math.linalg import matmul
from liso_jax._problem.checks import is_concrete, require_memory
from liso_jax._problem.task import Box
from liso_jax._run import sharding
from liso_jax._run.differentials import Differentials, by_moving
from liso_jax._run.result import Result
from liso_jax._run.search import Search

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
    aux = None if job.with_aux is None else _aux_at(result.aux, x, job)
    return replace(result, x=x, fun=fun, best_x=best_x, best_fun=best_fun, aux=aux)


@jax.custom_jvp
def _aux_at(aux: PyTree, x: PyTree, job: Search) -> PyTree:
    return aux


@functools.partial(_aux_at.defjvp, symbolic_zeros=True)
def _follow_aux(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
    def aux(moved: tuple[PyTree, Search]) -> PyTree:
        x, job = moved
        return sharding.on_every_device(job.mesh, Traced.__call__)(job.with_aux, x, job.key)[1]

    return _aux_at(*primals), jax.jvp(*by_moving(aux, primals[1:], tangents[1:]))[1]


@jax.custom_jvp
def _at_minimum(found: tuple[Any, ...], job: Search) -> tuple[Any, ...]:
    return found


@functools.partial(_at_minimum.defjvp, symbolic_zeros=True)
def _follow(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, ...]:
    found, job = primals
    task = job.task
    cannot = f"liso_jax.{job.entry_point} has no derivative here"
    if task.stochastic:
        raise TypeError(f"{cannot}: with stochastic=True it sees only samples of fun. {_MEND}")
    if task.limits is not None or task.lattice is not None:
        raise TypeError(f"{cannot}: it does not follow constraints or integrality. {_MEND}")
    require_memory(f"{cannot}. A Hessian", (task.dim, task.dim), task.dtype, _MEND)
    found = _at_minimum(found, job)  # so that a second derivative sees the answer move
    x = jnp.asarray(task.ravel(found[0]))
    box, d_box = jax.jvp(*by_moving(lambda job: job.task.box, job, tangents[1]))

    def value(x: jax.Array, moved: Search) -> jax.Array:
        evaluate = sharding.on_every_device(job.mesh, Traced.__call__)
        return evaluate(moved.function, task.unravel(x), job.key).ravel()[0]

    try:
        local = Differentials.at(x, value, job, tangents[1])
        landscape = _survey(x, local.slope, local.hessian, box, task.widths)
        step = task.clip(x + landscape.scales * _newton_step(landscape, local.slope)) - x
        is_smooth = _is_smooth(landscape, step, jax.grad(value)(x + step, job))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(f"{cannot}: JAX cannot differentiate fun. {_MEND}") from error

    is_valid = landscape.is_level & is_smooth
    if is_concrete(is_valid) and not is_valid:
        raise ValueError(
            f"{cannot}: fun is not smooth and level at the answer. The run may need a larger "
            f"budget, or the minimum may lie on a kink. {_MEND}"
        )
    d_x, d_value = _shift(
        landscape._replace(is_level=is_valid), local.d_value, local.d_slope, d_box
    )
    if task.log_scale is not None:
        d_x *= task.log_scale.slopes(task.to_natural(x))
    moved = task.layout.unravel(d_x), job.sign * d_value
    return found, (*moved, *moved)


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
def _newton_step(landscape: _Landscape, slope: jax.Array) -> jax.Array:
    """In starting widths. It is damped, since the minimum need not be isolated."""
    scales = landscape.scales
    curvature = scales[:, None] * landscape.hessian * scales
    largest = jnp.abs(curvature).max()
    damping = jnp.where(largest > 0, _resolution(slope) * largest, 1)
    identity = jnp.eye(len(slope), dtype=slope.dtype)
    return -jnp.linalg.solve(curvature + damping * identity, scales * slope)


@jax.jit
def _is_smooth(landscape: _Landscape, step: jax.Array, next_slope: jax.Array) -> jax.Array:
    """Whether a second Newton step would be under half the first, as near any smooth minimum.

    The first step from a minimum on a kink crosses it. The slope then jumps by more than its own
    size, however shallow the kink is.
    """
    surprise = next_slope - landscape.slope - matmul(landscape.hessian, step)
    first, second = (
        jnp.abs(_newton_step(landscape, slope)).max() for slope in (landscape.slope, surprise)
    )
    return second <= first / 2 + _resolution(step)


def _resolution(like: jax.Array) -> float:
    """In starting widths: how closely values can place a minimum."""
    return float(jnp.finfo(like.dtype).eps) ** 0.5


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
