"""From records to gaps, running times and scores."""

from collections.abc import Iterable

import numpy as np

from liso_jax.experiments._records import Records

TARGETS = np.logspace(2, -8, 51)
ROUNDING = 8  # of a value, in units of its last place
_SCORED_BUDGETS = 40
_FIRST_BUDGET = 10  # evaluations a coordinate
_CURVE_POINTS = 60


def scored_budgets(budget: int, dim: int) -> np.ndarray:
    first = min(_FIRST_BUDGET * dim, budget)
    return np.geomspace(first, budget, _SCORED_BUDGETS).round().astype(np.int64)


def checkpoints(budget: int, dims: Iterable[int]) -> np.ndarray:
    """Log-spaced counts from 1 to the budget, with those that a score reads."""
    curve = np.geomspace(1, budget, _CURVE_POINTS).round().astype(np.int64)
    return np.unique(np.concatenate([curve, *(scored_budgets(budget, dim) for dim in set(dims))]))


def gaps(records: Records, problem: int) -> np.ndarray:
    """How far `best` lies above the minimum, or else above the least value of any run."""
    best, minimum = records.best[:, problem], records.problems[problem].minimum
    floor = _least(records, problem) if minimum is None else minimum
    return np.where(np.isnan(best), np.inf, best - floor)


def _least(records: Records, problem: int) -> float:
    finite = (best := records.best[:, problem])[np.isfinite(best)]
    return finite.min() if len(finite) else 0.0


def levels(records: Records, problem: int, gap: np.ndarray) -> np.ndarray:
    """The targets. With no minimum the units are unknown too, so 100 is a typical first gap."""
    if records.problems[problem].minimum is not None:
        return records.targets
    first = np.take_along_axis(gap, np.isfinite(gap).argmax(-1)[..., None], -1)
    typical = np.median(first[np.isfinite(first)]) if np.isfinite(first).any() else 0.0
    least = np.array(_least(records, problem), records.problems[problem].dtype)
    # Runs that end at one minimum differ by rounding, which must not rank them.
    return np.maximum(records.targets * (typical / TARGETS[0]), ROUNDING * np.spacing(abs(least)))


def hits(records: Records) -> np.ndarray:
    """`records.hits`, and for a problem with no minimum the first checkpoint at each target."""
    result = records.hits.copy()
    counts = np.append(records.checkpoints, np.inf)
    for problem, about in enumerate(records.problems):
        if about.minimum is None:
            gap = gaps(records, problem)
            least = np.minimum.accumulate(gap, -1)
            before = [(least > level).sum(-1) for level in levels(records, problem, gap)]
            result[:, problem] = counts[np.stack(before, -1)]
    return result


def scores(records: Records) -> np.ndarray:
    """For each run, the share of targets reached, averaged over the scored budgets."""
    result = np.empty(records.best.shape[:3])
    for problem, about in enumerate(records.problems):
        gap = gaps(records, problem)
        scored = np.searchsorted(records.checkpoints, scored_budgets(records.budget, about.dim))
        rising = levels(records, problem, gap)[::-1]
        result[:, problem] = 1 - np.searchsorted(rising, gap[..., scored]).mean(-1) / len(rising)
    return result


def expected_running_time(times: np.ndarray, budget: int) -> np.ndarray:
    """For each row of `times`: the evaluations of all runs, over the number that succeeded."""
    rows = times.reshape(len(times), -1)
    with np.errstate(divide="ignore"):
        return np.minimum(rows, budget).sum(1) / np.isfinite(rows).sum(1)


def places_of(labels: Iterable[str | None]) -> dict[str, list[int]]:
    """Where each label stands."""
    places: dict[str, list[int]] = {}
    for place, label in enumerate(labels):
        if label is not None:
            places.setdefault(label, []).append(place)
    return places
