"""The evaluations of a run on the host, kept so that it can be replayed."""

import contextlib
import functools
import json
import logging
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from liso_jax._problem.residuals import Shapes
from liso_jax._problem.task import Task
from liso_jax._store.identity import difference
from liso_jax._store.journal_file import CheckpointFile
from liso_jax._store.plain import from_plain, to_numbers, to_plain

# A function may change its own `args`. This holds (the identity in a file, the identity as a run
# in this process left it), so that calling again with the same objects is not refused.
_AS_LEFT: set[tuple[str, str]] = set()


class Record(NamedTuple):
    """One evaluation, as minimized. The file has the function's own sign."""

    x: np.ndarray
    value: float
    raised: bool = False
    taken: int = 0  # with an executor, the points taken from the phase by the time it ended
    constraints: tuple[float, ...] = ()  # their values
    residuals: np.ndarray | None = None
    aux: Any = None


class Section(NamedTuple):
    """A phase's lines."""

    stored: Iterable[tuple[int, Record]]  # by their index in the phase, in the order of their ends
    add: Callable[[int, Record, dict[str, Any]], None]  # and more fields, which no replay needs


class Journal:
    """What a checkpoint held when it was opened, and the way to add to it.

    A leg is a stretch that one method state drew. A run has one leg, unless it was resumed by a
    release or a machine that draws other points. Without a file, nothing is kept.

    Attributes:
        legs: For each leg, its samples by their index in it, in the order in which they ended.
        closings: The evaluations of an answer, by the number of samples before them.
        checks: Those of given values, by their number.
        residual_shapes: Of a fit, if a line gives them.
    """

    def __init__(self, task: Task, sign: int, file: CheckpointFile | None = None) -> None:
        self.legs: list[dict[int, Record]] = [{}]
        self.closings: dict[int, Record] = {}
        self.checks: dict[int, Record] = {}
        self.residual_shapes: Shapes | None = None
        self._measured: list[tuple[int, Record]] = []
        self._task, self._sign, self._file = task, sign, file
        self._preface: dict[str, int] = {}  # what the next line must say first

    @property
    def is_kept(self) -> bool:
        return self._file is not None

    @property
    def records(self) -> list[Record]:
        return [record for leg in self.legs for record in leg.values()]

    def last_leg(self) -> Section:
        return Section(list(self.legs[-1].items()), self._add_sample)

    def any_leg(self, first: int) -> Section:
        """The samples from index `first` on, for a phase that can use only the very points."""
        stored = [(k - first, each) for leg in self.legs for k, each in leg.items() if k >= first]

        def add(index: int, record: Record, notes: dict[str, Any]) -> None:
            if first + index in self.legs[-1]:
                self.begin_leg("They stay in the file, and the run goes on with new ones.")
            self._add_sample(first + index, record, notes)

        return Section(stored, add)

    def checks_from(self, first: int) -> Section:
        stored = [(k - first, each) for k, each in self.checks.items() if k >= first]
        return self._section(stored, lambda index: {"measures": first + index, "of": "given"})

    def closing(self, count: int) -> Section:
        stored = [(0, self.closings[count])] if count in self.closings else []
        return self._section(stored, lambda _: {"closes": count})

    def measurements(self) -> Section:
        return self._section(self._measured, lambda index: {"measures": index})

    def begin_leg(self, consequence: str) -> None:
        logging.getLogger("liso_jax").warning(
            "The checkpoint's points are not the ones drawn now, as happens with another release "
            "or machine. %s",
            consequence,
        )
        self.legs.append({})

    def load(self, entry: dict[str, Any]) -> None:
        """Takes in one stored line. Raises ValueError or the like if it makes no sense."""
        if "redo" in entry:
            self._drop_from(_count(entry["redo"]))
        record = self._record(entry)
        if entry.get("of") == "given":
            self.checks[_count(entry["measures"])] = record
        elif "measures" in entry:
            self._measured += [(_count(entry["measures"]), record)] * (not record.raised)
        elif "closes" in entry:
            self.closings |= {} if record.raised else {_count(entry["closes"]): record}
        else:
            if _count(entry["leg"]) == len(self.legs):
                self.legs.append({})
            self.legs[entry["leg"]][_count(entry["index"])] = record

    def forget_last_errors(self) -> None:
        """Exceptions that no value follows may come from an outage, so they are tried again."""
        *earlier, last = self.legs
        ends = [index + 1 for index, record in last.items() if not record.raised]
        ends += [count - sum(map(len, earlier)) for count in self.closings]
        if max(last, default=-1) >= (first := max([0, *ends])):
            self._drop_from(first)
            self._preface = {"redo": first}

    def check_fits(self, budget: int, reserve: int) -> None:
        """Refuses a budget that would leave some of the stored evaluations out."""
        needed = sum(map(len, self.legs[:-1])) + max(self.legs[-1], default=-1) + 1
        if budget < (needed := needed + len(self.checks) + reserve):
            raise self.refusal(
                f"has gone further than budget={budget}", f"Give a budget of at least {needed}."
            )

    def refusal(self, reason: str, mend: str) -> ValueError:
        assert self._file is not None
        return self._file.refusal(reason, mend)

    def _section(self, stored: Any, place: Callable[[int], dict[str, Any]]) -> Section:
        return Section(stored, lambda index, *line: self._append(place(index), *line))

    def _add_sample(self, index: int, record: Record, notes: dict[str, Any]) -> None:
        self._append({"leg": len(self.legs) - 1, "index": index}, record, notes)

    def _append(self, place: dict[str, Any], record: Record, notes: dict[str, Any]) -> None:
        if not self._file:
            return
        fields = {"x": to_numbers(self._with_fixed(self._task.to_natural(record.x)))}
        if self._task.log_scale:  # a reader gets natural units, and a replay the exact point
            fields["searched"] = to_numbers(self._with_fixed(record.x))
        optional = {
            "raised": record.raised,
            "taken": record.taken,
            "levels": record.constraints and to_numbers(record.constraints),
            "residuals": record.residuals is not None and to_numbers(record.residuals),
        }
        line = self._preface | place | fields | {"value": to_numbers(self._sign * record.value)[0]}
        line |= {name: value for name, value in optional.items() if value} | notes
        self._file.append(line if record.aux is None else line | {"aux": to_plain(record.aux)})
        self._preface = {}

    def _with_fixed(self, point: np.ndarray) -> np.ndarray:
        if not self._task.held:
            return point
        whole, is_free = self._start[0].copy(), self._start[1]
        whole[is_free] = point
        return whole

    @functools.cached_property
    def _start(self) -> tuple[np.ndarray, np.ndarray]:
        """All entries of x0, and which are free."""
        task, layout = self._task, self._task.layout
        return layout.unfixed.ravel(jax.tree.leaves(task.unravel(task.x0))), layout.is_free

    def _record(self, entry: dict[str, Any]) -> Record:
        task, box = self._task, self._task.box
        x = np.array(entry["searched" if task.log_scale else "x"], float)
        x = x[self._start[1]] if task.held else x
        if x.shape != (task.dim,) or (box and not ((box.lower <= x) & (x <= box.upper)).all()):
            raise ValueError("x is not a point of this problem")
        constraints: tuple[float, ...] = ()
        if task.limits and entry.get("shapes", ()) is None:  # it failed before they were known
            constraints = (math.nan,) * task.limits.count
        elif task.limits:
            constraints = tuple(_number(level, "a level") for level in entry["levels"])
        if task.limits and len(constraints) != task.limits.count:
            raise ValueError("levels are not those of these constraints")
        value, taken = self._sign * _number(entry["value"], "value"), _count(entry.get("taken", 0))
        residuals = self._residuals(entry, value) if task.num_residuals else None
        raised, aux = entry.get("raised") is True, from_plain(entry.get("aux"))
        return Record(x, value, raised, taken, constraints, residuals, aux)

    def _residuals(self, entry: dict[str, Any], value: float) -> np.ndarray | None:
        if "residual_shapes" in entry:
            self.residual_shapes = _shapes_from(entry["residual_shapes"])
        if "residuals" not in entry and not math.isfinite(value):
            return None
        flat = np.array(entry["residuals"], float)
        if flat.ndim != 1 or (self.residual_shapes and len(flat) != self.residual_shapes.count):
            raise ValueError("residuals are not as many as on the other lines")
        return flat

    def _drop_from(self, first: int) -> None:
        self.legs[-1] = {index: each for index, each in self.legs[-1].items() if index < first}


