"""Finds the studies and runs them, at full size or at a tiny one."""

import ast
import contextlib
import importlib
import io
import multiprocessing
import os
import shlex
import sys
import tempfile
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.peers.store import Store

STUDIES = {path.stem: path for path in sorted(Path(__file__).parent.glob("studies/[!_]*.py"))}


def summary(name):
    """Read from the source, so that the list needs no peer to be installed."""
    return ast.get_docstring(ast.parse(STUDIES[name].read_text("utf-8"))).splitlines()[0]


def load(name):
    return importlib.import_module(f"benchmarks.studies.{name}")


def run(name, arguments):
    study = load(name)
    sys.argv = [f"python -m benchmarks {name}", *arguments]
    study.main()


def run_all_tiny(names):
    """Runs the studies side by side, and returns the names of those that failed."""
    from benchmarks.timing import compile_quickly

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # they may share a GPU
    compile_quickly()
    failed = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name, (seconds, failure) in zip(names, pool.map(_run_tiny, names), strict=True):
            print(f"{name:18} {seconds:3.0f} s of CPU", "FAILED\n" * bool(failure) + failure)
            sys.stdout.flush()
            failed += [name] * bool(failure)
    return failed


def _run_tiny(name):
    """The seconds of CPU, and after a failure the output and the traceback."""
    import jax

    Store.is_open = False
    began, output, failure = _cpu_time(), io.StringIO(), ""
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(output):
        try:
            for line in load(name).TINY:
                jax.config.update("jax_enable_x64", False)  # a study may have set it
                run(name, [word.replace("SCRATCH", scratch) for word in shlex.split(line)])
            assert output.getvalue(), "The study printed nothing."
        except (Exception, SystemExit):
            failure = output.getvalue() + traceback.format_exc()
    jax.config.update("jax_enable_x64", False)
    jax.clear_caches()  # Linux limits a process's memory maps, and each program takes some
    return _cpu_time() - began, failure


def _cpu_time():
    return time.process_time() + os.times().children_user + os.times().children_system
