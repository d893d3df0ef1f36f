"""The learning curve, and how it grows while a run goes on and from one call to the next."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import PyTree, struct
from liso_jax._problem.checks import is_concrete
from liso_jax._run.result import Status
from liso_jax.rl._policy import Policy

CURVE_INTERVALS = 20
_PATIENCE = 32  # between two points of the curve, a callback's tests cost one episode in so many


@struct
class Curve:
    """The learning curve: the start, and 20 evenly spaced points (fewer in a short run).

    If the run confirms its policy, one more entry is that of the policy chosen. A run that goes
    on from a checkpoint with a larger budget adds its points to the earlier ones.

    Attributes:
        num_episodes: The episodes of the budget played so far.
        mean_return: The mean return of the policy of that moment, on those of the test episodes
            whose return is finite.
        num_steps: The environment's steps in `num_episodes`. They are floats, and cannot overflow.
        num_failed: The test episodes whose return is not finite.
    """

    num_episodes: jax.Array
    mean_return: jax.Array
    num_steps: jax.Array
    num_failed: jax.Array


@struct
class Training:
    """The outcome of `train`. Under `vmap` every array gains a leading axis.

    Attributes:
        policy: The trained policy, with its parameters and observation statistics.
        curve: The learning curve. Its last entry is `policy`'s.
        num_failed: The candidates whose return was not finite. They weigh nothing.
        status: A `liso_jax.Status` code: `BUDGET_SPENT`, `OUT_OF_TIME`, or `STOPPED` after Ctrl-C
            and for a callback.
    """

    policy: Policy
    curve: Curve
    num_failed: jax.Array
    status: Any = Status.BUDGET_SPENT.value


class Outcome(NamedTuple):
    """Of a plan. The curve's returns are NaN if the plan has no test episodes."""

    chosen: PyTree  # a `Candidate`
    curve: Curve
    num_failed: jax.Array
    status: jax.Array
    untested: PyTree  # then the rows, and the one that each entry of the curve stands for


def scored(returns: Any) -> tuple[Any, Any]:
    """Along the last axis: the mean of the finite returns, and how many the others are."""
    is_finite = jnp.isfinite(returns)
    return returns.mean(-1, where=is_finite), (~is_finite).sum(-1, dtype=jnp.int32)


class Chronicle:
    """A call's `History`. It tests a row of the search when that is first needed, and once.

    Args:
        test: Gives a row's candidate, its score and the episodes spent, given the audition's.
        policy_of: Makes a policy of a candidate.
        patience: The candidates that cost as much as a test.
    """

    def __init__(
        self,
        test: Callable[[PyTree, Any], tuple[PyTree, Curve]],
        policy_of: Callable[[PyTree], Policy],
        patience: float,
    ) -> None:
        self.kept: dict[str, np.ndarray] = {}
        self._test, self._policy_of, self._patience = test, policy_of, _PATIENCE * patience
        self._points: dict[int, Curve] = {}  # by the count of candidates
        self._told, self._told_at = 0, 0  # the complete rows that the callback has had, and when

    def close_leg(self, rows: PyTree, latest: int, extra: Any) -> None:
        """The latest row is the next leg's first."""
        points = [self._point(rows, row, extra.auditioned) for row in range(latest)]
        self.kept = dataclasses.asdict(self._after_kept(*points)) if points else self.kept

    def so_far(self, search: Any, carry: Any) -> Training | None:
        """None unless the curve has a new point, or the last was long ago."""
        rows, latest, counts = carry.rows, int(carry.row), np.asarray(carry.rows[0])
        complete = latest + int(int(carry.step) >= search.marks[latest])
        self._told_at = max(self._told_at, counts[0])
        has_news = complete > max(self._told, 1)
        if not has_news and counts[latest] - self._told_at < self._patience:
            return None
        last = complete - 1 if has_news else latest
        self._told, self._told_at, spent = complete, counts[last], carry.state.extra.auditioned
        points = [self._point(rows, row, spent) for row in range(last)]
        candidate, point = self._test(_row(rows, last), spent)
        self._points[int(counts[last])] = point
        curve, failed = self._after_kept(*points, point), carry.state.tally.num_failed
        return Training(self._policy_of(candidate), curve, failed, Status.STOPPED.value)

    def result(self, outcome: Outcome) -> Training:
        curve = outcome.curve
        if is_concrete(outcome):
            curve = jax.device_get(curve)
            if outcome.untested is not None:
                rows, places = outcome.untested
                tests = _joined(*(self._point(rows, row) for row in places.tolist()))
                curve = Curve(
                    curve.num_episodes, tests.mean_return, curve.num_steps, tests.num_failed
                )
            if outcome.status != Status.BUDGET_SPENT:  # the rows not reached repeat the latest
                reached = np.unique(curve.num_episodes, return_index=True)[1]
                curve = jax.tree.map(lambda column: column[reached], curve)
            curve = jax.device_put(self._after_kept(curve))
        return Training(self._policy_of(outcome.chosen), curve, outcome.num_failed, outcome.status)

    def _point(self, rows: PyTree, row: int, auditioned: Any = None) -> Curve:
        if (count := int(np.asarray(rows[0])[row])) not in self._points:
            auditioned = np.int32(0) if auditioned is None else auditioned
            self._points[count] = self._test(_row(rows, row), auditioned)[1]
        return self._points[count]

    def _after_kept(self, *parts: Curve) -> Curve:
        kept: Any = self.kept
        return _joined(*([Curve(**kept)] if kept else []), *parts)


def _row(rows: PyTree, row: int) -> PyTree:
    return jax.tree.map(lambda column: np.asarray(column)[row], rows)


def _joined(*parts: Curve) -> Curve:
    return jax.tree.map(lambda *columns: np.hstack(columns), *parts)
