"""The starting scale of each coordinate: as given, or from the start and the bounds."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import PyTree
from liso_jax._problem.checks import is_concrete, require_memory
from liso_jax._problem.layout import Layout
from liso_jax._problem.logarithms import logarithms

_NO_BOUND = 1e6  # times the start's scale: such a range only stands for "none"
_WIDEST_LOG = float(np.log(_NO_BOUND)) / 4  # so that (1e-30, 1e30) does not throw the start away
_MOST_CHOSEN = 128  # more entries than this were drawn at random, so a small one means nothing
_CHANCE = 0.1  # an entry may be this much smaller than the default sigma, and mean nothing
_FIRST_LOOK = 0.4  # of a sigma that only the start suggests: widening is safer than narrowing


def is_matrix(sigma: PyTree) -> bool:
    """Whether `sigma` could be a factor of a covariance, whose entries may have any sign."""
    shape: Any = getattr(sigma, "shape", ())
    return len(shape) == 2 and shape[0] == shape[1] > 1


def make(
    layout: Layout, start: Any, box: Any, sigma: PyTree, is_log: np.ndarray | None = None
) -> tuple[Any, Any]:
    """`Task.sigma` and `Task.narrowing`. `box` is None, or the bounds in natural units."""
    ones = np.ones(layout.dim, layout.dtype)
    if is_matrix(sigma) and sigma.shape[0] == layout.unfixed.dim:
        sigma = sigma[layout.is_free] if layout.fixed else sigma
        require_memory("A full sigma", sigma.shape, layout.dtype, "Give one number a coordinate.")
        with jax.ensure_compile_time_eval():
            matrix = jnp.asarray(sigma, layout.dtype)
            factor = jnp.linalg.cholesky(jnp.matmul(matrix, matrix.T, precision="highest"))
        if is_concrete(sigma) and not _is_regular(sigma, factor):
            raise ValueError("sigma is a singular matrix. Pass a Cholesky factor of a covariance.")
        return factor, ones
    given = layout.spread("sigma", sigma, np.nan)
    if is_concrete(given) and (given <= 0).any():
        index = int(np.argmax(given <= 0))
        raise ValueError(f"sigma{layout.name_of(index)} must be positive, got {given[index]:g}.")
    if not layout.has_gaps("sigma", sigma):
        return given, ones
    xp: Any = np if is_concrete((given, start, box)) else jnp
    if is_log is None:
        default, narrowing = _defaults(xp, start, box)
    else:  # the size of a logarithm says nothing, of its own scale or of the others'
        default, narrowing = _defaults(xp, xp.where(is_log, 0, start), box)
        default = xp.where(is_log, _log_default(xp, is_log, box), default)
        narrowing = xp.where(is_log, 1, narrowing)
    pairs = (default, given), (narrowing, ones)
    widths, narrowing = (xp.where(xp.isnan(given), *pair).astype(layout.dtype) for pair in pairs)
    return widths, narrowing


def _is_regular(sigma: Any, factor: jax.Array) -> bool:
    """Rounding can leave a singular matrix with a tiny pivot, so compare each with its row."""
    least = 2 * np.finfo(factor.dtype).eps ** 0.5 * np.linalg.norm(np.asarray(sigma, float), axis=1)
    return bool((np.diagonal(np.asarray(factor)) > least).all())


def _log_default(xp: Any, is_log: np.ndarray, box: Any) -> Any:
    """A quarter of the logarithm's range, else a factor of e. Neither depends on the unit."""
    if box is None:
        return 1
    lower, upper = logarithms(is_log, *box)
    quarter = upper / 4 - lower / 4
    return xp.where((quarter > 0) & (quarter < xp.inf), xp.minimum(quarter, _WIDEST_LOG), 1)


def _defaults(xp: Any, start: Any, box: Any) -> tuple[Any, Any]:
    """A quarter of the range, else half the start's size, with a floor for entries near zero.

    An entry far below that sigma is most likely in units of its own, which the narrowing tells.
    """
    halves, largest = xp.abs(start) / 2, xp.abs(start).max()
    sigma = unbounded = xp.maximum(halves, xp.where(largest > 0, xp.minimum(largest, 1), 1))
    look = xp.where(largest > 0, _FIRST_LOOK, 1)
    if box is not None:
        quarter = box[1] / 4 - box[0] / 4
        is_meant = (quarter > 0) & (quarter / _NO_BOUND < xp.maximum(unbounded, 1))
        sigma, look = xp.where(is_meant, quarter, unbounded), xp.where(is_meant, 1, look)
    if len(start) > _MOST_CHOSEN:
        return sigma, xp.ones_like(sigma)
    near = xp.where(halves > 0, halves, xp.where(largest > 0, unbounded, sigma))
    share = (near / sigma).clip(np.finfo(start.dtype).tiny ** 0.25, 1)
    return sigma, look * xp.maximum(share, xp.minimum(share / _CHANCE, 1) ** 2)
