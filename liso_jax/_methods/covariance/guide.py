"""The quadratic model's part in the search: as large as its record of predictions has earned."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from liso_jax._math import quadratic
from liso_jax._math.linalg import matmul
from liso_jax._methods.covariance.gaussian import Gaussian
from liso_jax._problem.task import Task

MODEL_LIMIT = 48  # the most coordinates that get a model
_POINTS_PER_COEFFICIENT = 1.5
_MOST_POINTS = 288

# Trust rises from 0 to 1 as the model's error falls from the first of these to the second.
_USELESS_ERROR, _TRUSTED_ERROR = 1.3, 0.35
_ERROR_RATE = 0.25
_NUGGET = 0.025  # the noise that the fit assumes, per unit of error
_REST = 3  # generations without a fit, after a useless one

# Lengths are in units of a typical draw.
_LEAST_RADIUS, _MOST_RADIUS = 1.1, 2.2
_RADIUS_GROWTH, _RADIUS_KEPT = 2.0, 0.83
_USUAL_STEP = 0.7

# How far one fit may change the distribution.
_SHAPE_RATE, _SHAPE_FLOOR, _SHAPE_CEILING = 0.42, 0.035, 100.0
_SIZE_RATE, _MOST_SHRINK, _MOST_GROWTH = 0.47, 1.65, 1.1


class Memory(NamedTuple):
    """The latest points, oldest first."""

    points: jax.Array
    values: jax.Array


class Guide(NamedTuple):
    log_error: jax.Array  # a fading mean over the fits
    radius: jax.Array  # of the candidate's step, in lengths of a typical draw
    rest: jax.Array  # generations to skip before the next fit
    candidate: jax.Array
    has_candidate: jax.Array

    @property
    def is_lost(self) -> jax.Array:
        """Whether the model predicts hardly better than a constant."""
        return self.log_error > -0.2


class Verdict(NamedTuple):
    """How the candidate in a batch did."""

    point: jax.Array
    was_tried: jax.Array
    won: jax.Array  # it is the best point of the run


def empty_memory(task: Task) -> Memory:
    coefficients = (task.dim + 1) * (task.dim + 2) // 2
    size = min(int(_POINTS_PER_COEFFICIENT * coefficients) + 12, _MOST_POINTS)
    return Memory(
        jnp.zeros((task.dim, size), task.dtype), jnp.full(size, jnp.inf, task.value_dtype)
    )


def remember(memory: Memory, points: jax.Array, values: jax.Array) -> Memory:
    size = len(memory.values)
    return Memory(
        jnp.concatenate([memory.points, points], 1)[:, -size:],
        jnp.concatenate([memory.values, values])[-size:],
    )


def first_guide(mean: jax.Array, try_start: bool) -> Guide:
    zero = jnp.zeros((), mean.dtype)
    return Guide(zero, zero + _MOST_RADIUS, jnp.zeros((), jnp.int32), mean, jnp.array(try_start))


def judge(run_best: jax.Array, points: jax.Array, values: jax.Array, marks: jax.Array) -> Verdict:
    """The verdict on the candidate, which is a batch's first point if `marks` says so."""
    was_tried = marks[0] & jnp.isfinite(run_best)
    return Verdict(
        points[:, 0], was_tried, was_tried & (values[0] <= values.min()) & (values[0] < run_best)
    )


def after_batch(guide: Guide, verdict: Verdict, ends_generation: jax.Array) -> Guide:
    factor = jnp.where(verdict.won, _RADIUS_GROWTH, jnp.where(verdict.was_tried, _RADIUS_KEPT, 1))
    return guide._replace(
        radius=jnp.clip(
            guide.radius * factor.astype(guide.radius.dtype), _LEAST_RADIUS, _MOST_RADIUS
        ),
        rest=guide.rest - ends_generation,
        has_candidate=jnp.array(False),
    )


def steer(
    gaussian: Gaussian, guide: Guide, memory: Memory, verdict: Verdict, batch_size: int
) -> tuple[Gaussian, Guide, jax.Array]:
    """Fits the model, proposes its minimum, and moves the distribution as far as it is trusted.

    Returns:
        The distribution, the guide, and the whitened move of the mean.
    """
    dim = len(gaussian.mean)
    z = gaussian.whiten(jnp.concatenate([verdict.point[:, None], memory.points], 1))
    jump = jnp.where(verdict.won, z[:, 0], 0)
    gaussian = gaussian._replace(mean=jnp.where(verdict.won, verdict.point, gaussian.mean))
    newest = min(max(batch_size, 6), len(memory.values) // 3)
    nugget = _NUGGET * jnp.exp(0.9 * guide.log_error)
    model = quadratic.fit(z[:, 1:] - jump[:, None], memory.values, newest, nugget)
    log_error = jnp.log(jnp.clip(model.error, 1e-8, 2))
    log_error = guide.log_error + _ERROR_RATE * (log_error - guide.log_error)
    trust = (math.log(_USELESS_ERROR) - log_error) / math.log(_USELESS_ERROR / _TRUSTED_ERROR)
    trust = jnp.where(model.is_sound, trust.clip(0, 1), 0).astype(log_error.dtype)

    step, curvatures = quadratic.damped_step(model, guide.radius * dim**0.5)
    length = jnp.linalg.norm(step) / dim**0.5 + 1e-12
    move = step * trust / jnp.maximum(length, 1)

    level = jnp.exp(jnp.log(curvatures + 1e-3 * curvatures.mean()).mean())
    stiffness = jnp.log(jnp.minimum(curvatures / level, _SHAPE_CEILING) + _SHAPE_FLOOR)
    stretch = jnp.expm1(-_SHAPE_RATE * trust**0.7 * (stiffness - stiffness.mean()))
    # The width follows the length of the model's steps, but grows only on a step that paid off.
    misfit = jnp.log(length / _USUAL_STEP).clip(
        -_MOST_SHRINK, jnp.where(verdict.won, _MOST_GROWTH, 0)
    )
    steered = gaussian.reshaped(
        matmul(model.axes * stretch, model.axes.T),
        jnp.exp(_SIZE_RATE * trust**1.7 * misfit),
    )

    is_useless = (trust == 0) & jnp.isfinite(memory.values[0])
    guide = guide._replace(
        log_error=log_error,
        rest=jnp.where(is_useless, _REST, 0).astype(jnp.int32),
        candidate=gaussian.place(step),
        has_candidate=trust > 0,
    )
    return steered._replace(mean=gaussian.place(move)), guide, jump + move
