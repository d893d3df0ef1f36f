"""What a method implements, and the drivers call."""

import abc
from typing import Any, ClassVar

import jax

from liso_jax._jax.structs import PyTree
from liso_jax._methods.state import Draw, Report, State, Tally, Verdict
from liso_jax._problem.task import Task


class Hooks(abc.ABC):
    """The private side of a `Method`, which builds its public calls from these."""

    batch_size: Any
    _takes_any_budget: ClassVar[bool] = False  # it reads `task.most_evals`, and not `task.budget`

    def _size(self, task: Task) -> int:
        """The number of points in a batch."""
        return self.batch_size or 300

    def _point_size(self, task: Task) -> int:
        """The numbers that a batch holds for each point."""
        return task.dim

    @property
    def _can_converge(self) -> bool:
        """Whether `_report` may ever say `converged`."""
        return False

    def _needs_notes(self, state: State) -> bool:
        """Whether `_update` takes only points that `_draw` made. Of others, the best is kept."""
        return False

    @abc.abstractmethod
    def _start(self, task: Task) -> PyTree:
        """The method's own part of the state, called `search` below."""

    @abc.abstractmethod
    def _draw(self, key: jax.Array, state: State) -> Draw:
        """The next batch."""

    @abc.abstractmethod
    def _update(self, state: State, draw: Draw, values: jax.Array, tally: Tally) -> PyTree:
        """The next `search`. `tally` already counts this batch; unevaluated values are NaN."""

    @abc.abstractmethod
    def _answer(self, state: State) -> jax.Array:
        """The estimate as a flat vector."""

    def _report(self, state: State) -> Report:
        return Report()

    def _verdict(self, state: State) -> Verdict:
        raise NotImplementedError