@contextlib.contextmanager
def open_journal(
    path: Any, identify: Callable[[], dict[str, Any]], task_for: Callable[[Any], Task], sign: int
) -> Iterator[Journal]:
    """The journal at `path`, which must be of the problem that `identify` describes.

    `task_for` gets the constraints' shapes if a line holds them, and else None.
    """
    if path is None:
        yield Journal(task_for(None), sign)
        return
    identity = identify()
    with CheckpointFile(path, identity) as file:
        with file.reading(line=2):
            stored = json.dumps(file.entries[0])
            changed = _change(file.entries[0], identity)
        if changed and (stored, json.dumps(identity)) not in _AS_LEFT:
            raise file.refusal(
                f"is from another problem: {changed}",
                "Repeat the first call's arguments, or give another path.",
            )
        task = task_for(None)
        for line, entry in enumerate(file.entries[1:], 3):
            if shapes := entry.get("shapes"):
                with file.reading(line):
                    task = task_for([tuple(map(_count, shape)) for shape in shapes])
        journal = Journal(task, sign, file)
        for line, entry in enumerate(file.entries[1:], 3):
            with file.reading(line):
                journal.load(entry)
        journal.forget_last_errors()
        try:
            yield journal
        finally:
            if (left := identify()) != identity:
                _AS_LEFT.add((stored, json.dumps(left)))


def describe_shapes(shapes: Shapes) -> dict[str, Any]:
    """A fit's, as JSON. Each array of the structure is replaced by its number."""
    tree = shapes.treedef.unflatten(range(len(shapes.shapes)))
    return {"tree": to_plain(tree), "arrays": shapes.shapes}


def _shapes_from(stored: dict[str, Any]) -> Shapes:
    """A structure that JSON cannot hold becomes a list of its arrays."""
    shapes = tuple(tuple(map(int, shape)) for shape in stored["arrays"])
    numbers, treedef = jax.tree.flatten(from_plain(stored["tree"]))
    if numbers != list(range(len(shapes))):
        treedef = jax.tree.structure([0] * len(shapes))
    return Shapes(treedef, shapes)


def _change(stored: dict[str, Any], ours: dict[str, Any]) -> str | None:
    """How the problem in a checkpoint differs from this one, in words; None if it does not."""
    if name := difference(stored["problem"], ours["problem"]):
        there, here = (json.dumps(each["problem"][name]) for each in (stored, ours))
        return f"{name} is {there:.200} there and {here:.200} here"
    digests = dict(stored.get("digests", ours["digests"]))  # release 0.1.0 wrote none
    name = difference(digests, ours["digests"])
    return name and f"{name:.200} is not what it was"


def _number(stored: Any, name: str) -> float:
    if type(stored) not in (int, float) and stored not in ("nan", "inf", "-inf"):
        raise ValueError(f"{name} is not a number")
    return float(stored)


def _count(number: Any) -> int:
    if type(number) is not int or number < 0:
        raise ValueError(f"{number!r} is not a count")
    return number
