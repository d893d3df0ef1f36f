"""How each trial ended: its value, or why it has none."""

import re

import numpy as np
import pandas as pd

from liso_jax.refine import _names, _numbers
from liso_jax.refine._parameters import Parameter
from liso_jax.refine._table import Table

_STATUS = re.compile(r"(trial|run|job|trainingjob)?(state|status)")
ENDINGS = {
    "finished": r"complete|completed|finished|terminated|done|ok|success|successful|succeeded",
    "pruned": r"pruned|stopped|earlystopped|killed|cancell?ed|aborted|preempted",
    "failed": r"fail|failed|failure|error|errored|crashed|diverged|oom|timeout",
    "unfinished": r"running|waiting|pending|queued|paused|scheduled|new",
}
_STEP = re.compile(r"(global|trainerglobal|training)?(epoch|step|iter|iteration)")
_NUMERAL = re.compile(r"[^\w#]*\d")  # meant as a number, unlike "diverged" or "#DIV/0!"
_INFEASIBLE = 1e37  # what objectives return in place of infinity


def read(table: Table, metric: str, skip: list[str]) -> tuple[np.ndarray, np.ndarray, str | None]:
    """The metric of each trial, one of the keys of `ENDINGS` for it, and the status column."""
    frame = table.frame
    named = (n for n in frame.columns if _STATUS.fullmatch(_names.fold(n)) and n not in skip)
    status = next((n for n in named if any(map(_ending, _numbers.distinct(frame[n])[1]))), None)
    values, places, texts = _numbers.split(frame[metric], table.decimal)
    endings = np.full(len(frame), "finished", object)
    if status is not None:
        table.leave_out([status], "the trials' status")
        codes, cells = _numbers.distinct(frame[status].where(frame[status].notna(), np.nan))
        known = [_ending(cell) for cell in cells]
        unknown = "failed" if "finished" in known else "finished"
        endings = np.array([ending or unknown for ending in known] + ["finished"], object)[codes]
    if {"iter", "n_resources"} <= set(frame.columns):
        # Successive halving scores each round on more data, so only one round can be compared.
        rounds = np.nan_to_num(_numbers.split(frame["iter"], table.decimal)[0])
        endings[rounds < rounds.max()] = "pruned"
        table.adaptive = "the search is successive halving"
    finished = endings == "finished"
    numerals = [place for place, text in enumerate(texts) if _NUMERAL.match(str(text))]
    garbled = finished & np.isin(places, numerals)
    if garbled.any():
        row = garbled.argmax()
        raise ValueError(
            f"Row {frame.index[row]} of {metric!r} holds {texts[places[row]]!r}, which is not a "
            f"number with the decimal mark {table.decimal or '.'!r}. Mend it or set --decimal."
        )
    endings[finished & ~(np.abs(values) < _INFEASIBLE)] = "failed"
    if not (endings == "finished").any():
        counts = ", ".join(f"{n:,} {word}" for word, n in pd.Series(endings).value_counts().items())
        raise ValueError(f"No trial finished with a number for {metric!r} ({counts}).")
    return values, endings, status


def superseded(table: Table, parameters: list[Parameter], others: list[str]) -> np.ndarray:
    """In a log with a row for each epoch or step: the rows that come before a trial's last.

    A log shows in that its configurations all start at one step. The epochs at which repeats of a
    trial stopped do not.
    """
    for name in (name for name in others if _STEP.fullmatch(_names.fold(name))):
        steps = pd.Series(_numbers.split(table.frame[name], table.decimal or ".")[0])
        keys = [key for p in parameters for key in (p.codes, p.numbers)]
        trials = steps.groupby(keys, dropna=False)
        is_early = (steps < trials.transform("max")).to_numpy()
        if is_early.any() and (trials.min() == steps.min()).mean() > 0.9 and trials.ngroups > 1:
            table.notes.append(
                f"This is a log, so only each trial's last {_names.listing([name])} counts. "
                f"The {is_early.sum():,} rows before those are counted as unfinished."
            )
            return is_early
    return np.zeros(len(table.frame), bool)


def _ending(cell: object) -> str | None:
    word = _names.fold(str(cell)).removeprefix("trialstate")
    return next((key for key, known in ENDINGS.items() if re.fullmatch(known, word)), None)
