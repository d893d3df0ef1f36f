"""A study's answers as numbers, and as text."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from liso_jax import _text
from liso_jax.experiments import _bootstrap, _scores
from liso_jax.experiments._bootstrap import Estimate
from liso_jax.experiments._records import Records

_MOST_PAIRS_SHOWN = 10


@dataclasses.dataclass(frozen=True, repr=False)
class Table:
    """A study's answers. It prints as Markdown.

    An estimate has a `mean`, the `lower` and `upper` ends of its 95% interval, and a standard
    `error`.

    From six methods on, the printed table compares each only with the leader and with the next in
    rank. Names are strings, so a sweep's pair is `differences["0.1", "1.0"]`.

    Attributes:
        scores: For each method, the estimate of its score.
        groups: For each group of problems, the same.
        differences: For a pair of methods, the estimate of the first's score less the second's.
            These intervals all hold at once. If one contains 0, the two cannot be told apart.
        target: The gap that `solved` and `ert` are for.
        solved: For each method, the share of its runs that reached the target.
        ert: For each function and method, the expected running time: the evaluations spent by all
            its runs until the target, over the number of runs that reached it.
        notes: What to bear in mind, in sentences.
    """

    scores: dict[str, Estimate]
    groups: dict[str, dict[str, Estimate]]
    differences: dict[tuple[str, str], Estimate]
    target: float
    solved: dict[str, float]
    ert: dict[str, dict[str, float]]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        order = sorted(self.scores, key=lambda method: -self.scores[method].mean)
        scores = [[m, _plus_minus(self.scores[m]), f"{self.solved[m]:.0%}"] for m in order]
        groups = [[g, *(_plus_minus(row[m]) for m in order)] for g, row in self.groups.items()]
        times = [[f, *(_count(row[m]) for m in order)] for f, row in self.ert.items()]
        pairs = list(verdicts(self.differences, order, _plus_minus))
        blocks = [
            markdown(["method", "score (95%)", f"runs that reach {self.target:g}"], scores),
            markdown(["pair", "difference (95%)", "verdict"], pairs),
            markdown(["group", *order], groups),
            markdown([f"expected evaluations to {self.target:g}", *order], times),
            *map(_text.markdown_paragraph, self.notes),
        ]
        return "\n\n".join(filter(None, blocks))

    _repr_markdown_ = __repr__


def verdicts(
    differences: dict[tuple[str, str], Estimate], order: list[str], shown: Callable[[Estimate], str]
) -> Iterator[list[str]]:
    pairs = [pair for pair in itertools.combinations(order, 2) if pair in differences]
    if len(pairs) >= len(order) and len(pairs) > _MOST_PAIRS_SHOWN:
        neighbours = set(itertools.pairwise(order))  # the likeliest ties
        pairs = [pair for pair in pairs if pair[0] == order[0] or pair in neighbours]
    for first, second in pairs:
        change = differences[first, second]
        verdict = f"{first} is better" if change.lower > 0 else "cannot be told apart"
        yield [f"{first} - {second}", shown(change), verdict]


def tabulate(records: Records, target: float | None, baseline: str | None) -> Table:
    methods, scores = records.methods, _scores.scores(records)
    if baseline is not None and baseline not in methods:
        raise ValueError(f"baseline must be one of {list(methods)}, got {baseline!r}.")
    index, everywhere = _index_of(records.targets, target), range(len(records.problems))
    moves = _bootstrap.deviations(scores, everywhere)
    times = _scores.hits(records)[..., index]

    def by_method(values: Iterable[Any]) -> dict[str, Any]:
        return dict(zip(methods, values, strict=True))

    def score_on(places: list[int]) -> dict[str, Estimate]:
        own = _bootstrap.deviations(scores, places)
        return by_method(_bootstrap.estimates(scores[:, places], own))

    groups = _scores.places_of(about.group for about in records.problems)
    functions = _scores.places_of(about.function for about in records.problems)
    return Table(
        scores=by_method(_bootstrap.estimates(scores, moves)),
        groups={group: score_on(places) for group, places in groups.items()},
        differences=paired_differences(methods, scores, moves, baseline),
        target=float(records.targets[index]),
        solved=by_method(np.isfinite(times).mean((1, 2)).tolist()),
        ert={
            function: by_method(
                _scores.expected_running_time(times[:, places], records.budget).tolist()
            )
            for function, places in functions.items()
        },
        notes=tuple(_notes(records)),
    )


def paired_differences(
    methods: tuple[str, ...], scores: np.ndarray, moves: np.ndarray, baseline: str | None
) -> dict[tuple[str, str], Estimate]:
    pairs = [
        (a, b)
        for a, b in itertools.combinations(range(len(methods)), 2)
        if baseline in (None, methods[a], methods[b])
    ]
    estimates = _bootstrap.differences(scores, moves, np.array(pairs, int))
    found = {}
    for (a, b), each in zip(pairs, estimates, strict=True):
        found[methods[a], methods[b]] = each
        found[methods[b], methods[a]] = Estimate(-each.mean, -each.upper, -each.lower, each.error)
    return found


def _index_of(targets: np.ndarray, target: Any) -> int:
    if target is None:
        return len(targets) - 1
    is_number = isinstance(target, int | float | np.number)
    if not is_number or not (is_it := np.isclose(targets, target, rtol=1e-3, atol=0)).any():
        listed = ", ".join(f"{each:.4g}" for each in targets)
        raise ValueError(f"target must be one that the study recorded, got {target!r}: {listed}.")
    return int(is_it.argmax())


def _notes(records: Records) -> Iterator[str]:
    for method in records.methods:
        if failed := [pair for pair in records.failures if pair[0] == method]:
            cause = records.failures[failed[0]].partition("\n")[0]
            yield f"{method} failed on {_some(name for _, name in failed)}, and scores 0: {cause}"
    has_failed = [
        [(m, p.name) in records.failures for p in records.problems] for m in records.methods
    ]
    if missing := (~records.done & ~np.array(has_failed)[..., None]).sum():
        yield f"The study is unfinished: {missing:,} runs are not made yet, and score 0."
    for method, last in zip(records.methods, records.best[..., -1], strict=True):
        if barren := [records.problems[p].name for p in np.flatnonzero((last == np.inf).all(1))]:
            yield f"{method} ended with no finite, feasible value on {_some(barren)}."
    known = [(p, about) for p, about in enumerate(records.problems) if about.minimum is not None]
    if unknown := [about.name for about in records.problems if about.minimum is None]:
        yield (
            f"On {_some(unknown)}, gaps are to the best value that any run found, and targets are "
            "scaled to the first gap. So scores there depend on the methods compared."
        )
    steps = {p: np.spacing(np.abs(np.array(about.minimum, about.dtype))) for p, about in known}
    if coarse := [about.name for p, about in known if steps[p] > records.targets[-1]]:
        yield (
            f"The values of {_some(coarse)} are too coarse to tell the last targets apart. "
            "Enable jax_enable_x64, or give larger targets."
        )
    slack = {p: max(records.targets[-1], _scores.ROUNDING * step) for p, step in steps.items()}
    if wrong := [about.name for p, about in known if _scores.gaps(records, p).min() < -slack[p]]:
        yield f"A run on {_some(wrong)} went below the stated minimum, and ended there."
    if records.best.shape[2] == 1:
        yield "One seed gives no interval, so no two methods can be told apart."


def _some(names: Iterable[str]) -> str:
    first, *others = names
    return f"{first} and {len(others)} more" if others else first


def _plus_minus(estimate: Estimate) -> str:
    margin = estimate.upper - estimate.mean
    return f"{estimate.mean:.3f}" + ("" if np.isnan(margin) else f" ± {margin:.3f}")


def _count(evaluations: float) -> str:
    return f"{evaluations:,.0f}" if np.isfinite(evaluations) else "-"


def markdown(header: list[str], rows: list[list[str]]) -> str:
    if not rows:
        return ""
    cells = [list(map(_text.markdown_cell, row)) for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)
