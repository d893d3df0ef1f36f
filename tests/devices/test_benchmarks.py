"""The parts of the benchmarks for accelerators that CI relies on."""

import contextlib
import os
import time
from concurrent.futures import BrokenExecutor

import pytest

from benchmarks.accelerator.isolation import Worker
from benchmarks.h100.counting import Counts
from benchmarks.studies import h100


def test_each_count_that_rises_is_named():
    old = Counts(100, 1, 0, 0, 1000)
    assert not h100.rises(old, Counts(90, 1, 0, 0, 1050))
    found = h100.rises(old, Counts(100.1, 2, 0.01, 1, 1200))
    assert [each.split()[0] for each in found] == list(Counts._fields)


def test_under_jit_only_a_stopping_rule_makes_an_h100_wait():
    waiting = {name for (name, side), n in h100.read().items() if side == h100.OURS and n.waits}
    fits = {"fits", "budgeted_fits", "constrained_fit"}
    assert waiting <= {"target", "plain", "study", "posterior", *fits}


def test_an_error_a_crash_or_a_hang_ends_only_its_own_case():
    failures = [
        (ValueError, int, "x"),
        (BrokenExecutor, os._exit, 1),
        (TimeoutError, time.sleep, 99),
    ]
    with contextlib.closing(Worker()) as worker:
        for error, *call in failures:
            with pytest.raises(error):
                worker.call(0.1 if error is TimeoutError else 60, *call)
            assert worker.call(60, abs, -1) == 1
