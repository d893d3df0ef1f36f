"""What a method implements, and the drivers call."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from liso_jax._jax.structs import PyTree
from liso_jax._methods.state import (
    BestFeasible,
    Clock,
    Draw,
    Evaluations,
    Report,
    Response,
    State,
    Tally,
)
from liso_jax._problem.task import Task

HISTORY_LENGTH = 64
_NOT_NEGATIVE = "alpha", "alpha0", "mixture", "df", "xtol", "ftol"


class Hooks(abc.ABC):
    """The private side of a `Method`, which builds its public calls from these.

    A driver knows a method only by them: first its traits, then its four steps.
    """

    batch_size: Any
    _honours_restrictions: ClassVar[bool] = False  # constraints and whole numbers
    _can_start_anew: ClassVar[bool] = (
        False  # from an earlier answer, if that run's state is unlike its own
    )

    @property
    def _name(self) -> str:
        """What users know it as."""
        return type(self).__name__

    @property
    def _history_length(self) -> int:
        return HISTORY_LENGTH

    def _size(self, task: Task) -> int:
        """The number of points in a batch."""
        return self.batch_size or 300

    def _point_size(self, task: Task) -> int:
        """The numbers that a batch holds for each point."""
        return task.dim

    @property
    def _tolerances(self) -> tuple[Any, Any]:
        """In x and in the value. With either, `_report` may say `converged`."""
        return None, None

    @property
    def _can_converge(self) -> bool:
        return any(each is not None for each in self._tolerances)

    @property
    def _is_laid_out_for_budget(self) -> bool:
        """Whether `_start` reads the budget, which is then a Python number."""
        return False

    @property
    def _follows_success_rule(self) -> bool:
        """Whether its search in many noisy coordinates is `_math.success_rule`'s, and no more."""
        return False

    def _has_valid_settings(self) -> Any:
        """The constructor's checks again, for values that were traced then."""
        valid: Any = True
        for path, leaf in jax.tree.leaves_with_path(self):
            if getattr(path[-1], "name", None) in _NOT_NEGATIVE:
                valid &= jnp.isfinite(leaf) & (leaf >= 0)
        return valid

    def _needs_fresh_values(self, task: Task) -> bool:
        """Whether each batch moves the search so far that a late one would pull it back."""
        return False

    def _mixes_batches(self, task: Task) -> bool:
        """Whether points of several batches are best told as one, as soon as they are enough."""
        return False

    def _needs_residuals(self, task: Task) -> bool:
        """Whether it models them. It then cannot draw ahead of its values."""
        return False

    def _needs_notes(self, state: State) -> bool:
        """Whether `_update` takes only points that `_draw` made. Of others, the best is kept."""
        return False

    @abc.abstractmethod
    def _start(self, task: Task, budget: Any) -> PyTree:
        """The method's own part of the state, called `search` below."""

    @abc.abstractmethod
    def _draw(self, key: jax.Array, state: State) -> Draw:
        """The next batch."""

    @abc.abstractmethod
    def _update(
        self, state: State, draw: Draw, found: Evaluations, tally: Tally, clock: Clock
    ) -> PyTree:
        """The next `search`. `tally` and `clock` count this batch. What it lacks is NaN."""

    @abc.abstractmethod
    def _answer(self, state: State) -> jax.Array:
        """The estimate as a flat vector."""

    def _report(self, state: State) -> Report:
        return Report()

    def _response(self, state: State) -> Response | None:
        return None

    def _best_feasible(self, state: State) -> BestFeasible:
        raise NotImplementedError
