"""Calls in another process, so that a crash or a hang ends only the call that caused it."""

import multiprocessing
import os
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

import psutil


class Worker:
    """One process, which is replaced when it is lost. Only it holds the device."""

    def __init__(self):
        self._pool = None

    def call(self, seconds, function, *args):
        """`function(*args)`, or its error, or `TimeoutError`."""
        if self._pool is None:
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
            self._process = psutil.Process(self._pool.submit(os.getpid).result())
        try:
            return self._pool.submit(function, *args).result(seconds)
        except TimeoutError:
            self._process.kill()
            self.close()
            raise TimeoutError(f"not done in {seconds:.0f} s") from None
        except BrokenExecutor:
            self.close()
            raise

    def close(self):
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None
