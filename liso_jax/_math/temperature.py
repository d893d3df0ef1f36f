"""The inverse temperature alpha: the paper's schedule, and the automatic choice."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import static, struct
from liso_jax._math import weights
from liso_jax._problem.checks import float_setting, whole_number

Schedule: TypeAlias = Callable[[Any], Any]
Alpha: TypeAlias = float | jax.Array | Schedule | None

_ESS_CAP = 0.7  # with 1/q in the weights, no alpha may reach the target
_GAP_ENERGY = 2.5  # alpha times the k-th least gap, where the effective size is about k


@struct
class _PaperSchedule:
    alpha0: float | jax.Array
    dim: int = static()

    def __call__(self, count: Any) -> Any:
        return self.alpha0 * count ** (2 / (self.dim + 2))


def paper_schedule(alpha0: float | jax.Array, dim: int) -> Schedule:
    """The paper's schedule, `alpha0 * n ** (2 / (dim + 2))` after `n` evaluations.

    Args:
        alpha0: The value at n = 1, in units of 1 / f. It is traced, so it can be vmapped.
        dim: The number of coordinates.

    Examples:
        >>> import liso_jax as liso
        >>> liso.paper_schedule(0.5, dim=2)(100)
        5.0
    """
    return _PaperSchedule(float_setting("alpha0", alpha0), whole_number("dim", dim))


def check_alpha(alpha: Any) -> Alpha:
    """Returns `alpha` in a form that is a valid pytree."""
    if callable(alpha):
        return jax.tree_util.Partial(alpha) if jax.tree_util.all_leaves([alpha]) else alpha
    if isinstance(alpha, str) or np.ndim(alpha) != 0:
        raise TypeError(f"alpha must be None (automatic), a number or a schedule, got {alpha!r}.")
    return float_setting("alpha", alpha, allow_zero=True)


def alpha_at(alpha: Any, count: Any, dtype: Any) -> jax.Array:
    """The value of a number or a schedule after `count` evaluations."""
    return jnp.asarray(alpha(count) if callable(alpha) else alpha, dtype)


def target_size(count: jax.Array, dim: int) -> jax.Array:
    """The effective sample size to aim for. It grows as it does under the paper's schedule."""
    # Few coordinates reach a large size soon, and there the average's bias is the greater risk.
    return min(max(dim / 2, 1), 4) * jnp.maximum(count, 1) ** (2 / (dim + 2))


def first_guess(gap: jax.Array, rank: Any, target: jax.Array, dim: int) -> jax.Array:
    """Roughly the alpha that reaches `target`, if the `rank`-th least value is `gap` above best.

    Near a minimum the k-th least value lies in proportion to k^(2/dim) above it.
    """
    power = 2 / dim
    growth = jnp.expm1(power * jnp.log(target + 1)) / jnp.expm1(power * jnp.log(rank))
    return (_GAP_ENERGY / (gap * growth)).astype(gap.dtype)


def guess_from_ties(gaps: jax.Array) -> jax.Array:
    """An alpha for a plateau of best values: one that all but ignores the next level up."""
    return 4 * _GAP_ENERGY / jnp.where(gaps > 0, gaps, jnp.inf).min()


def crossing(sizes: jax.Array, target: jax.Array) -> jax.Array:
    """The last place, as a fractional index, where effective sizes at rising alphas reach goal."""
    # Spelled out in scalars, this takes no launch of its own on an accelerator.
    goal = jnp.minimum(target, _ESS_CAP * functools.reduce(jnp.maximum, list(sizes)))
    margins = [jnp.log(jnp.maximum(size, 0.5) / jnp.maximum(goal, 0.5)) for size in sizes]
    place = jnp.zeros_like(margins[0])
    for index, (here, then) in enumerate(itertools.pairwise(margins)):
        place = jnp.where((here >= 0) & (then < 0), index + weights.ratio(here, here - then), place)
    return jnp.where(margins[-1] >= 0, len(sizes) - 1, place)


def batch_weights(
    gaps: jax.Array, log_q: jax.Array, typical_gap: jax.Array, target: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """One batch's weights, and the alpha at which their effective size is `target`.

    `typical_gap` is that of about the `target`-th best value.
    """
    unit = jnp.where(typical_gap > 0, 1 / typical_gap, guess_from_ties(gaps))
    octaves = jnp.arange(-2, 6, dtype=gaps.dtype)
    log_q -= jnp.where(gaps == 0, log_q, jnp.inf).min()  # so that the best point's weight is 1
    sizes = weights.effective_size(jnp.exp(weights.log_weights(gaps, log_q, unit * 2**octaves)))
    alpha = (unit * 2 ** (octaves[0] + crossing(sizes, target))).astype(gaps.dtype)
    pull = jnp.exp(weights.log_weights(gaps, log_q, alpha))
    return weights.ratio(pull, pull.sum()), alpha


def automatic_alpha(gaps: jax.Array, log_q: jax.Array, dim: int) -> jax.Array:
    """The largest alpha whose effective sample size reaches the target, from all the samples."""
    gaps = jnp.where(jnp.isfinite(log_q), gaps, jnp.inf)
    count = jnp.isfinite(gaps).sum()
    target = target_size(count.astype(gaps.dtype), dim)
    rank = jnp.clip(jnp.round(target), 2, jnp.maximum(count // 2, 2))
    gap = jnp.sort(gaps)[jnp.minimum(rank.astype(int), len(gaps)) - 1]
    guess = jnp.where(gap > 0, first_guess(gap, rank, target, dim), guess_from_ties(gaps))
    step, reach = 0.5, 6
    octaves = step * jnp.arange(-reach, reach + 1, dtype=gaps.dtype)

    def size_at(octave: jax.Array) -> jax.Array:
        log_w = weights.log_weights(gaps, log_q, guess * 2**octave)
        return weights.effective_size(weights.normalise(log_w))

    place = crossing(jax.lax.map(size_at, octaves), target)
    return (guess * 2 ** (step * (place - reach))).astype(gaps.dtype)
