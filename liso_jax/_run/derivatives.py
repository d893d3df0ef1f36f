"""Derivatives of a minimum by what the function reads, and by the bounds.

They come from the conditions that hold at a minimum, and not from the steps that led there: the
envelope theorem for the value, and the implicit function theorem for the point. Newton's method
first leads from the answer to where those conditions hold.

Where the Hessian is singular only the value has a derivative. A `custom_vjp` is followed, and if
its rule has no derivative, the Hessian comes from differences of gradients. The history and a fit's
standard errors count as constants.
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
from liso_jax._run.job import Job
from liso_jax._run.result import Result

_NEAR = 0.1  # in starting widths: the longest way from an answer to its minimum
_NEWTON_STEPS = 8
_LAST_STEP = 0.01  # in starting widths. Along a flat direction rounding alone makes steps
_MEND = "If no derivative is wanted, apply jax.lax.stop_gradient to what goes into the call."


def held_constant(tree: PyTree) -> PyTree:
    """`tree` without derivatives. What is concrete stays so."""
    return jax.tree.map(lambda a: a if is_concrete(a) else jax.lax.stop_gradient(a), tree)


def with_derivatives(result: Result, job: Job) -> Result:
    """`result`, whose points and values now follow the leaves of `job`."""
    if is_concrete(job):
        return result
    found = result.x, result.fun, result.best_x, result.best_fun
    x, fun, best_x, best_fun = _at_minimum(found, job)
    aux = None if result.aux is None else _aux_at(result.aux, x, job)
    return replace(result, x=x, fun=fun, best_x=best_x, best_fun=best_fun, aux=aux)


@jax.custom_jvp
def _aux_at(aux: PyTree, x: PyTree, job: Job) -> PyTree:
    return aux


@functools.partial(_aux_at.defjvp, symbolic_zeros=True)
def _follow_aux(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
    def aux(moved: tuple[PyTree, Job]) -> PyTree:
        x, job = moved
        return sharding.on_every_device(job.mesh, Traced.__call__)(
            job.evaluate.function, x, job.key
        ).aux

    return _aux_at(*primals), jax.jvp(*by_moving(aux, primals[1:], tangents[1:]))[1]


@jax.custom_jvp
def _at_minimum(found: tuple[Any, ...], job: Job) -> tuple[Any, ...]:
    return found


@functools.partial(_at_minimum.defjvp, symbolic_zeros=True)
def _follow(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, ...]:
    found, job = primals
    task = job.task
    cannot = f"liso_jax.{job.plan.entry_point} has no derivative here"
    if task.stochastic:
        raise TypeError(f"{cannot}: with stochastic=True it sees only samples of fun. {_MEND}")
    if task.limits is not None or task.integrality is not None:
        raise TypeError(f"{cannot}: it does not follow constraints or integrality. {_MEND}")
    require_memory(f"{cannot}. A Hessian", (task.dim, task.dim), task.dtype, _MEND)
    found = _at_minimum(found, job)  # so that a second derivative sees the answer move
    x = jnp.asarray(task.ravel(found[0]))
    box, d_box = jax.jvp(*by_moving(lambda job: job.task.box, job, tangents[1]))

    try:
        way, is_near = _way_to_minimum(*held_constant((x, job)))
        x += way
        local = Differentials.at(x, _value, job, tangents[1])
        landscape = _survey(x, local.slope, local.hessian, box, task.widths)
        step = task.clip(x + landscape.scales * _newton_step(landscape, local.slope)) - x
        is_smooth = _is_smooth(landscape, step, jax.grad(_value)(x + step, job))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(f"{cannot}: JAX cannot differentiate fun. {_MEND}") from error

    is_valid = is_near & is_smooth
    if is_concrete(is_valid) and not is_valid:
        raise ValueError(
            f"{cannot}: the answer is not at a smooth minimum of fun. The run may need a larger "
            f"budget, or the minimum may lie on a kink. {_MEND}"
        )
    d_x, d_value = _shift(landscape, is_valid, local.d_value, local.d_slope, d_box)
    if task.log_scale is not None:
        d_x *= task.log_scale.slopes(task.to_natural(x))
    d_held = jax.jvp(*by_moving(lambda job: job.task.held, job, tangents[1]))[1]
    moved = task.layout.unravel(d_x, d_held), job.plan.sign * d_value
    return found, (*moved, *moved)


def _value(x: jax.Array, job: Job) -> jax.Array:
    evaluate = sharding.on_every_device(job.mesh, Traced.__call__)
    return evaluate(job.evaluate.function, job.task.unravel(x), job.key).values


@jax.jit
def _way_to_minimum(answer: jax.Array, job: Job) -> tuple[jax.Array, jax.Array]:
    """From the answer to where Newton's method leads, and whether that is a minimum nearby.

    One step cannot tell: in a curved valley it leads only to the floor.
    """
    task = job.task

    def advance(x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        local = Differentials.at(x, _value, job, None)
        landscape = _survey(x, local.slope, local.hessian, task.box, task.widths)
        step = _newton_step(landscape, local.slope, damping_power=2 / 3)
        if task.box is not None:
            bound = jnp.where(landscape.at_upper, task.box.upper, task.box.lower)
            x = jnp.where(landscape.scales == 0, bound, x)
        has_arrived = _is_bowl(landscape) & (jnp.abs(step).max() <= _LAST_STEP)
        return task.clip(x + landscape.scales * step), has_arrived

    x, has_arrived = jax.lax.scan(advance, answer, length=_NEWTON_STEPS)
    is_near = has_arrived[-1] & (jnp.abs(x - answer) <= _NEAR * task.widths).all()
    return jnp.where(is_near, x - answer, 0), is_near


class _Landscape(NamedTuple):
    """The function around the answer."""

    slope: jax.Array
    hessian: jax.Array
    at_upper: jax.Array
    scales: jax.Array  # the starting widths, and 0 for a coordinate that a bound holds

    @property
    def curvature(self) -> jax.Array:
        return self.scales[:, None] * self.hessian * self.scales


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
    return _Landscape(slope, hessian, at_upper, jnp.where(held, 0, widths))


def _is_bowl(landscape: _Landscape) -> jax.Array:
    """False at a saddle, and on a straight slope however gentle."""
    curvature, slope = landscape.curvature, landscape.scales * landscape.slope
    slack = _resolution(slope) * jnp.abs(curvature).max()
    lifted = curvature + jnp.where(slack > 0, slack, 1) * jnp.eye(len(slope), dtype=slope.dtype)
    return jnp.isfinite(jnp.linalg.cholesky(lifted)).all() & (curvature.any(1) | (slope == 0)).all()


@functools.partial(jax.jit, static_argnames="damping_power")
def _newton_step(landscape: _Landscape, slope: jax.Array, damping_power: float = 0.5) -> jax.Array:
    """In starting widths. It is damped, since the minimum need not be isolated."""
    curvature = landscape.curvature
    sizes = jnp.abs(curvature).max(1)  # each row's own, so that a coordinate's units do not matter
    damping = float(jnp.finfo(sizes.dtype).eps) ** damping_power * sizes
    damped = curvature + jnp.diag(jnp.where(damping > 0, damping, 1))
    return -jnp.linalg.solve(damped, landscape.scales * slope)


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
    landscape: _Landscape,
    is_valid: jax.Array,
    d_value: jax.Array,
    d_slope: jax.Array,
    d_box: Box | None,
) -> tuple[jax.Array, jax.Array]:
    """How the minimum and its value move. A held coordinate moves with its bound."""
    slope, hessian, at_upper, scales = landscape
    held, d_held = scales == 0, jnp.zeros_like(slope)
    if d_box is not None:
        d_held = jnp.where(at_upper, d_box.upper, jnp.where(held, d_box.lower, 0))
    # The factor is NaN unless the minimum is isolated, which only the point's derivative needs.
    curvature = landscape.curvature + jnp.diag(held.astype(slope.dtype))
    push = scales * (d_slope + matmul(hessian, d_held))
    d_x = d_held - scales * jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(curvature), True), push)
    validity = jnp.where(is_valid, 1, jnp.nan)
    return validity * d_x, validity * (d_value + (slope * d_held).sum().astype(d_value.dtype))
