"""One search over a study's trials, which any process can rebuild from the study alone.

Trial n takes point `n % size` of batch `n // size`, so workers need not agree on who takes what.
The first trial to need a batch opens it, and stores a note of what was told just before:

    search  a digest of the space and the method
    after   the trial that holds the note before this one, or None
    start   {"x": [...], "seed": n} if the method starts afresh here, else None
    told    the trials whose values were told
    check   a sum over the points drawn, to find out if a replay draws others

The notes form a chain. If two workers add to it at once, the lower trial number wins.
"""

import hashlib
import itertools
import json
import logging
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from optuna.distributions import BaseDistribution, distribution_to_json
from optuna.trial import FrozenTrial, TrialState

from liso_jax._methods.base import Method
from liso_jax._problem.task import MAX_BUDGET
from liso_jax._pytrees.structs import replace
from liso_jax.host._identity import describe_method
from liso_jax.host._stepper import Batch, Stepper
from liso_jax.interop._optuna_space import StudySpace

NOTE_KEY = "liso_jax:1"
Note = dict[str, Any]


class StudySearch:
    """Follows the chain of notes for one space, and adds to it."""

    def __init__(
        self, method: Method, distributions: dict[str, BaseDistribution], sign: int, noisy: bool
    ) -> None:
        self.distributions = distributions
        self._method, self._sign = method, sign
        self._space = StudySpace(distributions, method.sigma, noisy)
        self._size = method._size(self._space.task)
        ranges = {name: distribution_to_json(each) for name, each in distributions.items()}
        identity = json.dumps([ranges, describe_method(method), noisy], sort_keys=True)
        self._digest = hashlib.sha256(identity.encode()).hexdigest()[:16]
        self._followed: list[int] = []
        self._open: dict[int, Batch] = {}  # drawn, and not yet told
        self._stepper: Stepper

    def suggest(
        self, trials: Sequence[FrozenTrial], number: int, seed: int
    ) -> tuple[dict[str, Any], Note | None]:
        """The parameters of trial `number`, and the note that it must store if it opens a batch."""
        chain = self._chain(trials)
        is_live = bool(chain) and self._replay(chain, trials)
        batch, slot = divmod(number, self._size)
        note: Note | None = None
        if not is_live or batch not in self._open:
            note = {
                "search": self._digest,
                "after": chain[-1].number if chain else None,
                "start": None if is_live else {"x": self._start_point(trials), "seed": seed},
                "told": self._due(trials) if is_live else [],
            }
            note["check"] = self._follow(number, note, trials)
        return self._space.decode(self._open[batch].points[slot]), note

    def _chain(self, trials: Sequence[FrozenTrial]) -> list[FrozenTrial]:
        """The trials that hold the notes, from the last fresh start on."""
        following: dict[int | None, FrozenTrial] = {}
        for trial in trials:
            note = trial.system_attrs.get(NOTE_KEY)
            if note is not None and note["search"] == self._digest:
                following.setdefault(note["after"], trial)
        chain: list[FrozenTrial] = []
        while link := following.pop(chain[-1].number if chain else None, None):
            if link.system_attrs[NOTE_KEY]["start"]:
                chain = []
            chain.append(link)
        return chain

    def _replay(self, chain: list[FrozenTrial], trials: Sequence[FrozenTrial]) -> bool:
        """Catches up with the chain. False if that gives other points than it gave its writers."""
        done = len(self._followed)
        if [link.number for link in chain[:done]] != self._followed:
            done = 0
        for link in chain[done:]:
            note = link.system_attrs[NOTE_KEY]
            known = note["start"] or all(n // self._size in self._open for n in note["told"])
            if not known or abs(self._follow(link.number, note, trials) - note["check"]) > 1e-6:
                logging.getLogger("liso_jax").warning(
                    "The study's points are not the ones drawn now, as happens with another "
                    "release or machine. The search goes on from the best trial."
                )
                return False
        return True

    def _follow(self, number: int, note: Note, trials: Sequence[FrozenTrial]) -> float:
        """Does what the note on trial `number` says, and returns the check."""
        if start := note["start"]:
            task = replace(self._space.task, x0=np.array(start["x"]))
            key = jax.random.key(start["seed"])
            self._stepper = Stepper(self._method, task, key, MAX_BUDGET)
            self._followed, self._open = [], {}
        # If this is interrupted half way, the next call must replay from the start.
        followed, self._followed = self._followed, []
        drawn = None
        for index, numbers in itertools.groupby(note["told"], lambda n: n // self._size):
            batch = self._open.pop(index)
            values, evaluated = np.full(self._size, np.nan), np.zeros(self._size, bool)
            for told in numbers:
                slot = told % self._size
                values[slot] = self._value(trials[told])
                evaluated[slot] = self._space.agrees(trials[told].params, batch.points[slot])
            drawn = self._stepper.tell_and_ask(batch, values, evaluated, number)
        drawn = self._open[number // self._size] = drawn or self._stepper.ask(number)
        self._followed = [*followed, number]
        return float(np.square(drawn.points).sum())

    def _due(self, trials: Sequence[FrozenTrial]) -> list[int]:
        """The finished trials of each open batch that is complete, or has waited long enough."""
        running = sum(trial.state == TrialState.RUNNING for trial in trials)
        due = []
        for index in sorted(self._open):
            end = (index + 1) * self._size
            members = trials[end - self._size : end]
            finished = [trial.number for trial in members if trial.state.is_finished()]
            # A killed worker's trial stays RUNNING for ever.
            overdue = len(trials) - end > self._size + 4 * running
            if len(finished) == self._size or overdue:
                due += finished
        return due

    def _value(self, trial: FrozenTrial) -> float:
        """As minimized. A failed, pruned or infeasible trial has none."""
        if trial.state != TrialState.COMPLETE or any(v > 0 for v in trial.constraints.values()):
            return math.nan
        return self._sign * trial.values[0]

    def _start_point(self, trials: Sequence[FrozenTrial]) -> list[float]:
        """The best trial. The centre is a better guess than the best of a few random ones."""
        usable = [
            trial
            for trial in trials
            if math.isfinite(self._value(trial))
            and trial.params.keys() >= self.distributions.keys()
        ]
        best = min(usable, key=self._value, default=None)
        if best and (len(usable) >= self._size or "fixed_params" in best.system_attrs):
            return self._space.encode(best.params)
        return np.asarray(self._space.task.x0).tolist()
