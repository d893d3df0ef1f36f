"""The model's part in a study. Its points follow from the trials and a seed.

The first trial that it chooses stores the seed, as {"seed": n, "trial": its own number}, so that
workers and resumed studies go on alike.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial

from liso_jax.interop._optuna_cube import Cube
from liso_jax.interop._optuna_grid import TriedPoints
from liso_jax.interop._optuna_outcome import constraints_of, value_of
from liso_jax.interop._optuna_proposal import WINDOW, Evidence, propose
from liso_jax.interop._optuna_space import StudySpace

SEED_KEY = "liso_jax:seed:1"


def stored_seed(trials: Sequence[FrozenTrial]) -> int | None:
    """A note that names another trial came from another study."""
    notes = ((trial.number, trial.system_attrs.get(SEED_KEY)) for trial in trials)
    return next((note["seed"] for n, note in notes if note and note["trial"] == n), None)


class _Row(NamedTuple):
    point: np.ndarray
    value: float
    constraints: dict[str, float]
    has_failed: bool


class StudyModel:
    """Chooses a study's first trials, and later ones while a constraint binds."""

    def __init__(
        self, distributions: dict[str, BaseDistribution], sign: int, stochastic: bool
    ) -> None:
        self.distributions, self._sign = distributions, sign
        self._cube, self._space = Cube(distributions), StudySpace(distributions, None, stochastic)
        self._tried = TriedPoints(self._space)
        self._finished: dict[int, _Row | None] = {}
        # A running trial stores its parameters one by one, too late for the next thread.
        self._suggested: dict[int, dict[str, Any]] = {}

    def suggest(
        self, trials: Sequence[FrozenTrial], number: int, seed: int
    ) -> dict[str, Any] | None:
        """The parameters of trial `number`, or None if it is the method's turn."""
        rows = [row for trial in trials if trial.number != number and (row := self._row(trial))]
        names = sorted({name for row in rows for name in row.constraints})
        outcomes = [row for row in rows if row.has_failed or math.isfinite(row.value)]
        has_opened = len(outcomes) >= WINDOW and not all(row.has_failed for row in outcomes)
        if has_opened and not names:
            return None
        evidence = Evidence(
            np.reshape([row.point for row in rows], (len(rows), len(self._space))),
            np.array([row.value for row in rows]),
            np.reshape(
                [row.constraints.get(name, math.nan) for row in rows for name in names],
                (len(rows), len(names)),
            ),
            np.array([row.has_failed for row in rows], bool),
        )
        if has_opened and not (evidence.near_best(self._cube).constraints > 0).any():
            return None
        rng = np.random.default_rng([seed, number])
        params = self._cube.decode(propose(evidence, self._cube, rng))
        if self._space.grid_size:
            self._tried.update(trials)
            levels = self._tried.nearest_untried(self._space.levels_of(params))
            params = self._space.params_of(levels)
        self._suggested[number] = params
        return params

    def _row(self, trial: FrozenTrial) -> _Row | None:
        if trial.number in self._finished:
            return self._finished[trial.number]
        is_over = trial.state.is_finished()
        params = trial.params if is_over else self._suggested.get(trial.number, {}) | trial.params
        point = self._cube.encode(params)
        row = None if point is None else _Row(point, math.nan, {}, False)
        if not is_over:
            return row
        if row:
            value, given = value_of(trial, self._sign), constraints_of(trial)
            sizes = {name: size for name, size in given.items() if math.isfinite(size)}
            is_sound = math.isfinite(value) and all(size < math.inf for size in given.values())
            row = _Row(row.point, value if is_sound else math.nan, sizes, not is_sound)
        self._suggested.pop(trial.number, None)
        self._finished[trial.number] = row
        return row
