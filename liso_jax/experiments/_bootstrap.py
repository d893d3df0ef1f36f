"""Intervals for mean scores, by a bootstrap over the seeds of each problem."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

_RESAMPLES = 4000
_LEVEL = 0.95
_CHUNK = 2**18  # numbers at a time, since the pairs grow as the square of the methods


class Estimate(NamedTuple):
    """A mean with its 95% interval and its standard error, which are NaN for a single seed."""

    mean: float
    lower: float
    upper: float
    error: float


def deviations(scores: np.ndarray, problems: Iterable[int]) -> np.ndarray:
    """How each resample moves each method's mean over these problems, as (method, resample).

    All methods get the same seeds, so differences stay paired. Drawing one seed fewer than there
    are makes the variance unbiased (McCarthy and Snowden, 1985).
    """
    (methods, _, seeds), problems = scores.shape, list(problems)
    moves = np.full((methods, _RESAMPLES), 0.0 if seeds > 1 else np.nan)
    for problem in problems if seeds > 1 else ():
        rng = np.random.default_rng([0, problem])
        counts = rng.multinomial(seeds - 1, np.full(seeds, 1 / seeds), _RESAMPLES)
        own = scores[:, problem] - scores[:, problem, :1]
        moves += own @ (counts / (seeds - 1) - 1 / seeds).T
    return moves / len(problems)


def estimates(scores: np.ndarray, moves: np.ndarray) -> list[Estimate]:
    """For each row of `scores`, (row, problem, seed), whose mean moves by `moves`."""
    means, errors, sizes = _studentised(scores, moves, np.random.default_rng(1))
    return _with_margins(means, errors, np.quantile(sizes, _LEVEL, axis=1))


def differences(scores: np.ndarray, moves: np.ndarray, pairs: np.ndarray) -> list[Estimate]:
    """For each pair of rows. All the intervals hold at once with the stated chance."""
    rng, largest = np.random.default_rng(1), np.zeros(_RESAMPLES)
    means, errors = np.empty((2, len(pairs)))
    step = max(_CHUNK // max(scores[0].size, _RESAMPLES), 1)
    for start in range(0, len(pairs), step):
        a, b = pairs[part := slice(start, start + step)].T
        changes = scores[a] - scores[b], moves[a] - moves[b]
        means[part], errors[part], sizes = _studentised(*changes, rng)
        largest = np.maximum(largest, sizes.max(0))
    return _with_margins(means, errors, np.quantile(largest, _LEVEL))


def bands(values: np.ndarray) -> np.ndarray:
    """For each row of `values`, (row, seed): its mean between the ends of its interval."""
    scores = values[:, None]
    means, lower, upper, _ = np.transpose(estimates(scores, deviations(scores, [0])))
    return np.stack([lower, means, upper])


def interquartile_means(scores: np.ndarray) -> list[Estimate]:
    """For each row of `scores`: the mean of the middle half of its runs (Agarwal et al., 2021).

    Its error is from resampling each problem's seeds, and its tails are those of Student's t.
    """
    (_, problems, seeds), rng = scores.shape, np.random.default_rng(2)
    runs = problems * seeds
    middle = slice(runs // 4, runs - runs // 4)
    draws = rng.integers(seeds, size=(_RESAMPLES, problems, seeds))
    means, errors = np.sort(scores.reshape(-1, runs))[:, middle].mean(1), np.empty(len(scores))
    for row, own in enumerate(scores):
        resampled = np.sort(own[np.arange(problems)[:, None], draws].reshape(-1, runs))
        variance = resampled[:, middle].mean(1).var()
        errors[row] = np.sqrt(variance * seeds / (seeds - 1)) if seeds > 1 else np.nan
    freedom = max(runs - 2 * (runs // 4) - 1, 1)
    return _with_margins(means, errors, np.quantile(abs(rng.standard_t(freedom, 10**5)), _LEVEL))


def _studentised(
    scores: np.ndarray, moves: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means, their errors, and each move's size in errors.

    The tails are widened as Student's t is, since few seeds tell the variance poorly. The degrees
    of freedom are Welch and Satterthwaite's.
    """
    errors, variances = np.sqrt((moves**2).mean(1)), scores.var(2)
    squares = (variances**2).sum(1)
    telling = np.where(squares > 0, variances.sum(1) ** 2 / np.where(squares > 0, squares, 1), 1)
    freedom = (telling * max(scores.shape[2] - 1, 1))[:, None]
    doubt = np.sqrt(freedom / rng.chisquare(freedom, moves.shape))
    sizes = np.abs(moves) / np.where(errors > 0, errors, 1)[:, None] * doubt
    return scores.mean((1, 2)), errors, sizes


def _with_margins(means: np.ndarray, errors: np.ndarray, factors: Any) -> list[Estimate]:
    rows = np.column_stack([means, means - errors * factors, means + errors * factors, errors])
    return [Estimate(*row) for row in rows.tolist()]
