"""A run as a list of phases, which either runner can carry out."""

import abc
from typing import Any, Protocol, Self

import jax

from liso_jax._jax.structs import PyTree, replace, static, struct
from liso_jax._jax.traced import Traced
from liso_jax._phases.phase import Phase
from liso_jax._phases.search import Search
from liso_jax._problem.task import Task


class Plan(abc.ABC):
    """A pytree. Each phase starts from what the one before has left, and the first from `first`."""

    @property
    @abc.abstractmethod
    def task(self) -> Task: ...

    @abc.abstractmethod
    def first(self) -> Any: ...

    @abc.abstractmethod
    def phases(self) -> list[Phase]: ...

    @abc.abstractmethod
    def result(self, run: Any, ending: Any) -> Any:
        """`ending` is the `Status` code of a run that has no trouble to report."""


class History(Protocol):
    """For a search whose rows must be evaluated before they can be shown. Python keeps it.

    Attributes:
        kept: What it has of the run's earlier legs. A checkpoint stores and restores it.
    """

    kept: dict[str, Any]

    def close_leg(self, rows: PyTree, latest: int, extra: PyTree) -> None:
        """Takes the rows of a stored leg, which the run goes on from with another budget."""

    def so_far(self, search: Search, carry: Any) -> Any:
        """What the callback is given."""


@struct
class SearchPlan(Plan):
    """A plan whose first long phase is a search, which a checkpoint can keep."""

    search: Search
    sign: int = static()  # -1 when maximizing. Only what the user sees has it

    @property
    def task(self) -> Task:
        return self.search.task

    @property
    @abc.abstractmethod
    def kind(self) -> str:
        """What it does, in words. Stored files hold them, so they must not change."""

    @abc.abstractmethod
    def identity(self, function: Traced, key: jax.Array) -> tuple[dict[str, Any], dict[str, Any]]:
        """What it adds to a checkpoint's identity: as given, and as computed."""

    @property
    def reserve(self) -> int:
        """The evaluations of the caller's budget that a search may have had in another release."""
        return 0

    def refund(self, extra: PyTree) -> int:
        """What is kept back for the opening, less what the run that stored `extra` spent on it."""
        return 0

    def cut_short(self) -> Self:
        """The plan that finishes a run which was stopped, or has no time left."""
        return self

    def with_search_budget(self, budget: int) -> Self:
        return replace(self, search=self.search.with_budget(budget))
