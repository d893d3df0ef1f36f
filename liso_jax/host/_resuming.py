"""What a host run leaves in its `Result`, and going on from that."""

import json
from typing import Any, NamedTuple

import jax
import numpy as np

from liso_jax._driver.result import Learnt, Result
from liso_jax._methods.base import Method
from liso_jax._methods.state import Tally
from liso_jax._problem.task import MAX_BUDGET, Box
from liso_jax._pytrees.structs import static, struct
from liso_jax.host._domain import Domain
from liso_jax.host._identity import describe_shape
from liso_jax.host._journal import Record
from liso_jax.host._packing import Packed


@struct
class Memory:
    """A run's flat points, which a search space's decoded ones would not give back."""

    carry: Packed
    best_point: np.ndarray
    best_levels: np.ndarray
    tried: np.ndarray  # on a grid, a row for each cell: a point, then the value and levels there
    box: Box | None
    shape: str = static()


class Past(NamedTuple):
    """What a run takes over from an earlier one. Values have the function's own sign."""

    num_evals: int = 0
    num_failed: int = 0
    records: tuple[Record, ...] = ()  # the best point first, then a grid's cells
    carry: Packed | None = None  # None if the method must start afresh

    def tally(self, sign: int) -> Tally:
        best = self.records[0]
        fields: Any = self.num_evals, self.num_failed, best.x, sign * best.value
        return Tally(*fields)


class Keeper:
    """Gathers what a run must leave in its `Result`."""

    def __init__(self, domain: Domain, method: Method, sign: int) -> None:
        self._domain, self._shape = domain, _shape_of(domain)
        self._source = _source_of(domain, method, sign)
        limits = domain.task.limits
        self._tried = np.zeros((0, domain.task.dim + 1 + (limits.count if limits else 0)))
        self._fresh: dict[Any, np.ndarray] = {}
        self._cells: set[Any] = set()

    def add(self, record: Record) -> None:
        if (grid := self._domain.grid) and (cell := grid.cell_of(record.x)) not in self._cells:
            self._cells.add(cell)
            self._fresh[cell] = np.array([*record.x, record.value, *record.levels])

    def learnt(self, carry: Packed, best_point: np.ndarray, best_levels: np.ndarray) -> Learnt:
        if self._fresh:
            rows = [self._fresh[cell] for cell in sorted(self._fresh)]  # whatever their timing
            self._tried, self._fresh = np.vstack([self._tried, *rows]), {}
        box = self._domain.task.box
        memory = Memory(carry, best_point, best_levels, self._tried, box, self._shape)
        return Learnt(memory, self._source)


def past_of(result: Any, domain: Domain, method: Method, sign: int, budget: int) -> Past:
    """What this call takes over from `result`, once it is known to be of the same kind."""
    if result is None:
        return Past()
    if not isinstance(result, Result) or result._learnt is None:
        raise TypeError(
            "resume must be None, or a Result from host.minimize or host.maximize; got "
            f"{type(result).__name__}. For the path of a file, use checkpoint."
        )
    memory, theirs = result._learnt.search, result._learnt.source
    if theirs != (ours := _source_of(domain, method, sign)):
        raise ValueError(f"resume comes from {theirs}, but this call is {ours}.")
    if memory.shape != (shape := _shape_of(domain)):
        raise ValueError(
            f"resume is for another x0: it has {memory.shape:.200}, and x0 has {shape:.200}. To "
            "carry evaluations over to another search space, pass them as known."
        )
    counts = int(result.num_evals), int(result.num_failed)
    if counts[0] + budget >= MAX_BUDGET:
        raise ValueError(f"With resume, the evaluations in all must be at most {MAX_BUDGET:,}.")
    dim, limits = domain.task.dim, domain.task.limits
    if limits and limits.count != len(memory.best_levels):
        raise ValueError(
            f"resume is for constraints that return {len(memory.best_levels)} numbers, and these "
            f"return {limits.count}."
        )
    rows = [np.hstack([memory.best_point, result.best_fun, memory.best_levels]), *memory.tried]
    records = [Record(r[:dim], float(r[dim]), False, levels=tuple(r[dim + 1 :])) for r in rows]
    box = domain.task.box
    if np.array_equal(jax.tree.leaves(box), jax.tree.leaves(memory.box)):
        return Past(*counts, tuple(records), memory.carry)
    # What the method has learnt is in coordinates that the bounds define.
    is_inside = not box or ((box.lower <= records[0].x) & (records[0].x <= box.upper)).all()
    return Past(*counts, tuple(records) if is_inside else ())


def _source_of(domain: Domain, method: Method, sign: int) -> str:
    entry = "host.minimize" if sign > 0 else "host.maximize"
    return f"{type(method).__name__} in {entry}" + domain.task.traits


def _shape_of(domain: Domain) -> str:
    return json.dumps(describe_shape(domain))
