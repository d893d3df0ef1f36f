"""The best guess at the optimum, from trials in the unit cube that share one basin."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from liso_jax._math.average import laplace_average
from liso_jax._math.temperature import target_size
from liso_jax.refine._model import LocalModel

_ROWS, _COLUMNS = 1024, 8  # arrays are padded, so that sweeps share one compiled program
_RUNGS = 14
_SAFE_SIZE = 2  # the effective sample size that did best on rough metrics
_DOUBT = 0.1  # model errors that a rung must gain for each factor of e away from that size
_TRUSTED_ERROR = 0.35
_LEAST_TRIALS = 10  # for a model
_LEAST_WIDTH = 0.02
_DIVERGED = 1000  # times the lower quartile of the gaps


@dataclass(frozen=True)
class Rung:
    """An average, the trials' weights in it, and their weighted standard deviations."""

    x: np.ndarray
    weights: np.ndarray
    ess: float
    spread: np.ndarray
    corrected: bool = False


def usual_size(count: int, dim: int) -> float:
    """The effective sample size that the automatic temperature aims for."""
    return float(target_size(np.float32(count), max(dim, 1)))  # type: ignore[arg-type]


def average(points: np.ndarray, losses: np.ndarray, alpha: float) -> Rung:
    count, dim = points.shape
    # Trials that far behind weigh less than a float's resolution.
    rows = np.flatnonzero(alpha * (losses - losses.min()) < 50)
    spare = max(_ROWS, 4 ** int(np.ceil(np.log2(len(rows)) / 2))) - len(rows)
    padded = np.pad(points[rows], ((0, spare), (0, _COLUMNS - dim % _COLUMNS)))
    values = np.pad(losses[rows], (0, spare), constant_values=np.inf)
    result = laplace_average(padded, values, alpha=alpha)
    weights = np.zeros(count)
    weights[rows] = result.weights[: len(rows)]
    spread = np.sqrt(weights[rows] @ (points[rows] - result.x[:dim]) ** 2)
    return Rung(result.x[:dim], weights, float(result.ess), spread)


def ladder(points: np.ndarray, losses: np.ndarray, size: float) -> list[Rung]:
    """Averages from cold to warm: from the best trial alone to about `size` effective trials."""
    gaps = np.sort(losses - losses.min())
    gaps = gaps[gaps > 1e-12 * abs(losses.min()) + 1e-150]  # means over folds tie up to rounding
    if not len(gaps):
        return [average(points, losses, 0.0)]
    # Placing the rungs by rank keeps diverged trials from having a say.
    ranks = np.geomspace(1, min(3 * size, len(gaps)), _RUNGS).round().astype(int)
    alphas = np.unique(np.append(np.array([8, 4, 2.8]) / gaps[0], 2 / gaps[ranks - 1]))
    rungs: list[Rung] = []
    for alpha in alphas[::-1]:
        rung = average(points, losses, float(alpha))
        if rungs and rung.ess > 1.2 * size:
            break
        rungs.append(rung)
    return rungs


def nearest(rungs: list[Rung], size: float) -> Rung:
    """The rung whose effective sample size is nearest to `size`."""
    return min(rungs, key=lambda rung: abs(np.log(rung.ess / size)))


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
