"""What a run leaves in its result for `resume`, and how the next one begins with it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from liso_jax._jax.structs import PyTree, static, struct
from liso_jax._methods.state import Tally, reopened
from liso_jax._phases.phase import Given, Run, Start
from liso_jax._phases.search import Search
from liso_jax._problem.checks import namespace
from liso_jax._problem.known import Known, are_inside


class Terms(NamedTuple):
    """Those on which a state was learnt. A call that resumes it compares them with its own."""

    region: Any  # the bounds, limits, whole coordinates and fixed values, in one row
    tolerances: Any  # -1 for none

    @classmethod
    def of(cls, search: Search) -> "Terms":
        task, tolerances = search.task, search.method._tolerances
        xp, endless = namespace((task, tolerances)), np.full(len(task.x0), np.inf, task.dtype)
        region = [*(task.box or (-endless, endless))]
        region += [task.limits.lower, task.limits.upper] if task.limits else []
        region += [task.integrality.is_whole] if task.integrality else []
        region += [leaf.ravel().astype(task.dtype) for leaf in jax.tree.leaves(task.held)]
        return cls(
            xp.concatenate(region),
            xp.hstack([xp.asarray(-1 if each is None else each, float) for each in tolerances]),
        )


@struct
class WarmStart:
    """Flat and as minimized, since a result's own points may not lead back to the method's."""

    tally: Tally
    search: PyTree
    answer: jax.Array
    constraints: Any  # their values at the best point
    allowance: Any
    terms: Terms
    source: str = static()  # the method and the entry point, in words
    shape: str = static()  # what gives each coordinate its meaning
    tried: Known | None = None  # on the host: the cells of a grid


def first_run(search: Search, earlier: WarmStart | None, known: Known | None) -> Run:
    """The run before any evaluation, in the belief that all given values are right.

    In another region the method starts again from the earlier answer. The counts go on.
    """
    task = search.task
    run = Run.afresh(Tally.start(task))
    if earlier is not None:
        run = _taken_over(search, earlier)
    return run if known is None else with_known(run, known, search)


def with_known(run: Run, known: Known, search: Search, is_checked: Any = False) -> Run:
    xp = namespace((run.given, known, search.task, is_checked))
    values = ranked(known, search)
    least, unchecked = values.min(), xp.where(is_checked, np.inf, values).min()
    unchecked = xp.where(unchecked < xp.where(is_checked, values, np.inf).min(), unchecked, np.inf)
    given = run.given._replace(
        least=xp.minimum(run.given.least, least),
        unchecked=xp.minimum(run.given.unchecked, unchecked),
    )
    return run._replace(known=known, given=given)


def ranked(known: Known, search: Search) -> Any:
    """The values, and inf for a point that cannot be the best."""
    task, xp = search.task, namespace((known, search.task))
    rivals = known.is_usable & ~xp.isnan(known.values)
    if task.limits is not None:
        excess = task.limits.excess(known.constraints).max(1)
        rivals = rivals & (excess <= xp.where(rivals, excess, np.inf).min())
    return xp.where(rivals, known.values, np.inf).astype(task.value_dtype)


def _taken_over(search: Search, earlier: WarmStart) -> Run:
    task, terms, tally = search.task, Terms.of(search), earlier.tally
    xp = namespace((task, terms, earlier))
    point = task.clip(task.rounded(xp.asarray(earlier.answer)))
    points = xp.stack([earlier.answer, tally.best_x])
    is_inside, has_best_inside = are_inside(task, points)
    goes_on = is_inside & _are_equal(terms.region, earlier.terms.region)
    keeps_best = has_best_inside & (task.limits is None or goes_on)
    best_fun = xp.where(keeps_best, tally.best_fun, np.inf)
    tally = tally._replace(best_x=xp.where(keeps_best, tally.best_x, point), best_fun=best_fun)
    state = reopened(earlier.search, ~_are_equal(terms.tolerances, earlier.terms.tolerances))
    given = Given(xp.where(goes_on, np.inf, best_fun), best_fun)
    return Run(tally, given, Start(point, None, state, goes_on))


def _are_equal(one: Any, other: Any) -> Any:
    return (one == other).all() if one.shape == other.shape else np.False_
