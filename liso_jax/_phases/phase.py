"""What a phase is, and what one hands to the next."""

import abc
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from liso_jax._jax.structs import PyTree
from liso_jax._methods.state import Clock, Draw, Evaluations, Response, Tally
from liso_jax._problem.known import Known

S = TypeVar("S")


class Phase(abc.ABC, Generic[S]):
    """A part of a run, as a pytree. It knows nothing of who evaluates its points.

    A runner calls `start`, then `ask` and `tell` until the phase `is_done` or has spent its
    `budget`, and then `finish`.
    """

    # A brief phase makes a few evaluations, which no monitor comes between. It also takes NumPy
    # arrays as they are, so that the host compiles nothing for it.
    is_brief: ClassVar[bool] = False
    keeps_aux: ClassVar[bool] = False
    is_bulky: ClassVar[bool] = False  # its state is too large to be held twice

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The points in a batch."""

    @property
    @abc.abstractmethod
    def budget(self) -> Any:
        """The most evaluations. The last batch may be cut short."""

    @property
    def marks(self) -> Any:
        """The steps, rising to the last, after which `observe` is kept. None for no history."""
        return None

    @property
    def batch_bytes(self) -> int:
        """What must fit in memory beside the state and the history."""
        return 0

    def spent_before(self, before: Any) -> Any:
        """The run's evaluations so far. Keys count on from them, so that none recurs."""
        return before.tally.num_evals

    @abc.abstractmethod
    def start(self, before: Any) -> S:
        """From what the phase before has left."""

    @abc.abstractmethod
    def ask(self, key: jax.Array, state: S) -> Draw: ...

    @abc.abstractmethod
    def tell(self, state: S, draw: Draw, found: Evaluations, clock: Clock) -> S:
        """`clock` stands before this batch."""

    def is_done(self, state: S) -> Any:
        """A phase that always spends its budget returns a plain False."""
        return False

    def observe(self, state: S) -> PyTree:
        """A row of the history."""
        return None

    def peek(self, state: S) -> PyTree:
        """A few numbers that the host reads after each batch."""
        return None

    def figure(self, state: S) -> Any:
        """The number that a progress bar shows, as minimized, or None."""
        return None

    @abc.abstractmethod
    def finish(self, before: Any, state: S, rows: PyTree) -> Any:
        """What the next phase starts from. It can be called at any step."""


class Start(NamedTuple):
    """Where a search begins, if not afresh at x0."""

    point: Any
    scale: jax.Array | None = None  # the deviation of each coordinate
    search: PyTree = None  # a method's state, which counts if it `goes_on`
    goes_on: Any = False


class Given(NamedTuple):
    """What is to be said of the values that came with `known` and `resume`."""

    least: Any  # of those at points that the method's state does not know as its own
    unchecked: Any  # the best, unless the function has given it again. Then inf
    was_wrong: Any = np.False_  # one from `known`
    has_changed: Any = np.False_  # the function, since `resume`


class Standing(NamedTuple):
    """How the method sees its search."""

    answer: Any
    constraints: Any  # their values at the best point
    allowance: Any  # the excess up to which a new evaluation there is feasible
    mean_value: Any  # as in `Report`
    converged: Any
    is_valid: Any  # the arguments that were traced
    response: Response | None = None  # in a fit


class Run(NamedTuple):
    """What the phases of a search hand on. Points are flat, and values are as minimized."""

    tally: Tally
    given: Given
    start: Start | None = None
    known: Known | None = None
    search: PyTree = None  # the method's state
    extra: PyTree = None  # what the search kept beside it
    standing: Standing | None = None
    history: PyTree = None
    closing: Evaluations | None = None  # of the answer, without a batch axis
    uncertainty: Any = None

    @classmethod
    def afresh(cls, tally: Tally) -> "Run":
        none = np.full((), np.inf, tally.best_fun.dtype)
        return cls(tally, Given(none, none))
