"""Telling a function that has stopped working from one that raises in a region."""

import numpy as np

# A function that raises at random half of the time gives such a streak once in 65,536 tries.
LEAST_STREAK = 16


class OutageWatch:
    """Counts exceptions in a row. After too many, a point that once worked settles the matter.

    Attributes:
        streak: The exceptions in a row until now.
        sound_point: The last point at which the function returned, if there is one.
    """

    def __init__(self, sound_point: np.ndarray | None) -> None:
        self.sound_point = sound_point
        self.streak, self._patience = 0, LEAST_STREAK

    @property
    def is_suspicious(self) -> bool:
        return self.streak >= self._patience and self.sound_point is not None

    def see(self, point: np.ndarray, raised: bool) -> None:
        if raised:
            self.streak += 1
        else:
            # Doubling keeps the number of false alarms logarithmic in the longest streak.
            self._patience = max(self._patience, 2 * self.streak)
            self.streak, self.sound_point = 0, point
