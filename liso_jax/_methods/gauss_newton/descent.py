"""One run of Gauss-Newton in a trust region, however it comes by its Jacobian.

A batch opens with the damped step, and its other points measure slopes right beside it.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from liso_jax._jax.structs import select
from liso_jax._math.weights import ratio
from liso_jax._methods.gauss_newton.levenberg_marquardt import Step, damped_step
from liso_jax._methods.gauss_newton.scales import (
    Scales,
    precision,
    rounding,
)
from liso_jax._problem.task import Task

_POOR, _GOOD = 0.1, 0.7  # of the predicted gain: DFO-LS's defaults, as are the factors of 2
_FIRST_NOISE = 0.01  # of the residuals, until a repeat has measured it
BENDING = 30  # times the slopes: the most curvature that a smooth model is taken to have
_NEAR, _NEAR_STEPS = 0.05, 3  # in standard errors: so many steps of less than this end a run


class Told(NamedTuple):
    """A batch, a row for each point."""

    points: Float[Array, "n d"]
    residuals: Float[Array, "n m"]  # over `scale`
    constraints: Float[Array, "n c"] | None
    has_value: Bool[Array, " n"]
    scale: Scalar


class Run(NamedTuple):
    """Steps and offsets are in `scales.units`, and residuals are over the search's scale."""

    centre: Float[Array, " d"]  # until the run has begun, its start
    value: Scalar  # the model's, at the centre; +inf until the start is evaluated
    first: Scalar  # the greatest norm that the residuals have had there
    model: Any
    scales: Scales
    step: Float[Array, " d"]  # the next to try
    radius: Scalar
    poor_steps: Int[Array, ""]  # in a row
    near_steps: Int[Array, ""]  # those that promised next to nothing
    noise: Scalar  # or jitter, over the residuals' norm. Under noise NaN until it is measured
    is_regular: Bool[Array, ""]  # whether the Jacobian has full rank, apart from what bounds hold
    signs: Float[Array, " d"]  # that each coordinate keeps, or 0

    @property
    def has_begun(self) -> Bool[Array, ""]:
        return self.value < jnp.inf

    @property
    def has_converged(self) -> Bool[Array, ""]:
        return self.near_steps >= _NEAR_STEPS

    @property
    def noise_level(self) -> Scalar:
        return jnp.where(jnp.isnan(self.noise), _FIRST_NOISE, self.noise)

    @property
    def norm(self) -> Scalar:
        return jnp.where(self.has_begun, self.value, 0) ** 0.5


