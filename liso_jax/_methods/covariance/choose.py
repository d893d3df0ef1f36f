"""Which parts suit a problem and a batch size."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import optax

from liso_jax._methods.covariance.engine import Engine
from liso_jax._methods.covariance.gaussian import Diagonal, Full, LowRank
from liso_jax._methods.covariance.handlers.constraints import Constraints
from liso_jax._methods.covariance.handlers.whole_numbers import WholeNumbers
from liso_jax._methods.covariance.restarts.bipop import Bipop
from liso_jax._methods.covariance.restarts.challenges import Challenges, OneRun
from liso_jax._methods.covariance.restarts.evolution import Evolution
from liso_jax._methods.covariance.restarts.islands import Islands
from liso_jax._methods.covariance.strategies.exact import Exact
from liso_jax._methods.covariance.strategies.noisy import Noisy
from liso_jax._methods.covariance.strategies.separable import Separable
from liso_jax._methods.covariance.strategy import Strategy
from liso_jax._methods.covariance.surrogate.fits import PairFit, WindowFit
from liso_jax._methods.covariance.surrogate.steering import Surrogate
from liso_jax._methods.covariance.tuning import Tuning
from liso_jax._problem.task import Task

_MOST_FULL = 128  # coordinates: beyond, a full covariance learns too slowly to be worth its cost
_MOST_EVOLVED = 256  # coordinates: beyond, no budget lets a population converge
_WIDE = 128  # from this size on, one batch is enough for a fit
_ISLAND = 256  # more points a run hardly shorten it, once they outnumber the Hessian's entries
_FEW = 32  # noisy coordinates, up to which pairs can measure curvature


def default_size(task: Task, averages: bool) -> int:
    """CMA-ES's, or less where the surrogate learns from every batch. Constraints add a probe."""
    if averages:
        size = 2 * max(8 if task.dim > _FEW else 6, math.isqrt(task.dim) // 2)
    elif task.dim > _MOST_FULL:
        size = 4 + int(3 * math.log(task.dim))
    else:
        size = max(3 + int(2 * math.log(task.dim)), 5)
    return size + (task.limits is not None)


def engine(
    task: Task,
    size: int,
    tuning: Tuning,
    optimizer: optax.GradientTransformation | None,
    xtol: float | jax.Array | None,
    ftol: float | jax.Array | None,
) -> Engine:
    is_free = task.limits is None
    if optimizer is not None or (task.stochastic and task.dim > _FEW):
        run = OneRun.around(_restricted(Separable(task, size, tuning, optimizer)))
        return Engine(run, Diagonal if task.sigma.ndim == 1 else Full)
    if task.stochastic:
        noisy = _restricted(Noisy(task, size, tuning, _surrogate(task, size, tuning)))
        return Engine(Challenges.around(noisy), Full)

    most_islands = tuning.most_islands if is_free else 1
    islands = min(max(size // max(_ISLAND, 2 * task.dim**2), 1), most_islands)
    share = size // islands
    surrogate, is_wide = _surrogate(task, share, tuning), share >= _WIDE
    # With a determined fit most small batches gain, so one that fails means something.
    backtracks = is_free and not is_wide and surrogate.is_determined(task.dim)
    bipop = Bipop.around(
        _restricted(Exact(task, share, tuning, surrogate, is_wide, backtracks)),
        # A sweep gains one coordinate a batch, and evaluates its centre in each.
        sweeps=is_free and not is_wide and task.may_repeat,
        cools=is_free,
        polishes_gains=not is_free and task.integrality is not None,
        xtol=xtol,
        ftol=ftol,
    )
    strategy = bipop if islands == 1 else Islands(task, size, tuning, bipop, islands)
    is_boxed = is_free and task.box is not None and task.integrality is None
    if is_boxed and not is_wide and task.dim <= _MOST_EVOLVED:
        strategy = Evolution.around(strategy, is_on=xtol is None and ftol is None)
    return Engine(strategy, Full if task.dim <= _MOST_FULL else LowRank)


def _restricted(strategy: Strategy[Any]) -> Strategy[Any]:
    task = strategy.task
    if task.integrality is not None:
        strategy = WholeNumbers.around(strategy, task.integrality)
    if task.limits is not None:
        strategy = Constraints.around(strategy, jax.tree.map(jnp.asarray, task.limits))
    return strategy


def _surrogate(task: Task, size: int, tuning: Tuning) -> Surrogate:
    if task.dim > _MOST_FULL or not tuning.has_surrogate:
        return Surrogate(None, tuning)
    if size >= _WIDE:
        fit = PairFit(size, has_secant=task.limits is None)
        return Surrogate(fit if size // 2 > 1.25 * task.dim else None, tuning)
    return Surrogate(WindowFit.of(task.dim), tuning)
