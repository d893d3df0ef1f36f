"""What runs inside a worker process, and how one is ended.

These functions are sent by value and import nothing of this package, which spares each worker the
time and memory that JAX takes.
"""

import contextlib
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from typing import Any

import psutil


def enter(parent: int) -> int:
    """Returns the worker's id. Its orphans stay in its process group, where they can be found."""
    if hasattr(os, "setsid"):
        os.setsid()
    threading.Thread(target=_die_with, args=(psutil.Process(parent),), daemon=True).start()
    return os.getpid()


def load(pickled: bytes) -> None:
    # A function that was sent by value shares no globals with the next.
    vars(multiprocessing.current_process())["liso_jax_call"] = pickle.loads(pickled)


def call(x: Any) -> Any:
    fun, args = vars(multiprocessing.current_process())["liso_jax_call"]
    try:
        return fun(x, *args)
    finally:
        for stream in filter(None, (sys.stdout, sys.stderr)):  # a worker ends by being killed
            stream.flush()


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def kill_family(worker: psutil.Process) -> None:
    """Kills a worker, which may be dead already, its descendants and its process group."""
    if psutil.pid_exists(worker.pid) and not worker.is_running():
        return  # the id is another process's now, so the worker's group is empty
    with contextlib.suppress(psutil.Error):
        for child in worker.children(recursive=True):  # `mpirun` and `timeout` leave the group
            with contextlib.suppress(psutil.Error):
                child.kill()
    with contextlib.suppress(OSError, psutil.Error):
        os.killpg(worker.pid, signal.SIGKILL) if hasattr(os, "killpg") else worker.kill()


def _die_with(parent: psutil.Process) -> None:
    """A parent that is killed cannot clean up."""
    while is_alive(parent):
        time.sleep(0.5)
    kill_family(psutil.Process())
    os._exit(1)
