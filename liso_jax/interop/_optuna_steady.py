"""Which of a study's parameters to search together."""

import collections
from collections.abc import Sequence

from optuna.distributions import BaseDistribution, distribution_to_json
from optuna.trial import FrozenTrial, TrialState

# A change of space restarts the method. Waiting this many times longer after each interruption
# keeps a parameter that comes and goes from causing more than a few restarts.
_WAIT = 4


class SteadyParameters:
    """The parameters that all completed trials share, or a long enough streak of the latest.

    So one that was added, or given another range, joins the search after a few trials.
    """

    def __init__(self) -> None:
        self._seen: set[int] = set()
        self._streaks: dict[str, tuple[BaseDistribution, int, int]] = {}  # length, length needed
        self._ranges: dict[str, BaseDistribution | None] = {}
        self._beginnings: collections.Counter[tuple[str, str]] = collections.Counter()

    def calculate(self, trials: Sequence[FrozenTrial]) -> dict[str, BaseDistribution]:
        for trial in trials:
            if trial.number not in self._seen and trial.state == TrialState.COMPLETE:
                self._seen.add(trial.number)
                pairs = trial.distributions.items()
                self._streaks = {name: self._extend(name, each) for name, each in pairs}
        return {
            name: each
            for name, (each, length, needed) in sorted(self._streaks.items())
            if length >= min(needed, len(self._seen)) and not each.single()
        }

    def of_one_range(self) -> dict[str, BaseDistribution]:
        """All that `calculate` has met, even if they come and go, but for those that changed."""
        return {name: each for name, each in self._ranges.items() if each and not each.single()}

    def _extend(self, name: str, each: BaseDistribution) -> tuple[BaseDistribution, int, int]:
        last, length, needed = self._streaks.get(name, (None, 0, 0))
        if last == each:
            return each, length + 1, needed
        self._ranges[name] = each if self._ranges.get(name, each) == each else None
        self._beginnings[key := (name, distribution_to_json(each))] += 1
        return each, 1, _WAIT ** self._beginnings[key]
