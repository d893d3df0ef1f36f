"""How one run is going, and when it is over."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from liso_jax._methods.covariance.gaussian import Gaussian
from liso_jax._methods.covariance.restarts import Kind, Plan
from liso_jax._methods.covariance.selection import Selection
from liso_jax._problem.task import Task

_VALUE_RESOLUTION = 16  # in units of the last place
_FLAT_LEAK = 0.3
# A run is hopeless once its spread of values is this share of how far it trails the best point.
_HOPELESS, _HOPELESS_IF_SMALL = 0.01, 0.05
_CREEP_WIDTH = 0.002  # of the starting width
_ROUGH_POWER = 1.25  # a smooth function's spread of values goes as the width squared

# How long a run may go without progress, in evaluations a coordinate.
_STALL_PATIENCE = 45.0
_CREEP_PATIENCE = 25.0
_SWEEP_TRIAL, _SWEEP_PATIENCE = 12.0, 50.0  # before a sweep's first gain, and after it


class Run(NamedTuple):
    best: jax.Array
    rival: jax.Array  # the best value of earlier runs
    level: jax.Array  # a fading mean of the batches' medians
    best_level: jax.Array
    stalled: jax.Array  # batches since the best value or the level last fell
    flat: jax.Array  # a leaky count of batches whose values could not be told apart
    first_spread: jax.Array  # of the level above the best value
    halved_spread: jax.Array  # that spread when it last halved
    creeping: jax.Array  # batches on rough ground since then

    @property
    def has_gained(self) -> jax.Array:
        return self.best < self.rival - _resolution(self.best)


def new_run(rival: jax.Array) -> Run:
    worst, zero = jnp.full_like(rival, jnp.inf), jnp.zeros((), jnp.int32)
    return Run(worst, rival, worst, worst, zero, jnp.zeros_like(rival), worst, worst, zero)


def watch(
    run: Run,
    plan: Plan,
    chosen: Selection,
    best: jax.Array,
    width: jax.Array,
    defies_model: jax.Array,
) -> Run:
    """Takes in a batch. `best` counts the model's candidate too; `width` is 1 at the start."""
    median, fade = chosen.best + chosen.spread, (0.2 / plan.pooled).astype(best.dtype)
    level = jnp.where(jnp.isfinite(run.level), run.level + fade * (median - run.level), median)
    level = jnp.where(jnp.isfinite(median), level, run.level)
    improved = jnp.where(
        plan.is_a(Kind.SWEEP),
        best < jnp.minimum(run.best, run.rival) - _resolution(best),
        (best < run.best) | (level < run.best_level),
    )
    # A sigma that is far too small blurs each batch too, but the values still fall between them.
    is_blurred = (chosen.spread <= _resolution(chosen.best)) & ~(
        best < run.best - _resolution(best)
    )
    best = jnp.minimum(best, run.best)
    hopeless = jnp.where(plan.is_a(Kind.SMALL), _HOPELESS_IF_SMALL, _HOPELESS) * (best - run.rival)
    is_flat = is_blurred | (chosen.spread <= hopeless) | jnp.isinf(best) | _is_adrift(chosen, best)

    # On ground that is rough at every scale, a narrow search can make tiny gains for ever.
    spread = level - best
    has_halved = spread < run.halved_spread / 2
    is_rough = defies_model & (spread > run.first_spread * width**_ROUGH_POWER)
    return Run(
        best=best,
        rival=run.rival,
        level=level,
        best_level=jnp.fmin(level, run.best_level),
        stalled=jnp.where(improved, 0, run.stalled + 1),
        flat=jnp.where(is_flat, run.flat + 1, jnp.maximum(run.flat - _FLAT_LEAK, 0)),
        first_spread=jnp.where(jnp.isfinite(run.first_spread), run.first_spread, spread),
        halved_spread=jnp.where(has_halved, spread, run.halved_spread),
        creeping=jnp.where(has_halved, 0, run.creeping + (is_rough & (width < _CREEP_WIDTH))),
    )


def has_strayed(run: Run, chosen: Selection) -> jax.Array:
    """Whether the run drew the best point of all, and then went on to a worse basin."""
    return run.has_gained & _is_adrift(chosen, run.best)


def has_settled(run: Run, task: Task, gaussian: Gaussian) -> jax.Array:
    """Whether neither the values nor the points of the run can be told apart any more."""
    resolution = jnp.finfo(task.dtype).eps * (jnp.abs(gaussian.mean) + 1e-4 * task.widths)
    return (run.flat >= 4 + task.dim // 8) | (gaussian.widths < resolution).all()


def is_over(run: Run, plan: Plan, task: Task, gaussian: Gaussian, batch_size: int) -> jax.Array:
    unit = task.dim / batch_size  # batches, for one evaluation a coordinate
    is_sound = jnp.isfinite(gaussian.mean + gaussian.widths).all() & (gaussian.scales > 0).all()
    is_stuck = run.stalled > 15 * plan.pooled + _STALL_PATIENCE * unit
    is_stuck |= run.creeping > _CREEP_PATIENCE * max(unit, 1) * plan.pooled
    return jnp.where(
        plan.is_a(Kind.SWEEP),
        run.stalled > unit * jnp.where(run.has_gained, _SWEEP_PATIENCE, _SWEEP_TRIAL),
        has_settled(run, task, gaussian) | is_stuck | ~is_sound,
    )


def _is_adrift(chosen: Selection, best: jax.Array) -> jax.Array:
    return chosen.spread < _HOPELESS * (chosen.best - best - _resolution(best))


def _resolution(value: jax.Array) -> jax.Array:
    return _VALUE_RESOLUTION * jnp.finfo(value.dtype).eps * jnp.abs(value)
