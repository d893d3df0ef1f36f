"""The Laplace average of the draws at alpha = 1, and the checks of it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

from liso_jax._math import weights
from liso_jax._math.average import laplace_average
from liso_jax._math.linalg import diagonal, matmul
from liso_jax._math.pareto import pareto_k
from liso_jax._phases.posterior.draws import Drawn
from liso_jax._phases.posterior.stage import Progress, Setting
from liso_jax._phases.posterior.verdict import Verdict

_MOST_K = 0.7  # Vehtari et al. (2024), who lower it to 1 - 1 / log10(n) for few draws
_LEAST_ESS, _LEAST_ESS_PER_DIM = 100, 25
_MOST_STD_ERROR = 0.1  # relative. For a normal, 50 independent draws give this
_MOST_TERMS_K = 0.5  # above it, a Pareto tail has no variance
_MOST_HEAVY_STD_ERROR = 0.06  # between a funnel's and a banana's
_HARMLESS = 8.0  # times the mean weight
_LEAST_EARLY = 0.2  # the weight of the first half of the draws; a half once the mixture has settled
_COARSEST = 0.25  # the spacing of floats: of log-densities, and of points in deviations
_LEAST_MODE = 0.02  # of the mass
_MOST_SINGLES = 2  # modes that one restart found. Their share estimates the unseen (Good, 1953)


class Estimates(NamedTuple):
    """Flat, in natural units."""

    draws: Float[Array, "n d"]
    weights: Float[Array, " n"]
    mean: Float[Array, " d"]
    std: Float[Array, " d"]
    covariance: Float[Array, "d d"]
    log_evidence: Scalar
    ess: Scalar
    pareto_k: Scalar
    num_evals: Int[Array, ""]
    num_failed: Int[Array, ""]
    verdict: Int[Array, ""]


def estimate(setting: Setting, progress: Progress) -> Estimates:
    task, plan, drawn = setting.task, setting.plan, progress.state
    y = drawn.frame.place(drawn.points)
    draws = task.to_natural(setting.to_task(y).T)
    log_q = drawn.log_q_sum - math.log(plan.rounds)
    average = laplace_average(draws, drawn.values, log_q, alpha=1.0)
    w, mean = average.weights, average.x

    # In units of the mean distance, since squares of natural units may overflow.
    offsets = jnp.where(w[:, None] > 0, draws - mean, 0)
    unit = matmul(w, abs(offsets))
    offsets = weights.ratio(offsets, unit)
    scatter = matmul(offsets.T * w, offsets)
    variances = diagonal(scatter)
    std = jnp.where(average.success, unit * jnp.sqrt(variances), jnp.nan)
    influences = w[:, None] * (weights.ratio(offsets**2, variances) - (variances > 0))
    std_errors = jnp.linalg.norm(influences, axis=0) / 2

    least = weights.least(drawn.values)
    log_w = weights.log_weights(weights.gaps_of(drawn.values, log_q), log_q, jnp.ones_like(w[0]))
    log_mass = jax.nn.logsumexp(log_w) - math.log(len(w))
    k = pareto_k(w)
    # k has no scale, so it can be high for weights that are all but equal.
    is_heavy = ~(k <= min(_MOST_K, 1 - 1 / math.log10(len(w)))) & (len(w) * w.max() > _HARMLESS)
    # The standard error itself is too low if the terms of a variance have a heavy tail.
    terms_k = jax.vmap(pareto_k, 1)(w[:, None] * (1 + weights.ratio(offsets**2, variances)))
    most_error = jnp.where(terms_k > _MOST_TERMS_K, _MOST_HEAVY_STD_ERROR, _MOST_STD_ERROR)
    spacing = jnp.finfo(task.dtype).eps * abs(mean)
    is_rounded = ((spacing > _COARSEST * std) & ~setting.opening.is_pinned).any()
    is_rounded &= average.ess > 2  # one draw has no spread either
    is_rounded |= jnp.finfo(least.dtype).eps * abs(least) > _COARSEST
    # Draws also spread while they come upon new modes.
    has_many_modes = _singles(drawn) > _MOST_SINGLES
    is_spreading = (w[: len(w) // 2].sum() < _LEAST_EARLY) & (plan.rounds > 1) & ~has_many_modes
    faults = {
        Verdict.INVALID_INPUT: ~task.is_valid(),
        Verdict.NOTHING_FINITE: ~average.success & ~progress.saw_infinity,
        Verdict.INFINITE: progress.saw_infinity,
        Verdict.IMPROPER: is_spreading | (matmul(w, setting.overflows(y, 0.9)) > 1e-3),
        Verdict.ROUNDED: is_rounded,
        Verdict.TOO_FEW: ~(average.ess >= max(_LEAST_ESS, _LEAST_ESS_PER_DIM * task.dim)),
        Verdict.HEAVY_WEIGHTS: is_heavy,
        Verdict.HEAVY_TAILS: ~(std_errors <= most_error).all(),
        Verdict.MANY_MODES: has_many_modes,
        Verdict.UNSEARCHED: jnp.array(not plan.looks_for_modes),
        Verdict.SOUND: jnp.array(True),
    }
    return Estimates(
        draws,
        w,
        mean,
        std,
        jnp.where(average.success, unit[:, None] * scatter * unit, jnp.nan),
        log_mass + drawn.frame.log_volume - least,
        average.ess,
        k,
        jnp.int32(plan.num_evals),
        progress.num_failed,
        jnp.argmax(jnp.stack([faults[each] for each in Verdict])).astype(jnp.int32),
    )


def _singles(drawn: Drawn) -> Int[Array, ""]:
    modes, shares = drawn.mixture.modes, drawn.mixture.shares
    kin = modes[:, None] == modes
    is_first = kin.argmax(1) == jnp.arange(len(modes))
    return (is_first & (drawn.finds == 1) & ((kin * shares).sum(1) > _LEAST_MODE)).sum()
