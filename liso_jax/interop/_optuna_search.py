"""One search over a study's trials, which any process can rebuild from the study alone.

Trial n takes point `n % size` of batch `n // size`, so workers need not agree on who takes what.
The first trial to need a batch opens it, and stores a note of what was told just before:

    search  a digest of the space and the method
    after   the trial that holds the note before this one, or None
    start   {"x": [...], "seed": n} if the method starts afresh here, else None
    told    the trials whose values were told
    check   a sum over the points drawn, to find out if a replay draws others

Release 0.1.0 wrote only those. These are optional:

    trial   the trial that holds it, to recognise a note copied from another study
    follows the check of the note before, to recognise a copy that has kept its trial's number
    twins   [[a trial told, an earlier trial at its point]], for those sent elsewhere on a grid
    adopted the trials that the method did not draw, and was told then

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

from liso_jax._jax.structs import replace
from liso_jax._methods.base import Method
from liso_jax._methods.state import Tally
from liso_jax._phases.phase import Run
from liso_jax._phases.search import Search
from liso_jax._problem.known import Known
from liso_jax._problem.task import MAX_BUDGET
from liso_jax.host._identity import describe_method
from liso_jax.host._stepper import Batch, Stepper, endless, on_processor
from liso_jax.interop._optuna_grid import TriedPoints
from liso_jax.interop._optuna_outcome import is_feasible, value_of
from liso_jax.interop._optuna_space import StudySpace

NOTE_KEY = "liso_jax:1"
Note = dict[str, Any]


class StudySearch:
    """Follows the chain of notes for one space, and adds to it.

    Args:
        narrowing: The width of the default method's first run, as a share of its sigma.
    """

    def __init__(
        self,
        method: Method,
        distributions: dict[str, BaseDistribution],
        sign: int,
        stochastic: bool,
        narrowing: float,
    ) -> None:
        self.distributions = distributions
        self._method, self._sign, self._narrowing = method, sign, narrowing
        self._space = StudySpace(distributions, method.sigma, stochastic)
        self._size = method._size(self._space.task)
        ranges = {name: distribution_to_json(each) for name, each in distributions.items()}
        settings = [ranges, describe_method(method), stochastic]
        identity = json.dumps(settings + [narrowing] * (narrowing != 1), sort_keys=True)
        self._digest = hashlib.sha256(identity.encode()).hexdigest()[:16]
        self._followed: list[int] = []
        self._open: dict[int, Batch] = {}  # drawn, and not yet told
        self._settled: set[int] = set()  # the trials that have nothing more to teach
        self._tried = TriedPoints(self._space)
        self._stepper: Stepper

    def suggest(
        self, trials: Sequence[FrozenTrial], number: int, seed: int
    ) -> tuple[dict[str, Any], Note | None]:
        """The parameters of trial `number`, and the note that it must store if it opens a batch."""
        chain = self._chain(trials)
        is_live = bool(chain) and self._replay(chain, trials)
        if self._space.grid_size:
            self._tried.update(trials)
        note: Note | None = None
        if not is_live or number // self._size not in self._open:
            note = {
                "search": self._digest,
                "trial": number,
                "after": chain[-1].number if chain else None,
                "start": None if is_live else {"x": self._start_point(trials), "seed": seed},
                "told": self._due(trials) if is_live else [],
            }
            if chain:
                note["follows"] = chain[-1].system_attrs[NOTE_KEY]["check"]
            if not is_live:
                self._open, self._settled = {}, set()
            note |= self._strangers(note["told"], trials)
            note["check"] = self._follow(number, note, trials)
        levels = self._space.levels_at(self._drawn_for(number))
        params = self._space.params_of(self._tried.nearest_untried(levels))
        # A batch's first slot may probe the start, which parallel trials can have tried already.
        may_repeat = number % self._size == 0 and not self._space.grid_size
        if may_repeat and any(params.items() <= trial.params.items() for trial in trials):
            return {}, note  # left to the independent sampler
        return params, note

    def _chain(self, trials: Sequence[FrozenTrial]) -> list[FrozenTrial]:
        """The trials that hold the notes, from the last fresh start on."""
        following: dict[int | None, list[FrozenTrial]] = {}
        for trial in trials:
            note = trial.system_attrs.get(NOTE_KEY)
            if note and note["search"] == self._digest and _may_be_native(note, trial, trials):
                following.setdefault(note["after"], []).append(trial)
        chain: list[FrozenTrial] = []
        while links := following.pop(chain[-1].number if chain else None, None):
            # A note that names its trial outranks one that could be a copy.
            link = min(links, key=lambda link: "trial" not in link.system_attrs[NOTE_KEY])
            note = link.system_attrs[NOTE_KEY]
            if chain and "trial" in chain[-1].system_attrs[NOTE_KEY] and "trial" not in note:
                break
            if note["start"]:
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
            known = known and all(self._is_usable(trials[n]) for n in note.get("adopted", ()))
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
            narrowing = self._space.task.narrowing * self._narrowing
            task = replace(
                self._space.task, x0=np.array(start["x"]), narrowing=narrowing, may_repeat=False
            )
            with on_processor():
                key = jax.random.key(start["seed"])
            search = endless(Search(self._method, task), MAX_BUDGET)
            self._stepper = Stepper(search, task, Run.afresh(Tally.start(task)), key)
            self._followed, self._open, self._settled = [], {}, set()
        # If this is interrupted half way, the next call must replay from the start.
        followed, self._followed = self._followed, []
        if adopted := [trials[n] for n in note.get("adopted", ())]:
            points = np.array([self._space.encode(trial.params) for trial in adopted])
            values = np.array([self._value(trial) for trial in adopted])
            self._stepper.inject(Known(points, values, None, np.ones(len(values), bool)))
            self._settled.update(note["adopted"])
        drawn, twins = None, dict(note.get("twins", ()))
        for index, numbers in itertools.groupby(note["told"], lambda n: n // self._size):
            batch = self._open.pop(index)
            values, evaluated = np.full(self._size, np.nan), np.zeros(self._size, bool)
            for told in numbers:
                slot, trial = told % self._size, trials[twins.get(told, told)]
                values[slot] = self._value(trial)
                evaluated[slot] = self._space.agrees(trial.params, batch.points[slot])
                if evaluated[slot]:
                    self._settled.add(trial.number)
            drawn = self._stepper.tell_and_ask(batch, values[:, None], evaluated, number)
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

    def _strangers(self, told: list[int], trials: Sequence[FrozenTrial]) -> Note:
        """A note's fields for the finished trials that did not run at a point drawn for them."""
        strays = [n for n in told if not self._space.agrees(trials[n].params, self._drawn_for(n))]
        at_points = {n: self._space.levels_at(self._drawn_for(n)) for n in strays}
        twins = [
            [n, twin]
            for n, levels in at_points.items()
            if (twin := self._tried.holders.get(levels)) is not None
            and trials[twin].state.is_finished()
        ]
        adopted = []
        for trial in trials:
            if trial.number in self._settled or not trial.state.is_finished():
                continue
            if not self._is_usable(trial):
                self._settled.add(trial.number)
            elif trial.number in strays or trial.number // self._size not in self._open:
                adopted.append(trial.number)
        if adopted == [0] and not _is_enqueued(trials[0]):
            adopted = []  # every study begins with a random trial, not worth compiling for
        return {name: each for name, each in [("twins", twins), ("adopted", adopted)] if each}

    def _drawn_for(self, number: int) -> np.ndarray:
        return self._open[number // self._size].points[number % self._size]

    def _is_usable(self, trial: FrozenTrial) -> bool:
        return math.isfinite(self._value(trial)) and self._space.covers(trial.params)

    def _value(self, trial: FrozenTrial) -> float:
        """As minimized. A failed, pruned or infeasible trial has none."""
        return value_of(trial, self._sign) if is_feasible(trial) else math.nan

    def _start_point(self, trials: Sequence[FrozenTrial]) -> list[float]:
        """The best trial. The centre is a better guess than a single random one."""
        usable = [trial for trial in trials if self._is_usable(trial)]
        if len(usable) > 1 or any(map(_is_enqueued, usable)):
            return self._space.encode(min(usable, key=self._value).params)
        return np.asarray(self._space.task.x0).tolist()


def _may_be_native(note: Note, holder: FrozenTrial, trials: Sequence[FrozenTrial]) -> bool:
    """False for a note that must have come, with its trial, from another study."""
    twins = [number for pair in note.get("twins", ()) for number in pair]
    named = [*note["told"], *note.get("adopted", ()), *twins, note["after"] or 0]
    if note.get("trial", holder.number) != holder.number or max(named, default=0) >= len(trials):
        return False
    if "follows" not in note:
        return True
    return trials[note["after"]].system_attrs.get(NOTE_KEY, {}).get("check") == note["follows"]


def _is_enqueued(trial: FrozenTrial) -> bool:
    return "fixed_params" in trial.system_attrs
