"""What a host run leaves in its `Result`, and going on from that."""

import itertools
import json
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from liso_jax._api.arguments import check_resume
from liso_jax._jax.structs import static, struct
from liso_jax._methods.base import Method
from liso_jax._methods.state import Tally
from liso_jax._problem.known import are_inside
from liso_jax._problem.task import Box
from liso_jax._run.outcome import SAME_VALUE
from liso_jax._run.result import Learnt
from liso_jax._run.search import entry_point
from liso_jax._run.terms import Terms
from liso_jax.host._constraints import Levels
from liso_jax.host._domain import Domain, Grid, Tree
from liso_jax.host._identity import describe_shape
from liso_jax.host._journal import Record
from liso_jax.host._leg import cell_of
from liso_jax.host._packing import Packed

_ROUNDING = 1e-9  # of a level near 0, which no relative difference can judge


@struct
class Memory:
    """A run's flat points, which a search space's decoded ones would not give back."""

    carry: Packed
    best_point: np.ndarray
    best_levels: np.ndarray
    tried: np.ndarray  # on a grid, a row for each cell: a point, then the value and levels there
    box: Box | None
    shape: str = static()
    is_claimed: np.ndarray | None = None  # for each row of `tried`: its value is only from `known`
    answer: np.ndarray | None = None  # the point that the result's `aux` belongs to


class Past(NamedTuple):
    """What a run takes over from an earlier one. Values have the function's own sign."""

    num_evals: int = 0
    num_failed: int = 0
    records: tuple[Record, ...] = ()  # the best point first, then a grid's cells
    carry: Packed | None = None  # None if the method must start afresh
    has_other_tolerances: bool = False
    known: tuple[Record, ...] = ()  # a grid's cells that no call has evaluated

    def with_known(self, known: Sequence[Record], grid: Grid | None) -> list[Record]:
        """The earlier calls' known points and these. One that is given again counts once."""
        cells = {grid.cell_of(each.x) for each in known} if grid else set()
        return [*(r for r in self.known if grid and grid.cell_of(r.x) not in cells), *known]

    def tally(self, sign: int) -> Tally:
        best = self.records[0]
        fields: Any = self.num_evals, self.num_failed, best.x, sign * best.value
        return Tally(*fields)


class Keeper:
    """Gathers what a run must leave in its `Result`."""

    def __init__(self, domain: Domain, method: Method, sign: int) -> None:
        self._domain, self._shape = domain, _shape_of(domain)
        self._source = _source_of(domain, method, sign)
        self._terms = Terms.of(method, domain.task, np)
        limits = domain.task.limits
        self._tried = np.zeros((0, domain.task.dim + 1 + (limits.count if limits else 0)))
        self._fresh: dict[Any, np.ndarray] = {}
        self._claims: dict[Any, float] = {}
        self._order: dict[Any, int] = {}  # each cell's row in `_tried`

    def add(self, record: Record, is_claimed: bool = False) -> None:
        if not (grid := self._domain.grid):
            return
        if (cell := grid.cell_of(record.x)) not in self._order and cell not in self._fresh:
            self._fresh[cell] = np.array([*record.x, record.value, *record.levels])
            if is_claimed:
                self._claims[cell] = record.value
        elif not is_claimed and self._claims.get(cell) == record.value:
            del self._claims[cell]

    def learnt(
        self, carry: Packed, best_point: np.ndarray, best_levels: np.ndarray, answer: np.ndarray
    ) -> Learnt:
        if self._fresh:
            cells = sorted(self._fresh)  # whatever their timing
            self._order |= {cell: row for row, cell in enumerate(cells, len(self._tried))}
            self._tried = np.vstack([self._tried, *map(self._fresh.pop, cells)])
        is_claimed = np.zeros(len(self._tried), bool)
        is_claimed[[self._order[cell] for cell in self._claims]] = True
        box = self._domain.task.box
        memory = Memory(
            carry, best_point, best_levels, self._tried, box, self._shape, is_claimed, answer
        )
        return Learnt(memory, self._source, self._terms)


def past_of(
    result: Any,
    domain: Domain,
    method: Method,
    sign: int,
    budget: int,
    levels_at: Callable[[Any], Levels] | None,
) -> Past:
    """What this call takes over from `result`, once it is known to be of the same kind.

    Without `levels_at`, the stored levels are believed.
    """
    if result is None:
        return Past()
    check_resume(result, _source_of(domain, method, sign), budget)
    memory, earlier = result._learnt.search, result._learnt.terms
    if memory.shape != (shape := _shape_of(domain)):
        raise ValueError(
            f"resume is for another x0: it has {memory.shape:.200}, and x0 has {shape:.200}. To "
            "carry evaluations over to another search space, pass them as known."
        )
    counts = int(result.num_evals), int(result.num_failed)
    dim, limits = domain.task.dim, domain.task.limits
    if limits and limits.count != len(memory.best_levels):
        raise ValueError(
            f"resume is for constraints that return {len(memory.best_levels)} numbers, and these "
            f"return {limits.count}."
        )
    rows = [np.hstack([memory.best_point, result.best_fun, memory.best_levels]), *memory.tried]
    records = [Record(r[:dim], float(r[dim]), False, levels=tuple(r[dim + 1 :])) for r in rows]
    if result.aux is not None and memory.answer is not None:
        home, grid = cell_of(memory.answer, domain.grid), domain.grid
        records = [r._replace(aux=result.aux) if cell_of(r.x, grid) == home else r for r in records]
    terms, points = Terms.of(method, domain.task, np), np.array([each.x for each in records])
    inside = are_inside(domain.task, points, isinstance(domain, Tree))
    has_same_box = np.array_equal(jax.tree.leaves(domain.task.box), jax.tree.leaves(memory.box))
    has_same_levels = inside[0] and (
        not levels_at or _agree(levels_at(domain.decode(points[0])), records[0].levels)
    )
    is_claimed = np.zeros(len(records), bool)
    is_claimed[1:] = False if memory.is_claimed is None else memory.is_claimed

    def taken(mask: np.ndarray) -> tuple[Record, ...]:
        return tuple(
            each
            if has_same_levels or not levels_at
            else each._replace(levels=levels_at(domain.decode(each.x)))
            for each in itertools.compress(records, inside & mask)
        )

    past = Past(*counts, taken(~is_claimed), known=taken(is_claimed))
    if not (has_same_box and has_same_levels and terms.has_region_of(earlier)):
        return past  # what the method has learnt holds only for the old bounds and constraints
    return past._replace(
        carry=memory.carry, has_other_tolerances=not terms.has_tolerances_of(earlier)
    )


def _agree(levels: Levels, earlier: Levels) -> bool:
    """Constraints that fail now, or that there are none of, show no change."""
    return bool(np.isnan(levels).all()) or np.allclose(levels, earlier, SAME_VALUE, _ROUNDING, True)


def _source_of(domain: Domain, method: Method, sign: int) -> str:
    task = domain.task
    return f"{type(method).__name__} in host.{entry_point(task, sign)}{task.traits}"


def _shape_of(domain: Domain) -> str:
    return json.dumps(describe_shape(domain))
