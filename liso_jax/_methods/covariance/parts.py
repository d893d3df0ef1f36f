"""Which parts suit a problem and a batch size."""

import math
from typing import Any

import optax

from liso_jax._methods.covariance.annealing import Annealing
from liso_jax._methods.covariance.batches import Slots
from liso_jax._methods.covariance.challenging import NoisyEngine
from liso_jax._methods.covariance.constrained import ConstrainedEngine
from liso_jax._methods.covariance.distribution import Diagonal, Full, LowRank
from liso_jax._methods.covariance.engine import Engine
from liso_jax._methods.covariance.restarts import Restarts
from liso_jax._methods.covariance.run import Learner
from liso_jax._methods.covariance.separable import Separable
from liso_jax._methods.covariance.surrogate import Pairs, Surrogate, Window
from liso_jax._problem.task import Task

_MOST_FULL = 128  # coordinates: beyond, a full covariance learns too slowly to be worth its cost
_WIDE = 128  # from this size on, one batch is enough for a fit
_MOST_LANES = 4  # their starting widths span a factor of 64
_LANE = 256  # more points a run hardly shorten it, once they outnumber the Hessian's entries
_MOST_PROBES = 16
_FEW = 32  # noisy coordinates, up to which pairs can measure curvature


def default_size(task: Task, averages: bool) -> int:
    """With a slot more for the probe that restores feasibility."""
    return _population(task, averages) + (task.limits is not None)


def _population(task: Task, averages: bool) -> int:
    """CMA-ES's, or less where the surrogate learns from every batch."""
    if averages:
        return 2 * max(8 if task.dim > _FEW else 6, math.isqrt(task.dim) // 2)
    if _surrogate(task.dim, 1, 1) is None:
        return 4 + int(3 * math.log(task.dim))
    return max(3 + int(2 * math.log(task.dim)), 5)


def assemble(task: Task, size: int, optimizer: optax.GradientTransformation | None) -> Engine:
    averages, is_free = task.stochastic, task.limits is None
    if optimizer is not None or (averages and task.dim > _FEW):
        separable = Separable(Slots(size, 0, True, has_wide_pairs=False), optimizer=optimizer)
        form = Diagonal if task.sigma.ndim == 1 else Full
        engine = Engine if is_free else ConstrainedEngine
        return engine(size, 1, form, separable, Restarts(size, sweeps=False), may_restart=False)
    lanes = size // max(_LANE, 2 * task.dim**2) if is_free and not averages else 1
    lanes = min(max(lanes, 1), _MOST_LANES)
    share = size // lanes
    is_wide = share >= _WIDE
    probes = 0 if averages else min(2 * (share // 64), _MOST_PROBES) if is_wide else 1
    slots = Slots(share, probes, averages or is_wide, has_wide_pairs=averages)
    surrogate = _surrogate(task.dim, share, (share - probes) // 2)
    learner = Learner(slots, surrogate, pacing=Annealing(slots) if averages else None)
    restarts = Restarts(share, sweeps=is_free and not slots.mirrored)
    kind = ConstrainedEngine if not is_free else NoisyEngine if averages else Engine
    shape = Full if task.dim <= _MOST_FULL else LowRank
    return kind(size, lanes, shape, learner, restarts, may_restart=not averages)


def _surrogate(dim: int, size: int, pairs: int) -> Surrogate[Any] | None:
    """None where there are too few points for even a slope."""
    if dim > _MOST_FULL:
        return None
    if size >= _WIDE:
        return Pairs(size) if pairs >= 1.25 * dim else None
    window = Window.of(dim)
    return window if window.size > 2 * dim + 1 else None
