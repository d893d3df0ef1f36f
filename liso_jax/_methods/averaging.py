"""What the paper's two algorithms share: a running Laplace average."""

from typing import Any

import jax

from liso_jax._jax.structs import PyTree
from liso_jax._math import archive, ladder
from liso_jax._math.temperature import Alpha, check_alpha
from liso_jax._methods.drawing import ProposalMethod
from liso_jax._methods.state import Clock, Draw, Evaluations, Report, State, Tally
from liso_jax._problem.task import Task


class AveragingMethod(ProposalMethod):
    """Keeps the average on a ladder, or over an archive of every sample."""

    alpha: Alpha
    keep_samples: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["alpha"] = check_alpha(self.alpha)

    @property
    def _is_laid_out_for_budget(self) -> bool:
        return callable(self.alpha) or self.keep_samples

    def _start(self, task: Task, budget: Any) -> PyTree:
        if self.keep_samples:
            return archive.start(task, self._size(task), budget)
        return ladder.start(task, self.alpha, self._size(task), budget)

    def _update(
        self, state: State, draw: Draw, found: Evaluations, tally: Tally, clock: Clock
    ) -> PyTree:
        task, counts = state._task, (state._tally.num_evals, tally.num_evals)
        samples = (draw.points, found.values, draw.log_q, counts)
        if self.keep_samples:
            return archive.add(state._search, task, self.alpha, *samples)
        return ladder.add(state._search, task, self._size(task), clock.budget, *samples)

    def _answer(self, state: State) -> jax.Array:
        return state._search.summary.centre

    def _report(self, state: State) -> Report:
        summary = state._search.summary
        return Report(summary.alpha, summary.ess, summary.mean_value)
