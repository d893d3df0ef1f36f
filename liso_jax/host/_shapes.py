"""The shapes of residuals, and of constraints read from `aux`. Only a simulation shows them."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from liso_jax._problem.constraints import Constraint, as_levels, is_split
from liso_jax._problem.known import values_of
from liso_jax._store.journal import describe_shapes
from liso_jax.host._constraints import Shape, near_start
from liso_jax.host._domain import set_limits
from liso_jax.host._evaluation import logger
from liso_jax.host._runner import Runner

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


def probe(runner: Runner, budget: int) -> None:
    """Evaluates the start, and points near it until one shows them. That is the first leg."""
    evaluate, domain, journal = runner.evaluate, runner.domain, runner.journal
    reader, errors = evaluate.aux_levels, list[BaseException]()
    if runner.monitor.limit:
        runner.monitor.limit.spent()
    for index, start in enumerate(itertools.islice(near_start(domain), budget)):
        with runner.monitor.handing_over(lambda: None):  # there is no work yet
            point, found = start.astype(float), evaluate.once(domain.decode(start))
        is_shown, notes = not evaluate.lacks_shapes, dict[str, Any]()
        if reader:
            notes["shapes"] = reader.shapes if found.constraints else None
            if found.constraints:
                set_limits(domain, reader.constraints, reader.shapes)
        if evaluate.residuals and evaluate.residuals.shapes:
            notes["residual_shapes"] = describe_shapes(evaluate.residuals.shapes)
        # One that shows nothing counts as raised, so that a next call tries again.
        record = runner.record(point, found)._replace(raised=not is_shown)
        journal.last_leg().add(index, record, runner.notes(found) | notes)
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
    if errors:
        logger.warning("The start counts as a failed evaluation.", exc_info=errors[0])
    unknown = (math.nan,) * len(found.constraints)
    journal.legs[0] = {
        index: each._replace(constraints=each.constraints or unknown)
        for index, each in journal.legs[0].items()
    }
