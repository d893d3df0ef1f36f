"""From trials to a configuration: first the choices, then the basin, then the numbers."""

import dataclasses
from typing import Any

import numpy as np

from liso_jax.refine import _centre, _diagnostics, _names
from liso_jax.refine._parameters import NUMBER, UNUSED, Parameter

_TRIALS_PER_DIMENSION = 10
_LEAST_VOTERS = 4  # effective trials behind a choice, so that one lucky trial does not make it
_MOST_CUTS = 4


@dataclasses.dataclass
class Estimate:
    """The fields of a `Suggestion` that are computed."""

    weights: np.ndarray
    x: dict[str, Any] = dataclasses.field(default_factory=dict)
    spread: dict[str, float] = dataclasses.field(default_factory=dict)
    corrected: bool = False
    warnings: list[str] = dataclasses.field(default_factory=list)


def estimate(
    parameters: list[Parameter], losses: np.ndarray, failed: np.ndarray, alpha: float | None
) -> Estimate:
    """Refines the trials whose loss is finite. `failed` marks those that broke down."""
    result = Estimate(np.zeros(len(losses)))
    rows = np.flatnonzero(np.isfinite(losses))
    if np.ptp(losses[rows]) == 0:
        result.warnings.append("No finished trial is better than another: nothing to learn from.")
    has_choices = any(np.ptp(p.codes[rows]) for p in parameters)
    votes = _votes(parameters, losses, rows, alpha) if has_choices else np.ones(len(rows))
    kept = _choose([p.codes[rows] for p in parameters], votes)
    everyone, rows = rows, rows[kept]
    for parameter in parameters:
        code = parameter.codes[rows[0]]
        if code != UNUSED:
            dissent = votes[parameter.codes[everyone] != code].sum()
            result.x[parameter.name] = parameter.at(rows[0])
            result.spread[parameter.name] = float(parameter.log if code == NUMBER else dissent)
        failed = failed & (parameter.codes == code)
    free = [p for p in parameters if p.codes[rows[0]] == NUMBER and np.ptp(p.scaled(rows)) > 0]
    dim = sum(1 for p in parameters if p.codes[rows[0]] == NUMBER and p.varies)
    if len(rows) < _TRIALS_PER_DIMENSION * dim:
        sharing = " that share the suggested choices" if len(rows) < len(everyone) else ""
        result.warnings.append(
            f"Too few trials for the dimension: {len(rows)}{sharing}, for {dim} numeric "
            f"parameter{'s' * (dim > 1)}. Expect little gain below {_TRIALS_PER_DIMENSION * dim}."
        )
    if free:
        _average_numbers(result, free, losses, rows, np.flatnonzero(failed), alpha)
    else:
        result.weights[rows] = votes[kept] / votes[kept].sum()
    return result


def _votes(
    parameters: list[Parameter], losses: np.ndarray, rows: np.ndarray, alpha: float | None
) -> np.ndarray:
    """The weights that choices are made by."""
    nowhere = np.empty((len(rows), 0))
    if alpha is not None:
        return _centre.average(nowhere, losses[rows], alpha).weights
    size = max(_centre.usual_size(len(rows), len(parameters)) / 3, _LEAST_VOTERS)
    size = min(size, max(len(rows) / 5, 1))
    return _centre.ladder(nowhere, losses[rows], size)[-1].weights


def _choose(codes: list[np.ndarray], votes: np.ndarray) -> np.ndarray:
    """The trials of one combination of choices that was tried, the clearest choice first."""
    rows = np.arange(len(votes))
    while open_ := [choice[rows] - UNUSED for choice in codes if np.ptp(choice[rows]) > 0]:
        tallies = [np.bincount(choice, votes[rows]) for choice in open_]
        clearest = int(np.argmax([tally.max() for tally in tallies]))
        rows = rows[open_[clearest] == tallies[clearest].argmax()]
    return rows


def _average_numbers(
    result: Estimate,
    free: list[Parameter],
    losses: np.ndarray,
    rows: np.ndarray,
    failed: np.ndarray,
    alpha: float | None,
) -> None:
    free = sorted(free, key=lambda p: str(p.name))  # the fit magnifies rounding, so fix its order
    points = np.column_stack([p.scaled(rows) for p in free])
    lower, extent = points.min(0), np.ptp(points, axis=0)
    points = (points - lower) / extent
    offsets = np.column_stack([p.scaled(failed) for p in free]) - lower
    failures = offsets.clip(-1e6 * extent, 1e6 * extent) / extent  # far away, yet no overflow
    good = _centre.usual_size(*points.shape)
    axes = []
    for _ in range(_MOST_CUTS):
        basin = _diagnostics.best_basin(points, losses[rows], good)
        if basin is None:
            break
        points, rows = points[basin[0]], rows[basin[0]]
        axes.append(free[basin[1]].name)
    if axes:
        result.warnings.append(
            f"The good trials lie in separate basins along {_names.listing(dict.fromkeys(axes))}. "
            "Only the basin of the best trial was averaged, and another may be as good."
        )
    centre = _centre.locate(points, losses[rows], failures, alpha)
    result.weights[rows], result.corrected = centre.weights, centre.corrected
    positions = lower + extent * centre.x
    for p, position, spread in zip(free, positions, extent * centre.spread, strict=True):
        result.x[p.name] = p.unscaled(position, rows)
        result.spread[p.name] = float(np.exp(spread) if p.log else spread)
