"""Keeping a study of only discrete parameters from trying a point twice."""

import collections
from collections.abc import Sequence

from optuna.trial import FrozenTrial

from liso_jax.interop._optuna_space import Levels, StudySpace


class TriedPoints:
    """The points of a grid that trials have taken.

    Attributes:
        holders: For each point, the number of a trial that took it.
    """

    def __init__(self, space: StudySpace) -> None:
        self.holders: dict[Levels, int] = {}
        self._space = space
        self._seen: set[int] = set()

    def update(self, trials: Sequence[FrozenTrial]) -> None:
        for trial in trials:
            if trial.number in self._seen:
                continue
            if trial.state.is_finished():
                self._seen.add(trial.number)
            # A trial with further parameters is not settled by these ones.
            free = sum(not each.single() for each in trial.distributions.values())
            if free == len(self._space) and self._space.covers(trial.params):
                levels = self._space.levels_of(trial.params)
                self.holders[levels] = min(self.holders.get(levels, trial.number), trial.number)

    def nearest_untried(self, levels: Levels) -> Levels:
        """The fewest steps from `levels`, which is itself the answer once all has been tried."""
        queue, reached = collections.deque([levels]), {levels}
        while queue and len(self.holders) < self._space.grid_size:
            if (here := queue.popleft()) not in self.holders:
                return here
            fresh = [each for each in self._space.neighbours(here) if each not in reached]
            reached.update(fresh)
            queue.extend(fresh)
        return levels
