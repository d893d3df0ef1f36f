"""Checking the values of `resume` and `known` against the function, before they steer a search.

After two wrong known values the rest are left out. Under noise, and in `tell_known`, values are
believed.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from liso_jax._jax.structs import static, struct
from liso_jax._methods.state import Clock, Draw, Evaluations, Tally
from liso_jax._phases.phase import Phase, Run
from liso_jax._phases.search import Search
from liso_jax._phases.warm_start import WarmStart, ranked, with_known
from liso_jax._problem.agreement import agree
from liso_jax._problem.checks import namespace
from liso_jax._problem.known import Known

MOST_WRONG = 2  # one wrong value may be a slip. With a second, they may be another function's


@struct
class CheckResumed(Phase[Run]):
    """Evaluates the earlier best point. If it differs, the method starts again from the answer."""

    search: Search
    earlier: WarmStart
    is_paid: bool = static()  # the function runs Python: its calls count, and may fail by chance

    is_brief, size, budget = True, 1, 1

    def start(self, before: Run) -> Run:
        return before

    def ask(self, key: jax.Array, state: Run) -> Draw:
        return Draw(state.tally.best_x[:, None], None)

    def tell(self, state: Run, draw: Draw, found: Evaluations, clock: Clock) -> Run:
        assert state.start is not None
        task, tally, xp = self.search.task, state.tally, namespace((state, found))
        value, is_exact = found.values[0], np.bool_(not task.stochastic)
        # The earlier call saw the function work there, so a failure shows no change in it.
        has_failed = xp.isnan(value) & self.is_paid
        is_compared = is_exact & ~has_failed & (tally.best_fun < np.inf)
        differs = is_compared & ~agree(value, tally.best_fun, tally.scale)
        if (now := found.constraints) is not None:
            is_same = agree(now[:, 0], self.earlier.constraints, 0, self.earlier.allowance)
            differs |= ~(is_same | xp.isnan(now[:, 0]) & self.is_paid).all()
        has_changed = differs & (is_compared | state.start.goes_on)
        # The value stands for that point, unless it is known only through noise or a constraint.
        is_new = has_changed | ~has_failed & (tally.best_fun == np.inf)
        stands = is_exact & (task.limits is None) & (value < np.inf)
        best_fun = xp.where(is_new, xp.where(stands, value, np.inf), tally.best_fun)
        first_range = xp.where(has_changed, Tally.start(task).first_range, tally.first_range)
        tally = tally._replace(best_fun=best_fun, first_range=first_range)
        start = state.start._replace(goes_on=state.start.goes_on & ~has_changed)
        given = state.given._replace(
            least=xp.where(start.goes_on, np.inf, best_fun),
            unchecked=xp.where(has_failed, best_fun, np.inf),
            has_changed=has_changed,
        )
        tally = tally.counting(found) if self.is_paid else tally
        return state._replace(tally=tally, given=given, start=start)

    def finish(self, before: Run, state: Run, rows: None) -> Run:
        return state


class Checking(NamedTuple):
    tally: Tally
    known: Known
    is_checked: jax.Array
    num_wrong: jax.Array


@struct
class CheckKnown(Phase[Checking]):
    """Evaluates the best known point, and if that was wrong the next. It corrects them."""

    search: Search
    known: Known
    most: int = static()
    is_paid: bool = static()
    ends_early: bool = static()  # false where the next phase cannot take up what is left over

    is_brief, size = True, 1

    @property
    def budget(self) -> int:
        return self.most

    def start(self, before: Run) -> Checking:
        xp, dtype = namespace((before, self)), self.search.task.value_dtype
        known = jax.tree.map(xp.asarray, self.known)
        numbers = jax.tree.map(lambda column: column.astype(dtype), known[1:3])
        known = known._replace(values=numbers[0], constraints=numbers[1])
        return Checking(before.tally, known, xp.zeros(len(known.values), bool), xp.int32(0))

    def ask(self, key: jax.Array, state: Checking) -> Draw:
        xp, known = namespace(state), state.known
        values = xp.where(state.is_checked, np.inf, ranked(known, self.search))
        row = values.argmin()
        point = xp.where(known.is_usable[row], known.points[row], self.search.task.x0)
        return Draw(point[:, None], None, (xp.arange(len(values)) == row) & (values < np.inf))

    def tell(self, state: Checking, draw: Draw, found: Evaluations, clock: Clock) -> Checking:
        xp, known, is_row = namespace((state, found)), state.known, draw.extra
        is_wrong = is_row & ~agree(found.values, known.values, 0)
        constraints = known.constraints
        if found.constraints is not None:
            constraints = xp.where(is_row[:, None], found.constraints.T, constraints)
        values = xp.where(is_wrong, found.values, known.values)
        return Checking(
            state.tally.counting(found) if self.is_paid else state.tally,
            known._replace(values=values, constraints=constraints),
            state.is_checked | is_row,
            state.num_wrong + is_wrong.sum(dtype=np.int32),
        )

    def is_done(self, state: Checking) -> Any:
        if not self.ends_early:
            return False
        values = ranked(state.known, self.search)
        return (values.min() == np.inf) | (state.is_checked & (values == values.min())).any()

    def finish(self, before: Run, state: Checking, rows: None) -> Run:
        is_believed = state.is_checked | (state.num_wrong < MOST_WRONG)
        known = state.known._replace(is_usable=state.known.is_usable & is_believed)
        given = before.given._replace(was_wrong=state.num_wrong > 0)
        run = before._replace(tally=state.tally, given=given)
        return with_known(run, known, self.search, state.is_checked)
