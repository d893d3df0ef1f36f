"""What a study has measured."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from liso_jax._problem.checks import require_memory


class About(NamedTuple):
    """What scores and files need to know of a problem."""

    name: str
    dim: int
    minimum: float | None
    group: str | None
    is_noisy: bool
    dtype: str  # of its values
    coco: tuple[int, int] | None  # the numbers of its function and its instance

    @property
    def function(self) -> str:
        """A name that the instances of one function share."""
        return self.name if self.coco is None else f"f{self.coco[0]}, d = {self.dim}"


@dataclasses.dataclass(eq=False)
class Records:
    """The first axes of `best` and `hits` are the method, the problem and the seed."""

    methods: tuple[str, ...]
    problems: tuple[About, ...]
    checkpoints: np.ndarray
    targets: np.ndarray
    best: np.ndarray  # at each checkpoint; NaN for a run that was not made
    hits: np.ndarray  # for each target; inf if it was not reached, or there is no minimum
    failures: dict[tuple[str, str], str]
    identity: dict[str, Any] | None = None  # of the call, if it had a checkpoint

    @classmethod
    def blank(
        cls,
        methods: tuple[str, ...],
        problems: tuple[About, ...],
        num_seeds: int,
        checkpoints: np.ndarray,
        targets: np.ndarray,
    ) -> "Records":
        runs = len(methods), len(problems), num_seeds
        shape = *runs, len(checkpoints) + len(targets)
        require_memory("A record", shape, float, "Lower num_seeds, or split the study.")
        best, hits = (
            np.full((*runs, len(checkpoints)), np.nan),
            np.full((*runs, len(targets)), np.inf),
        )
        return cls(methods, problems, checkpoints, targets, best, hits, {})

    @property
    def budget(self) -> int:
        return int(self.checkpoints[-1])

    @property
    def done(self) -> np.ndarray:
        return ~np.isnan(self.best[..., -1])

    def fail(self, place: tuple[int, int], error: Exception) -> None:
        names = self.methods[place[0]], self.problems[place[1]].name
        self.failures[names] = f"{type(error).__name__}: {error}"

    def select(self, rows: list[int], columns: list[int]) -> "Records":
        methods = tuple(self.methods[row] for row in rows)
        problems = tuple(self.problems[column] for column in columns)
        place, names = np.ix_(rows, columns), {about.name for about in problems}
        failures = {k: v for k, v in self.failures.items() if k[0] in methods and k[1] in names}
        arrays = self.checkpoints, self.targets, self.best[place], self.hits[place]
        return Records(methods, problems, *arrays, failures)
