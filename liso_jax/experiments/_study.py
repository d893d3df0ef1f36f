"""The outcome of `compare`."""

import functools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from liso_jax.experiments import _coco, _file, _plots, _scores
from liso_jax.experiments._records import Records
from liso_jax.experiments._table import Table, tabulate


class Study:
    """What `compare` measured, as NumPy arrays.

    Attributes:
        methods: Their names.
        problems: Their names.
        num_evals: The checkpoints: counts of evaluations from 1 to the budget, about log-spaced.
        best: The best value so far, as (method, problem, seed, checkpoint). For a noisy problem it
            is the value of the method's answer, without noise. It is inf until a point is feasible
            and finite, and NaN for a run that failed.
        targets: Gaps to the minimum, falling.
        failures: For each (method, problem) that raised an error, the message.
    """

    def __init__(self, records: Records) -> None:
        self._records = records
        self.methods = records.methods
        self.problems = tuple(about.name for about in records.problems)
        self.num_evals = records.checkpoints
        self.best = records.best
        self.targets = records.targets
        self.failures = records.failures

    def __repr__(self) -> str:
        _, problems, seeds, _ = self.best.shape
        return (
            f"Study(methods={self.methods}, problems={problems}, num_seeds={seeds}, "
            f"budget={self._records.budget}, failures={len(self.failures)})"
        )

    @functools.cached_property
    def hits(self) -> np.ndarray:
        """The evaluation that first reached each target, as (method, problem, seed, target).

        It is inf for a target never reached. With no known minimum, it is the next checkpoint.
        """
        return _scores.hits(self._records)

    @functools.cached_property
    def scores(self) -> np.ndarray:
        """Each run's score from 0 to 1, as (method, problem, seed).

        It is the share of targets reached, averaged over 40 log-spaced budgets from 10 evaluations
        a coordinate to the whole budget.
        """
        return _scores.scores(self._records)

    def table(self, *, target: float | None = None, baseline: str | None = None) -> Table:
        """Scores with intervals, their differences, and expected running times.

        Args:
            target: The gap that running times are for: one of `targets`. By default the last.
            baseline: Compare each method with this one alone, which gives narrower intervals.
        """
        return tabulate(self._records, target, None if baseline is None else str(baseline))

    def plot(self, kind: str = "ecdf", *, by: str | None = None, ax: Any = None) -> Any:
        """Draws the methods, and returns the matplotlib figure.

        Args:
            kind: "ecdf": the share of targets reached, with a 95% band. Or "convergence": the
                median gap to the minimum, with its quartiles.
            by: A panel for each "group", "function" or "problem", or one for "all". By default
                "all" for the ECDF, and "function" for convergence.
            ax: The matplotlib axes to draw a single panel in.
        """
        return _plots.draw(self._records, kind, by, ax)

    def select(
        self, *, methods: Iterable[str] | None = None, problems: Iterable[str] | None = None
    ) -> "Study":
        """The study of some methods on some problems. A group's name stands for its problems."""
        groups = _scores.places_of(about.group for about in self._records.problems)
        rows = _chosen("methods", methods, _scores.places_of(self.methods))
        columns = _chosen("problems", problems, groups | _scores.places_of(self.problems))
        return Study(self._records.select(rows, sorted(columns) if problems is None else columns))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a file for `load`: a versioned `.npz` archive with no pickle."""
        _file.write(path, self._records)

    def export_coco(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Writes the runs on COCO's problems in COCO's format, and returns a folder a method.

        `python -m cocopp` takes these folders. Failed runs are left out.

        Running times to the study's targets are exact, and the points are not written. On the noisy
        suite they are the answer's, where COCO's own observer logs the best point evaluated.
        """
        return _coco.export(self._records, Path(folder).expanduser())


def load(path: str | os.PathLike[str]) -> Study:
    """Reads what `Study.save` wrote, or a checkpoint of `compare`, finished or not."""
    return Study(_file.read(path))


def _chosen(what: str, names: Iterable[str] | None, places: dict[str, list[int]]) -> list[int]:
    is_one = isinstance(names, str) or not isinstance(names, Iterable)
    listed = list(places) if names is None else [str(names)] if is_one else list(map(str, names))
    if not listed:
        raise ValueError(f"{what} is empty. Give at least one name, or None for all.")
    if unknown := [name for name in listed if name not in places]:
        raise ValueError(f"{unknown[0]!r} is not among the {what}: {list(places)!r:.300}.")
    return list(dict.fromkeys(place for name in listed for place in places[name]))