@dataclasses.dataclass(frozen=True)
class Descent(abc.ABC):
    """The trust region, for batches of `size` points. It keeps inside the bounds by itself."""

    task: Task
    size: int
    stops_early: bool

    def start(self, centre: Float[Array, " d"], signs: Array, spent: Any = None) -> Run:
        """`spent` is the model of a run that has ended."""
        task, zero, count = self.task, np.zeros((), self.task.dtype), np.int32(0)
        fields: dict[str, Any] = {
            "value": zero + np.inf,
            "first": zero,
            "model": self._blank(spent),
            "scales": Scales.start(task, centre, _FIRST_NOISE * task.stochastic),
            "step": np.zeros(task.dim, task.dtype),
            "radius": zero + 1,
            "poor_steps": count,
            "near_steps": count,
            "noise": zero + np.nan if task.stochastic else zero,
            "is_regular": np.False_,
        }
        return Run(centre=centre, signs=signs, **fields)

    @abc.abstractmethod
    def propose(self, run: Run) -> Float[Array, "n d"]: ...

    @abc.abstractmethod
    def update(self, run: Run, told: Told) -> Run:
        """Learns from a whole batch, in the order drawn."""

    @abc.abstractmethod
    def promise(self, run: Run) -> Scalar:
        """The gain that the model expects of the next step. Infinite while it lacks a slope."""

    @abc.abstractmethod
    def _blank(self, spent: Any) -> Any: ...

    def _target(self, run: Run) -> Float[Array, " d"]:
        x = run.centre + run.scales.units * run.step
        return self.task.clip(jnp.where(run.signs * (x - run.centre / 10) < 0, run.centre / 10, x))

    def _beside(self, run: Run, site: Float[Array, " d"]) -> Float[Array, " d"]:
        """Where each coordinate goes to measure its slope. At a bound, or at 0, it turns round."""
        move = run.scales.units * jnp.where(site < 0, -run.scales.widths, run.scales.widths)
        is_barred = (self.task.clip(site + move) != site + move) | (run.signs * (site + move) < 0)
        return self.task.clip(jnp.where(is_barred, site - move, site + move))

    def _rounding(self, run: Run) -> Scalar:
        return rounding(self.task, run.centre, run.norm, run.scales.units, run.scales.effects)

    def _blur(self, run: Run) -> Scalar:
        """The norm of what noise or rounding adds to the residuals."""
        return jnp.maximum(self._rounding(run), run.noise_level * run.norm)

    def _judged(
        self, run: Run, length: Scalar, gain: Scalar, hoped: Scalar, counts: Array
    ) -> tuple[Run, Bool[Array, ""]]:
        """After a step, and whether it is taken: on the model's word, if jitter hides its gain."""
        task, blur = self.task, self._blur(run)
        doubt = 0 if task.stochastic else 2 * blur * run.norm / task.num_residuals**0.5
        is_taken = counts & ((gain > 0) | (jnp.maximum(hoped, -gain) < doubt))
        quality = jnp.where(is_taken & (hoped > 0), gain / hoped, 0)
        finest = self._noise(run) ** 0.5
        shrunk = jnp.maximum(jnp.clip(length, run.radius / 5, run.radius) / 2, finest)
        radius = jnp.where(quality > _GOOD, jnp.maximum(run.radius, 2 * length), run.radius)
        radius = jnp.where(quality > _POOR, radius, shrunk)
        poor_steps = jnp.where((quality > _POOR) & (length > finest), 0, run.poor_steps + 1)
        return run._replace(radius=radius, poor_steps=poor_steps), is_taken

    def _jitter(self, run: Run, miss: Array, doubt: Array) -> Array:
        """What a point shows of it, that misses the model by more than bending can explain.

        `doubt` is what a curvature as large as the slopes would make it miss by.
        """
        is_rough = miss > BENDING * run.scales.effects.max() * doubt + 4 * self._blur(run)
        return jnp.where(is_rough & (miss < run.norm) & ~run.scales.tries.any(), miss / 2**0.5, 0)

    def _with_jitter(self, run: Run, jitter: Scalar) -> Run:
        """If any has shown, the slopes are measured again, and the trust region opens again."""
        scales = run.scales.for_jitter(self.task, jitter, run.first)
        radius = jnp.maximum(run.radius, 5 * jnp.abs(scales.widths).max())
        noise, none = jnp.minimum(ratio(jitter, run.norm), 1), jnp.int32(0)
        rough = run._replace(
            scales=scales, radius=radius, noise=noise, near_steps=none, poor_steps=none
        )
        return select(jitter > 0, rough, run)

    def _rescaled(
        self, run: Run, effects: Array, is_measured: Array, scale: Scalar
    ) -> tuple[Run, Float[Array, " d"], Bool[Array, " d"]]:
        """With new units. Also by how much each is longer, and which slopes to measure again."""
        first, noise = jnp.maximum(run.first, run.norm), run.noise_level * run.norm
        scales, is_doubted = run.scales.after(
            self.task, run.centre, effects, is_measured, (first, run.norm, noise), scale
        )
        return run._replace(scales=scales, first=first), scales.units / run.scales.units, is_doubted

    def _solved(
        self, run: Run, products: Float[Array, "d+1 d+1"], iterations: int
    ) -> tuple[Step, Bool[Array, " d"]]:
        """The step, and the coordinates that a bound holds."""
        is_held, box = jnp.zeros(self.task.dim, bool), self.task.box
        if box is not None:  # the gradient pushes them against it
            is_held = jnp.where(
                products[-1, :-1] > 0, run.centre <= box.lower, run.centre >= box.upper
            )
            is_out = jnp.append(is_held, False)
            products = jnp.where(is_out[:, None] | is_out, 0, products)
        return damped_step(products, run.radius, iterations), is_held

    def _nearness(self, run: Run, promise: Scalar, scale: Scalar) -> Int[Array, ""]:
        """How many near steps one counts for, if it promises this much."""
        task, eps = self.task, precision(self.task)
        variance = task.criterion.tolerance(run.value, task.num_residuals, task.dim, scale)
        grain = self._rounding(run) + eps * run.scales.effects.max()
        noise = 2 * run.noise_level**2 * run.value * task.dim / task.num_residuals
        is_near = promise <= jnp.maximum(_NEAR**2 * variance + noise, (2 * grain) ** 2)
        is_there = promise <= (1e-7 + eps**0.5) * variance
        return jnp.where(is_there, _NEAR_STEPS, is_near).astype(jnp.int32)

    def _with_step(self, run: Run, step: Float[Array, " d"], turns: Bool[Array, " d"]) -> Run:
        length = jnp.linalg.norm(step)
        scales = run.scales.for_step(
            self.task, run.centre, length, self._rounding(run), self._noise(run), turns
        )
        return run._replace(step=step, scales=scales)

    def _noise(self, run: Run) -> Scalar:
        """In units of the curvature, which is taken to be as large as the slopes.

        Its root is the offset at which noise and curvature spoil a difference equally.
        """
        slopes = jnp.linalg.norm(run.scales.effects) / self.task.dim**0.5
        slopes = jnp.where(run.scales.tries.any(), run.first, slopes)
        share = jnp.where(slopes > 0, run.norm / slopes, 1)
        return jnp.clip(run.noise_level * share, precision(self.task), _POOR)
