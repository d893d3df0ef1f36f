"""The gradient engine's rate: its step, as a multiple of the way to the Laplace average."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from liso_jax._math import weights
from liso_jax._problem.task import Task

MEMORY = 10  # batches, for the running statistics

_TOP_RATE, _LEAST_RATE = 3.7, 1e-4
_LAST_SHARE = 0.05  # of the top rate, which is all that is allowed at the end of the budget
_FIRST_SHARE, _WARM_UP = 0.3, 60.0  # the share at first, and the batches in which it gains 1
_RATE_GAIN = 0.05
_PATH_DECAY = 0.8
_RECOVERY = 0.002  # of the top rate, in each batch after a setback


class Pace(NamedTuple):
    """Whether successive steps agree, and the rate that follows from it."""

    path: jax.Array  # the recent directions, with a length near 1 if they are independent
    alignment: jax.Array  # of a direction with the path, in standard deviations; a running mean
    rate: jax.Array
    top_rate: jax.Array

    @classmethod
    def first(cls, task: Task) -> "Pace":
        zero = jnp.zeros((), task.dtype)
        return cls(jnp.zeros(task.dim, task.dtype), zero, zero + _TOP_RATE, zero + _TOP_RATE)

    def warmed_rate(self, batches: jax.Array) -> jax.Array:
        """Long steps wander where f is flat, so an easy problem gets short ones first."""
        return self.rate * jnp.minimum(_FIRST_SHARE + batches / _WARM_UP, 1)

    def adapted(
        self, task: Task, num_evals: jax.Array, direction: jax.Array, part: jax.Array
    ) -> "Pace":
        """Shortens steps that undo each other, and all steps as the budget runs out."""
        unit = weights.ratio(direction, jnp.sqrt((direction * direction).sum()))
        alignment = jnp.clip((unit * self.path).sum() * math.sqrt(task.dim), -3, 3)
        left = jnp.maximum(1 - num_evals.astype(task.dtype) / max(task.budget, 1), _LAST_SHARE)
        rate = self.rate * jnp.exp(_RATE_GAIN * part * alignment)
        return Pace(
            _PATH_DECAY * self.path + math.sqrt(1 - _PATH_DECAY**2) * unit,
            self.alignment + part * (alignment - self.alignment) / MEMORY,
            jnp.clip(rate, _LEAST_RATE, self.top_rate * left),
            jnp.minimum(self.top_rate * (1 + part * _RECOVERY), _TOP_RATE),
        )
