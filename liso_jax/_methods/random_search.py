"""Plain random search, the paper's equation (1)."""

from typing import Any

import jax

from liso_jax._jax.structs import PyTree, static, struct
from liso_jax._math.proposals import Proposal
from liso_jax._methods.drawing import GAUSSIAN, ProposalMethod
from liso_jax._methods.state import Clock, Draw, Evaluations, State, Tally
from liso_jax._problem.task import Task


@struct
class RandomSearch(ProposalMethod):
    """Draws every point around `x0`, and returns the best.

    Args:
        sigma: The proposal's scale. See `Liso`.
        batch_size: The points evaluated at once.
        proposal: The distribution to draw from.
    """

    sigma: PyTree = None
    batch_size: int = static(default=300)
    proposal: Proposal = GAUSSIAN

    def _start(self, task: Task, budget: Any) -> None:
        return None

    def _draw(self, key: jax.Array, state: State) -> Draw:
        return self._draw_around(key, state._task, state._task.x0)

    def _update(
        self, state: State, draw: Draw, found: Evaluations, tally: Tally, clock: Clock
    ) -> None:
        return None

    def _answer(self, state: State) -> jax.Array:
        return state._tally.best_x
