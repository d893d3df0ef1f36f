"""The best guess at the optimum, from trials in the unit cube that share one basin."""

from dataclasses import replace

import numpy as np
import pandas as pd

from liso_jax.refine._averaging import Rung, average, ladder, nearest, usual_size
from liso_jax.refine._model import LocalModel

_SAFE_SIZE = 2  # the effective sample size that did best on rough metrics
_DOUBT = 0.1  # model errors that a rung must gain for each factor of e away from that size
_TRUSTED_ERROR = 0.35
_LEAST_TRIALS = 10  # for a model
_LEAST_WIDTH = 0.02
_DIVERGED = 1000  # times the lower quartile of the gaps


def locate(
    points: np.ndarray, losses: np.ndarray, failures: np.ndarray, alpha: float | None
) -> Rung:
    """Averages the trials. Repeats of one point count once, at their mean loss."""
    groups = pd.DataFrame(points).groupby(list(range(points.shape[1]))).ngroup().to_numpy()
    repeats = np.bincount(groups)
    sites = np.empty((len(repeats), points.shape[1]))
    sites[groups] = points
    means = np.bincount(groups, losses) / repeats
    rung = _automatic(sites, means, failures) if alpha is None else average(sites, means, alpha)
    return replace(rung, weights=(rung.weights / repeats)[groups])


def _automatic(points: np.ndarray, losses: np.ndarray, failures: np.ndarray) -> Rung:
    count, dim = points.shape
    usual = usual_size(count, dim)
    widest = max(min(max(2 * usual, 3 * dim), count / 3), _SAFE_SIZE)
    rungs = ladder(points, losses, widest)
    middle = nearest(rungs, usual)
    if count < _LEAST_TRIALS or len(rungs) == 1:
        return replace(nearest(rungs, _SAFE_SIZE), spread=middle.spread)
    widths = rungs[-1].spread + _LEAST_WIDTH
    gaps = losses - losses.min()
    diverged = gaps > _DIVERGED * np.quantile(gaps[gaps > 0], 0.25)
    points, failures = points[~diverged], np.vstack([failures, points[diverged]])
    model = LocalModel(points, losses[~diverged], middle.x, widths, round(usual))
    rungs = [rung for rung in rungs if rung.ess <= 1.2 * max(usual, dim)] or rungs[:1]
    doubts = _DOUBT * model.error * np.abs(np.log([rung.ess / _SAFE_SIZE for rung in rungs]))
    rung = rungs[np.argmin(model.predict(np.array([rung.x for rung in rungs])) + doubts)]
    if model.relative_error < _TRUSTED_ERROR and len(points) >= _LEAST_TRIALS:
        x = model.minimum_near(rung.x)
        # The model never saw the failed trials, so it must not lead to where most trials failed.
        distances = (((np.vstack([points, failures]) - x) / widths) ** 2).sum(1)
        if (np.argsort(distances)[:3] >= len(points)).sum() < 2:
            return replace(rung, x=x, spread=middle.spread, corrected=True)
    return replace(rung, spread=middle.spread)
