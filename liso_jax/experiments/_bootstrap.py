"""Intervals for mean scores, by a bootstrap over the seeds of each problem."""

from typing import NamedTuple

import numpy as np

_RESAMPLES = 4000
_LEVEL = 0.95


class Estimate(NamedTuple):
    """A mean with its 95% interval and its standard error, which are NaN for a single seed."""

    mean: float
    lower: float
    upper: float
    error: float


def deviations(scores: np.ndarray) -> np.ndarray:
    """How each resample moves each problem's mean, as (method, problem, resample).

    All methods get the same seeds, so differences stay paired. Drawing one seed fewer than there
    are makes the variance unbiased (McCarthy and Snowden, 1985).
    """
    methods, problems, seeds = scores.shape
    moves = np.full((methods, problems, _RESAMPLES), np.nan)
    rng = np.random.default_rng(0)
    for problem in range(problems if seeds > 1 else 0):
        counts = rng.multinomial(seeds - 1, np.full(seeds, 1 / seeds), _RESAMPLES)
        own = scores[:, problem] - scores[:, problem, :1]
        moves[:, problem] = own @ (counts / (seeds - 1) - 1 / seeds).T
    return moves


def estimates(scores: np.ndarray, moves: np.ndarray, together: bool = False) -> list[Estimate]:
    """For each row of `scores`, (row, problem, seed), whose mean moves by `moves`, (row, resample).

    If `together`, all the intervals hold at once with the stated chance.
    """
    means, errors = scores.mean((1, 2)), np.sqrt((moves**2).mean(1))
    sizes = np.abs(moves) / np.where(errors > 0, errors, 1)[:, None] * _doubt(scores)
    if together and len(sizes):
        sizes = sizes.max(0, keepdims=True)
    margins = errors * np.quantile(sizes, _LEVEL, axis=1)
    rows = np.column_stack([means, means - margins, means + margins, errors])
    return [Estimate(*row) for row in rows.tolist()]


def _doubt(scores: np.ndarray) -> np.ndarray:
    """Factors that widen the tails as Student's t does, since few seeds tell the variance poorly.

    The degrees of freedom are Welch and Satterthwaite's.
    """
    variances = scores.var(2)
    squares = (variances**2).sum(1)
    telling = np.where(squares > 0, variances.sum(1) ** 2 / np.where(squares > 0, squares, 1), 1)
    freedom = (telling * max(scores.shape[2] - 1, 1))[:, None]
    return np.sqrt(freedom / np.random.default_rng(1).chisquare(freedom, (len(scores), _RESAMPLES)))
