"""The Laplace average of the draws at alpha = 1, and the checks of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

from liso_jax._math import weights
from liso_jax._math.linalg import diagonal, matmul
from liso_jax._math.pareto import pareto_k
from liso_jax._phases.posterior.draws import Drawn, Draws
from liso_jax._phases.posterior.modes import Searching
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
_CLIMBED = 5.0  # in log-density, by which draws may outdo the modes before the search is blamed
_MOST_LOST = 0.01  # of the mass, to evaluations that failed
_WITNESSES, _NEIGHBOURS = 64, 4096  # failed draws, and the draws among which they are


class Estimates(NamedTuple):
    """Flat, in natural units."""

    draws: Float[Array, "n d"]
    weights: Float[Array, " n"]
    mean: Float[Array, " d"]
    std: Float[Array, " d"]
    covariance: Float[Array, "d d"]
    log_evidence: Scalar
    log_evidence_error: Scalar
    ess: Scalar
    pareto_k: Scalar
    num_evals: Int[Array, ""]
    num_failed: Int[Array, ""]
    num_modes: Int[Array, ""]
    verdict: Int[Array, ""]


def estimate(setting: Setting, progress: Progress) -> Estimates:
    task, plan, drawn = setting.task, setting.plan, progress.state
    y = drawn.frame.place(drawn.points)
    draws = task.to_natural(setting.to_task(y).T)
    rounds, search, (num_failed, num_infinite) = progress.step, drawn.findings, progress.faults
    count = rounds * plan.round_size
    least = weights.least(drawn.values)
    has_weight = least < jnp.inf
    gaps = (weights.usable(drawn.values, least) - jnp.where(has_weight, least, 0)).astype(
        task.dtype
    )
    w = weights.normalise(jnp.where(gaps < jnp.inf, -gaps - drawn.log_q_sum, -jnp.inf))
    ess, anchor = weights.effective_size(w), draws[w.argmax()]
    mean = anchor + matmul(w, jnp.where(w[:, None] > 0, draws - anchor, 0))
    mean = jnp.where(has_weight, mean, jnp.nan)

    # In units of the mean distance, since squares of natural units may overflow.
    offsets = jnp.where(w[:, None] > 0, draws - mean, 0)
    unit = matmul(w, abs(offsets))
    offsets = weights.ratio(offsets, unit)
    scatter = matmul(offsets.T * w, offsets)
    variances = diagonal(scatter)
    std = jnp.where(has_weight, unit * jnp.sqrt(variances), jnp.nan)
    influences = w[:, None] * (weights.ratio(offsets**2, variances) - (variances > 0))
    std_errors = jnp.linalg.norm(influences, axis=0) / 2

    log_mass, error = _log_mass(gaps, drawn.log_q_own, rounds, plan.most_rounds)
    log_evidence = log_mass + drawn.frame.log_volume - least
    # The standard error itself is too low if the terms of a variance have a heavy tail.
    terms = jnp.pad(weights.ratio(offsets**2, variances), ((0, 0), (1, 0)))
    ks = jax.vmap(pareto_k, 1)(w[:, None] * (1 + terms))
    k, terms_k = ks[0], ks[1:]
    # k has no scale, so it can be high for weights that are all but equal.
    most_k = jnp.minimum(_MOST_K, 1 - 1 / jnp.log10(count))
    is_heavy = ~(k <= most_k) & (count * w.max() > _HARMLESS)
    most_error = jnp.where(terms_k > _MOST_TERMS_K, _MOST_HEAVY_STD_ERROR, _MOST_STD_ERROR)
    spacing = jnp.finfo(task.dtype).eps * abs(mean)
    is_rounded = ((spacing > _COARSEST * std) & ~setting.bijector.is_pinned).any()
    is_rounded &= ess > 2  # one draw has no spread either
    is_rounded |= jnp.finfo(least.dtype).eps * abs(least) > _COARSEST
    is_spreading = (jnp.where(jnp.arange(len(w)) < count // 2, w, 0).sum() < _LEAST_EARLY) & (
        rounds > 1
    )
    # Draws also spread while they climb, or come upon new modes.
    is_unfinished = search.is_unfinished | (is_spreading & (least < drawn.top - _CLIMBED))
    has_many_modes = search.is_crowded | (~search.has_looked & (search.num_modes > 1))
    is_improper = search.is_endless | (matmul(w, setting.overflows(y, 0.9)) > 1e-3)
    window = min(_NEIGHBOURS, plan.least_rounds * plan.round_size)
    faults = {
        Verdict.INVALID_INPUT: ~task.is_valid(),
        Verdict.NOTHING_FINITE: ~has_weight & (num_infinite == 0),
        Verdict.INFINITE: num_infinite > 0,
        Verdict.IMPROPER: is_improper,
        Verdict.ROUNDED: is_rounded,
        Verdict.UNFINISHED: is_unfinished,
        Verdict.MANY_MODES: has_many_modes,
        Verdict.SPREADING: is_spreading,
        Verdict.FAILURES: _lost(drawn, w, count, window) > _MOST_LOST,
        Verdict.TOO_FEW: ~(ess >= max(_LEAST_ESS, _LEAST_ESS_PER_DIM * task.dim)),
        Verdict.HEAVY_WEIGHTS: is_heavy,
        Verdict.HEAVY_TAILS: ~(std_errors <= most_error).all(),
        Verdict.UNSEARCHED: ~search.has_looked | (not plan.looks_for_modes),
        Verdict.SOUND: jnp.array(True),
    }
    return Estimates(
        draws,
        w,
        mean,
        std,
        jnp.where(has_weight, unit[:, None] * scatter * unit, jnp.nan),
        log_evidence,
        jnp.hypot(error, jnp.finfo(least.dtype).eps * least),
        ess,
        k,
        search.steps * plan.size + count,
        num_failed,
        search.num_modes,
        jnp.argmax(jnp.stack([faults[each] for each in sorted(faults)])).astype(jnp.int32),
    )


def estimate_so_far(setting: Setting, progress: Progress) -> Estimates:
    """From anywhere in either stage. Before the first draws, the mean is the best point."""
    if isinstance(progress.state, Searching):
        best, progress = progress.state.best, Draws(setting).start(progress)
    else:
        best = progress.state.frame.centre
    found, best = estimate(setting, progress), setting.to_task(best[:, None])[:, 0]
    mean = jnp.where(found.ess > 0, found.mean, setting.task.to_natural(best))
    return found._replace(mean=mean, verdict=jnp.int32(Verdict.STOPPED))


def _log_mass(gaps: Array, log_q: Array, rounds: Array, most: int) -> tuple[Scalar, Scalar]:
    """The logarithm of the integral of `exp(-gaps)`, and its standard error.

    Later mixtures were fitted to a draw, so they are too high there, and would bias the integral.
    Against its own mixture each round gives an estimate without bias. The first are poor ones.
    """
    counts = (jnp.arange(most) >= rounds // 4) & (jnp.arange(most) < rounds)
    log_w = jnp.where(gaps < jnp.inf, -gaps - log_q, -jnp.inf).reshape(most, -1)
    log_w = jnp.where(counts[:, None], log_w, -jnp.inf)
    peak, number = jnp.nan_to_num(log_w.max(), neginf=0), (rounds - rounds // 4).astype(gaps.dtype)
    masses = jnp.exp(log_w - peak).mean(1)
    mass = masses.sum() / number
    scatter = jnp.where(counts, (masses / mass - 1) ** 2, 0).sum()
    # Less 3, for the variance of Student's t.
    return peak + jnp.log(mass), jnp.where(
        number > 3, jnp.sqrt(scatter / number / (number - 3)), jnp.inf
    )


def _lost(drawn: Drawn, w: Array, count: Array, window: int) -> Scalar:
    """The mass that failures hide, if each of the last draws weighs as its nearest neighbour."""
    points, values, w = (
        jax.lax.dynamic_slice_in_dim(each, jnp.maximum(count - window, 0), window, -1)
        for each in (drawn.points, drawn.values, w)
    )
    has_failed = jnp.isnan(values).astype(w.dtype)
    is_witness, chosen = jax.lax.top_k(has_failed, min(_WITNESSES, window))
    distances = ((points[:, chosen, None] - points[:, None]) ** 2).sum(0)
    nearest = jnp.where(has_failed > 0, jnp.inf, distances).argmin(1)
    failed = matmul(has_failed, has_failed)
    lost = matmul(is_witness, w[nearest]) * failed / jnp.clip(failed, 1, len(chosen))
    return jnp.where(failed == window, 1, weights.ratio(lost, matmul(w, 1 - has_failed)))
