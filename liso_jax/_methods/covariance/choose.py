"""Which parts suit a problem and a batch size."""

import math

import jax
import jax.numpy as jnp
import optax

from liso_jax._jax.structs import replace
from liso_jax._methods.covariance.gaussian import Diagonal, Full, LowRank
from liso_jax._methods.covariance.handlers.constraints import Constraints
from liso_jax._methods.covariance.handlers.whole_numbers import WholeNumbers
from liso_jax._methods.covariance.restarts.bipop import Bipop
from liso_jax._methods.covariance.restarts.challenges import Challenges
from liso_jax._methods.covariance.restarts.islands import Islands
from liso_jax._methods.covariance.restarts.schedule import OneRun
from liso_jax._methods.covariance.search import Engine
from liso_jax._methods.covariance.strategies.exact import Exact
from liso_jax._methods.covariance.strategies.noisy import Noisy
from liso_jax._methods.covariance.strategies.separable import Separable
from liso_jax._methods.covariance.strategy import Strategy
from liso_jax._methods.covariance.surrogate.fits import PairFit, WindowFit
from liso_jax._methods.covariance.surrogate.steering import Surrogate
from liso_jax._methods.gauss_newton.descent import GaussNewton
from liso_jax._methods.gauss_newton.multistart import Multistart
from liso_jax._problem.task import Task

_MOST_FULL = 128  # coordinates: beyond, a full covariance learns too slowly to be worth its cost
_WIDE = 128  # from this size on, one batch is enough for a fit
_MOST_ISLANDS = 4
_ISLAND = 256  # more points a run hardly shorten it, once they outnumber the Hessian's entries
_FEW = 32  # noisy coordinates, up to which pairs can measure curvature


def models_residuals(task: Task, optimizer: optax.GradientTransformation | None) -> bool:
    """Else a fit is searched like any function, by its sum of squares."""
    is_plain = task.lattice is None and optimizer is None
    return task.num_residuals > 0 and is_plain and not (task.stochastic and task.limits)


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
    optimizer: optax.GradientTransformation | None,
    xtol: float | jax.Array | None,
    ftol: float | jax.Array | None,
) -> Engine:
    if models_residuals(task, optimizer):
        count = max(size // (task.dim + 1), 1)
        starts = Multistart(GaussNewton(task, size // count), count, size, xtol, ftol)
        return Engine(replace(task, box=None), size, Diagonal, starts)  # no fold into the bounds
    is_free = task.limits is None
    if optimizer is not None or (task.stochastic and task.dim > _FEW):
        runs = OneRun(_restricted(Separable(task, size, optimizer)))
        return Engine(task, size, Diagonal if task.sigma.ndim == 1 else Full, runs)
    if task.stochastic:
        noisy = _restricted(Noisy(task, size, _surrogate(task, size)))
        return Engine(task, size, Full, Challenges(noisy))

    islands = min(max(size // max(_ISLAND, 2 * task.dim**2), 1), _MOST_ISLANDS) if is_free else 1
    share = size // islands
    surrogate, is_wide = _surrogate(task, share), share >= _WIDE
    # With a determined fit most small batches gain, so one that fails means something.
    backtracks = is_free and not is_wide and surrogate.is_determined(task.dim)
    bipop = Bipop(
        _restricted(Exact(task, share, surrogate, is_wide, backtracks)),
        # A sweep gains one coordinate a batch, and evaluates its centre in each.
        sweeps=is_free and not is_wide and task.may_repeat,
        cools=is_free,
        polishes_gains=not is_free and task.lattice is not None,
        xtol=xtol,
        ftol=ftol,
    )
    form = Full if task.dim <= _MOST_FULL else LowRank
    return Engine(task, size, form, bipop if islands == 1 else Islands(bipop, islands, size))


def _restricted(strategy: Strategy) -> Strategy:
    task, size = strategy.task, strategy.size
    if task.lattice is not None:
        strategy = WholeNumbers(task, size, strategy, task.lattice)
    if task.limits is not None:
        strategy = Constraints(task, size, strategy, jax.tree.map(jnp.asarray, task.limits))
    return strategy


def _surrogate(task: Task, size: int) -> Surrogate:
    if task.dim > _MOST_FULL:
        return Surrogate(None)
    if size >= _WIDE:
        fit = PairFit(size, has_secant=task.limits is None)
        return Surrogate(fit if size // 2 > 1.25 * task.dim else None)
    return Surrogate(WindowFit.of(task.dim))
