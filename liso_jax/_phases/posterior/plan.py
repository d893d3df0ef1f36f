"""How a budget is divided between the stages."""

import dataclasses
import math

from liso_jax._math.quadratic import num_coefficients

_STEPS = 48  # up to the usual budget. Beyond, their number and their width grow alike
_USUAL_BUDGET = 2000  # a coordinate
_LEAST_SEARCH, _MOST_SEARCH = 0.33, 0.75  # shares of the steps
_LEAST_TRIALS = 4  # the points of a climb's step that are not in its stencil
_FEWEST_JOINED = 16  # steps, where several must join to hold one stencil
_LEAST_SCOUTING = 24  # steps in all
_MOST_CLIMBS = 64
_MOST_MODES = 32
_MOST_ROUNDS = 33  # each weighs all the earlier points again
_LEAST_WIDTH = 4
_LEAST_STEPS = 4
LEAST_BUDGET = _LEAST_WIDTH * _LEAST_STEPS


@dataclasses.dataclass(frozen=True)
class Plan:
    """The search takes the steps that it needs, within limits, and the draws take the rest."""

    batch_size: int  # the points evaluated at once. It divides all the sizes
    width: int  # the narrowest step. Checkpoints hold it, so its rule must not change
    size: int  # the points in a step
    steps: int
    climbs: int  # side by side
    trials: int  # of a climb in a step
    places: int  # for modes

    @classmethod
    def of(cls, dim: int, budget: int, batch_size: int | None) -> "Plan":
        steps = int(_STEPS * max(budget / (_USUAL_BUDGET * dim), 1) ** 0.5)
        width = max(budget // steps, _LEAST_WIDTH)
        batch_size = batch_size or width
        width = batch_size * max(width // batch_size, math.ceil(_LEAST_WIDTH / batch_size))
        if (steps := budget // width) < _LEAST_STEPS:
            raise ValueError(
                f"budget={budget:,} is too small for batch_size={batch_size:,}: it must be at "
                f"least {_LEAST_STEPS * width:,}, and about {_STEPS} batches are best."
            )
        stencil = num_coefficients(dim)
        needed = stencil + _LEAST_TRIALS
        size = width * min(math.ceil(needed / width), max(steps // _FEWEST_JOINED, 1))
        climbs = min(max(size // needed, 1), _MOST_CLIMBS)
        trials = max(size // climbs - stencil, min(_LEAST_TRIALS, size // 4))
        places = min(max(size // (4 * dim), 3), _MOST_MODES)
        return cls(batch_size, width, size, budget // size, climbs, trials, places)

    @property
    def climb_size(self) -> int:
        return self.size // self.climbs

    @property
    def looks_for_modes(self) -> bool:
        return self.climbs > 1 and self.steps >= _LEAST_SCOUTING

    @property
    def steps_per_round(self) -> int:
        return math.ceil((self.steps - int(_LEAST_SEARCH * self.steps)) / _MOST_ROUNDS)

    @property
    def round_size(self) -> int:
        return self.steps_per_round * self.size

    @property
    def most_rounds(self) -> int:
        return (self.steps - int(_LEAST_SEARCH * self.steps)) // self.steps_per_round

    @property
    def least_rounds(self) -> int:
        return math.ceil((1 - _MOST_SEARCH) * self.steps / self.steps_per_round)

    @property
    def least_search(self) -> int:
        return self.steps - self.most_rounds * self.steps_per_round

    @property
    def most_search(self) -> int:
        return self.steps - self.least_rounds * self.steps_per_round

    @property
    def most_draws(self) -> int:
        return self.most_rounds * self.round_size

    @property
    def num_evals(self) -> int:
        return self.steps * self.size
