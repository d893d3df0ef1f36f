"""How a budget is divided among the stages."""

import dataclasses
import math

from liso_jax._math.quadratic import num_coefficients

_STEPS = 48  # up to the usual budget. Beyond, their number and their width grow alike
_USUAL_BUDGET = 2000  # a coordinate
_SEARCH_SHARE = 0.36
_CURVATURE_STEPS = 3  # before the scouts, and as many after
_POINTS_PER_COEFFICIENT = 1.5
_LEAST_SCOUTING = 24  # steps in all
_MOST_RESTARTS = 16
_ENOUGH_RESTARTS = 4  # the least at the usual budget. Two or three missed half of second peaks
_MOST_ROUNDS = 25  # each weighs all the earlier points again
_LEAST_WIDTH = 4  # the optimizer's least batch
_LEAST_STEPS = 4  # one a stage
LEAST_BUDGET = _LEAST_WIDTH * _LEAST_STEPS


@dataclasses.dataclass(frozen=True)
class Plan:
    batch_size: int  # the points evaluated at once. It divides both sizes
    width: int  # the points in a step of the stages before the draws
    restarts: int
    scouts: int
    search_steps: int
    curvature_steps: int
    rounds: int
    round_size: int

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
        # The optimizer's surrogate is best with these: a window of points, or from 128 on, pairs.
        run_size = max(5 * dim, 8) if dim <= 12 else max(8 * dim, 128)
        restarts = min(max(width // run_size, 1), _MOST_RESTARTS)
        fits = min(int(width / (_POINTS_PER_COEFFICIENT * num_coefficients(dim))), restarts)
        scouts = max(fits - 1, 0) if steps >= _LEAST_SCOUTING else 0
        curvature_steps = min(
            max(steps // (12 if scouts else 8), 1), _CURVATURE_STEPS + (not scouts)
        )
        before = _steps_between(restarts, scouts, curvature_steps)
        left = steps - before - int(_SEARCH_SHARE * steps)
        per_round = math.ceil(left / _MOST_ROUNDS)
        rounds = left // per_round
        search_steps = steps - before - rounds * per_round
        return cls(
            batch_size,
            width,
            restarts,
            scouts,
            search_steps,
            curvature_steps,
            rounds,
            per_round * width,
        )

    @property
    def run_size(self) -> int:
        return self.width // self.restarts

    @property
    def looks_for_modes(self) -> bool:
        return self.scouts > 0 or self.restarts >= _ENOUGH_RESTARTS

    @property
    def num_draws(self) -> int:
        return self.rounds * self.round_size

    @property
    def num_evals(self) -> int:
        steps = self.search_steps + _steps_between(self.restarts, self.scouts, self.curvature_steps)
        return steps * self.width + self.num_draws


def _steps_between(restarts: int, scouts: int, curvature_steps: int) -> int:
    """Those after the search and before the draws."""
    once = (restarts > 1) + curvature_steps
    return 2 * once + 1 if scouts else once
