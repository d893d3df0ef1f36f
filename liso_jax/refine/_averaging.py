"""Laplace averages of a sweep, over a range of temperatures."""

import dataclasses

import numpy as np

from liso_jax._math.average import laplace_average
from liso_jax._math.temperature import target_size

_ROWS, _COLUMNS = 1024, 8  # arrays are padded, so that sweeps share one compiled program
_RUNGS = 14


@dataclasses.dataclass(frozen=True)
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
