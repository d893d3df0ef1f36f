"""The search in many noisy coordinates: Laplace weights on ranks, and a sigma for each coordinate.

A batch holds the centre a few times, and then mirrored pairs. `_math.success_rule` has the rule.
"""

import dataclasses
import math

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Scalar

from liso_jax._math import ranks, weights
from liso_jax._math.linalg import matmul
from liso_jax._math.success_rule import GROUP, Evidence, Pace, SuccessRule
from liso_jax._methods.covariance import moves, rounding
from liso_jax._methods.covariance.batches import Clock, Told
from liso_jax._methods.covariance.distribution import Gaussian
from liso_jax._methods.covariance.run import Learner, Run, resolution, within_bounds
from liso_jax._methods.covariance.weighing import Weights
from liso_jax._problem.task import Task

_FORGETTING = 2.0  # in the answer, the mean of batch t weighs t to this power
_FURTHEST = 5.0  # sigmas: a batch that is told late may lie far from today's mean


@dataclasses.dataclass(frozen=True)
class Separable(Learner):
    optimizer: optax.GradientTransformation | None = None

    @property
    def averages(self) -> bool:
        return True

    def start(self, task: Task, gaussian: Gaussian, learning_rate: Scalar) -> Run:
        motion = self.optimizer and moves.start(self.optimizer, task, gaussian.mean)
        run = super().start(task, gaussian, learning_rate)
        return run._replace(gauge=(Pace.start(gaussian.mean), motion))

    def draw(
        self, task: Task, run: Run, normals: Float[Array, "d n"], must_probe: Array
    ) -> tuple[Array, ...]:
        gaussian, is_sample = run.gaussian, jnp.arange(self.slots.size) >= self._centres
        log_size = gaussian.log_size + math.log(2 * math.pi) / 2
        log_q = -(normals * normals).sum(0) / 2 - task.dim * log_size
        points = gaussian.mean[:, None] + gaussian.offsets(normals * is_sample)
        return points, jnp.where(is_sample, log_q, jnp.inf), is_sample

    def _learn(
        self, task: Task, run: Run, told: Told, seen: Array, record: Scalar, clock: Clock
    ) -> tuple[Run, Weights]:
        assert run.average is not None
        old, (pace, motion) = run.gaussian, run.gauge
        is_sample = told.evaluated & told.is_sample
        is_centre = told.evaluated & (told.slots >= 0) & (told.slots < self._centres)
        values = weights.usable(told.values, weights.least(told.values))
        pull = ranks.laplace_weights(values, is_sample).astype(task.dtype)

        z = (told.points - old.mean[:, None]) / old.widths[:, None]
        z, w = jnp.nan_to_num(z).clip(-_FURTHEST, _FURTHEST), ranks.centred(pull, is_sample)
        curvature = matmul(z * z, w)
        success = ranks.success_rate(values, is_sample, is_centre).astype(task.dtype)
        evidence = Evidence(matmul(z, w), curvature - curvature.mean(), success)

        is_noisy = task.stochastic and not task.shares_noise
        rule = SuccessRule.of(self.slots.size, self.slots.size if is_noisy else 1)
        left = (clock.left / max(task.budget, 1)).astype(task.dtype)
        pace, step, log_growth = rule.step(pace, evidence, left, old.widths / task.widths)
        offset = old.widths * step
        if self.optimizer is not None:
            way = old.widths * evidence.slope
            offset, motion = moves.offset(self.optimizer, task, motion, old.mean, way)

        if task.lattice is not None:
            is_held = rounding.is_narrow(task.lattice, old) & (log_growth > 0)
            log_growth = jnp.where(is_held, 0, log_growth)
        floor = jnp.log(4 * resolution(task, old.mean) / old.widths)
        gaussian = old._replace(mean=old.mean + offset).scaled(jnp.maximum(log_growth, floor))
        average = run.average.updated(gaussian, gaussian.mean - old.mean, 1.0, _FORGETTING)
        run = run._replace(
            gaussian=within_bounds(task, gaussian), gauge=(pace, motion), average=average
        )
        best = weights.least(values)
        return run, Weights(pull, 0 * pull, 0 * best + ranks.ALPHA, best, 0 * best, 0 * best)

    @property
    def _centres(self) -> int:
        """An even number, so that the pairs stay whole, unless that leaves too few of them."""
        size = self.slots.size
        return 2 * max(size // GROUP, 1) if size >= 8 else 1
