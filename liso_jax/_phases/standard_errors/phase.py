"""The phase, and its share of the budget."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from liso_jax._jax.structs import select, static, struct
from liso_jax._math.linalg import computed_once
from liso_jax._methods.state import Clock, Draw, Evaluations, Tally
from liso_jax._phases.phase import Phase, Run
from liso_jax._phases.search import first_of
from liso_jax._phases.standard_errors.jacobian import Site
from liso_jax._phases.standard_errors.rounds import Rounds, round_size
from liso_jax._phases.standard_errors.uncertainty import (
    Finding,
    Uncertainty,
    longest_step,
    uncertainty,
)
from liso_jax._problem.task import Task

_MOST_ROUNDS = 8, 32  # for exact residuals, and for noisy ones
_STEPS = 500  # without a budget: the most evaluations, over those of a step and its slopes


def most_evaluations(task: Task) -> int:
    """Of a fit that was given no budget."""
    return _STEPS * (task.dim + 1)


def least_budget(dim: int) -> int:
    return 3 * (2 * dim + 1)


def num_rounds(task: Task, budget: int) -> int:
    """One if it takes a third of the budget at most, and more if they take a quarter.

    Exact residuals need a third round only if they jitter, so then they take a tenth at most.
    """
    if budget < least_budget(task.dim):
        return 0
    rounds = max(budget // (4 * round_size(task)), 1)
    if not task.stochastic:
        rounds = max(min(rounds, 2), budget // (10 * round_size(task)))
    return min(rounds, _MOST_ROUNDS[task.stochastic])


class Measuring(NamedTuple):
    tally: Tally
    site: Site
    rounds: Rounds
    answer: Array  # the site, unless under noise it has made its last step
    closing: Evaluations | None  # of the answer
    trial: Array  # the centre of the next round: the answer, or a step from it
    may_move: Any
    found: Uncertainty


@struct
class StandardErrors(Phase[Measuring]):
    """A batch is a round. Its slopes are better than a search's, so it may take the last steps."""

    task: Task
    rounds: int = static()
    ends_early: bool = static()  # once it has a verdict
    may_move: bool = static()

    keeps_aux = True

    @property
    def size(self) -> int:
        return round_size(self.task)

    @property
    def budget(self) -> int:
        return self.rounds * self.size

    def start(self, before: Run) -> Measuring:
        assert before.standing is not None
        task, known, closing = self.task, before.standing.response, before.closing
        x, found = before.standing.answer, closing
        if found is None:  # the first round's centre must stand in for it
            unknown = jnp.full(task.num_residuals, jnp.nan, task.dtype)
            x = before.tally.best_x
            found = Evaluations(before.tally.best_fun, before.standing.constraints, unknown)
        site, may_move = Site.of(task, x, found, known), self.may_move and closing is not None
        rounds, unmeasured = Rounds.start(task, site, known), Uncertainty.unmeasured(task)
        return Measuring(before.tally, site, rounds, x, closing, x, np.bool_(may_move), unmeasured)

    def ask(self, key: Array, state: Measuring) -> Draw:
        return Draw(state.rounds.points(self.task, state.site, state.trial), None)

    def tell(self, state: Measuring, draw: Draw, found: Evaluations, clock: Clock) -> Measuring:
        task, left = self.task, clock.left // self.size - 1
        told, counts = self._after_trial(state, found)
        rounds = told.rounds.after(task, told.site, draw.points, found, left)
        has_moved = (told.answer != told.site.x).any()
        uncertain, better = uncertainty(task, told.site, rounds, has_moved)
        if task.stochastic:  # late, but with time to try again if that evaluation fails
            moves = left == (3 if self.rounds >= 16 else 1)
            trial = jnp.where(moves & told.may_move & rounds.is_sound, better, told.trial)
        else:
            is_known = rounds.is_sound | (rounds.jitter > 0) & (rounds.turns > 1) & (left > 1)
            moves = (
                is_known
                & (uncertain.step > longest_step(rounds))
                & (uncertain.finding != Finding.MINIMUM.value)
            )
            trial = jnp.where(moves & told.may_move & jnp.isfinite(better), better, told.answer)
        told = told._replace(rounds=rounds, trial=trial, found=uncertain)
        # A step that is refused is not tried again.
        refused = state._replace(trial=state.answer, may_move=np.False_)
        told = select(computed_once(counts & jnp.all(found.is_evaluated)), told, refused)
        return told._replace(tally=state.tally.counting(found))

    def is_done(self, state: Measuring) -> Any:
        if not self.ends_early or self.task.stochastic:
            return False
        is_settled = state.rounds.is_sound & (state.trial == state.answer).all()
        return is_settled | ~jnp.isfinite(state.site.value)

    def finish(self, before: Run, state: Measuring, rows: None) -> Run:
        assert before.standing is not None
        run = before._replace(tally=state.tally, uncertainty=state.found, closing=state.closing)
        if before.closing is None:
            return run
        return run._replace(standing=before.standing._replace(answer=state.answer))

    def _after_trial(self, state: Measuring, found: Evaluations) -> tuple[Measuring, Any]:
        """With the centre as the answer if it is a better one, and whether the round counts."""
        if state.closing is None:
            return state, True
        task, old, centre = self.task, state.site, first_of(found)
        is_new, has_value = (state.trial != state.answer).any(), jnp.isfinite(centre.values)
        moved = state._replace(answer=state.trial, closing=centre)
        if task.stochastic:  # no single value can judge a step
            is_owed = is_new | ~jnp.isfinite(state.closing.values)
            site = select(jnp.isfinite(old.value), old, old.at(task, old.x, centre))
            return select(is_owed & has_value, moved._replace(site=site), state), True
        if not self.may_move:
            return state, True
        site = old.at(task, state.trial, centre)
        variance = old.value / task.num_residuals
        doubt = jnp.minimum(
            4 * (state.rounds.jitter + state.rounds.found.noise) * variance**0.5, variance
        )
        takes = is_new & has_value
        takes &= site.value < old.value + doubt
        rounds = state.rounds._replace(was_clean=np.False_, is_sound=np.False_)
        takes = computed_once(takes)
        return select(takes, moved._replace(site=site, rounds=rounds), state), takes | ~is_new
