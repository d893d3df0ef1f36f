"""The shapes of residuals, and of constraints read from `aux`. Only a simulation shows them."""

import itertools
import math
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from typing import Any

import numpy as np

from liso_jax._problem.constraints import Constraint, as_levels, is_split
from liso_jax._problem.known import values_of
from liso_jax._run.result import attach_result
from liso_jax._run.time_limit import TimeLimit
from liso_jax.host._constraints import Shape, near_start
from liso_jax.host._domain import Domain, set_limits
from liso_jax.host._evaluation import Evaluation, Evaluator, logger
from liso_jax.host._journal import Journal, Record
from liso_jax.host._ranking import Ranking
from liso_jax.host._residuals import describe

_WITH_AUX = (
    "fun must return (value, aux), and a constraint with from_aux=True is called as fun(aux)."
)
_OF_RESIDUALS = (
    "It is called as residuals(x, *args), and x has the structure of x0: for an array, pass "
    "np.array(x0) and not a list."
)


def guessed(constraints: Sequence[Constraint], shapes: Sequence[Shape | None]) -> list[Shape]:
    """A shape that is not known is taken from the limits."""
    return [
        np.broadcast_shapes(each.lower.shape, each.upper.shape) if shape is None else shape
        for each, shape in zip(constraints, shapes, strict=True)
    ]


def from_earlier(
    constraints: Sequence[Constraint], shapes: list[Shape | None], resume: Any, known: Any
) -> list[Shape] | None:
    """All shapes, if `resume` or `known` is given. Their readers refuse those that do not fit."""
    guesses, found = guessed(constraints, shapes), None
    names = getattr(getattr(resume, "_remarks", None), "names", None)
    if names and len(names.shapes) == len(shapes):
        found = names.shapes
    elif (values := values_of(known)) is not None and len(known) == 3 and known[2] is not None:
        if is_split(known[2], len(shapes), len(values)):
            found = [np.shape(part)[1:] for part in known[2]]
        elif shapes.count(None) == 1:
            others = sum(math.prod(shape) for shape in shapes if shape is not None)
            count = as_levels(known[2], 0, np).size // len(values) - others
            found = [(count,)] * len(shapes) if count > 1 else None
    elif resume is None and values is None:
        return None
    return [
        new if shape is None and math.prod(guess) == 1 else guess
        for shape, guess, new in zip(shapes, guesses, found or guesses, strict=True)
    ]


def probe(
    evaluate: Evaluator,
    domain: Domain,
    journal: Journal,
    sign: int,
    budget: int,
    limit: TimeLimit | None,
) -> None:
    """Evaluates the start, and points near it until one shows them. That is the first leg."""
    reader, errors = evaluate.aux_levels, list[BaseException]()
    if limit:
        limit.spent()
    for index, start in enumerate(itertools.islice(near_start(domain), budget - 1)):
        point, found = start.astype(float), _evaluated(evaluate, domain.decode(start))
        is_shown, notes = not evaluate.lacks_shapes, dict[str, Any]()
        if reader:
            notes["shapes"] = reader.shapes if found.levels else None
            if found.levels:
                set_limits(domain, reader.constraints, reader.shapes)
        if evaluate.residuals and evaluate.residuals.shapes:
            notes["residual_shapes"] = describe(evaluate.residuals.shapes)
        record = Ranking(sign, domain.task.limits).record(point, found, 0, journal.is_kept)
        # One that shows nothing counts as raised, so that a next call tries again.
        record = record._replace(notes=(record.notes or {}) | notes, raised=not is_shown)
        journal.add_sample(index, record)
        journal.legs[0][index] = record
        errors += filter(None, [found.error])
        if is_shown:
            break
    else:
        error = (
            errors[0]
            if errors
            else ValueError(f"fun failed, and gave no {'aux' if reader else 'residuals'}.")
        )
        error.add_note(
            f"That was at the start, and {index} points around it failed too. "
            + (_WITH_AUX if reader else _OF_RESIDUALS)
        )
        raise error
    if limit:
        limit.stop_until_read()  # the method compiles next
    if errors:
        logger.warning("The start counts as a failed evaluation.", exc_info=errors[0])
    unknown = (math.nan,) * len(found.levels)
    journal.legs[0] = {i: _with_levels(each, unknown) for i, each in journal.legs[0].items()}


def _with_levels(record: Record, levels: tuple[float, ...]) -> Record:
    return record if record.levels else record._replace(levels=levels)


def _evaluated(evaluate: Evaluator, x: Any) -> Evaluation:
    jobs, results = iter([(0, x)]), []
    try:
        evaluate(lambda: next(jobs, None), lambda _, found: results.append(found))
    except (KeyboardInterrupt, BrokenExecutor) as error:
        attach_result(error, None)  # there is no work yet
        raise
    return results[0]
