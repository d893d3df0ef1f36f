"""What runs inside a worker process, and how one is ended.

These functions are sent by value and import nothing of this package, which spares each worker the
time and memory that JAX takes.
"""

import contextlib
import multiprocessing
import os
import pickle
import sys
import threading
import time
from typing import Any

import psutil

_SECONDS_TO_DIE = 5.0  # a process that waits for a lost disk ignores even SIGKILL


def enter(parent: int) -> int:
    """Returns the worker's id. In a session of its own, it and its orphans can be found."""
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
    """Kills a worker, which may be dead already, and all that it started. Spares the caller."""
    if psutil.pid_exists(worker.pid) and not worker.is_running():
        return  # the id is another process's now, so the worker's session is empty
    family: set[psutil.Process] = set()
    give_up_at = time.monotonic() + _SECONDS_TO_DIE
    while time.monotonic() < give_up_at:
        family = {
            each
            for each in family | _family_of(worker)
            if each.pid != os.getpid() and is_alive(each)
        }
        if not family:
            return
        for process in family:
            with contextlib.suppress(psutil.Error):
                process.kill()
        time.sleep(0.005)


def _family_of(worker: psutil.Process) -> set[psutil.Process]:
    """The members of its session, and their descendants."""
    members = {worker}
    if hasattr(os, "getsid"):
        for pid in psutil.pids():
            with contextlib.suppress(OSError, psutil.Error):
                if os.getsid(pid) == worker.pid:
                    members.add(psutil.Process(pid))
    for member in list(members):
        with contextlib.suppress(psutil.Error):
            members.update(member.children(recursive=True))
    return members


def _die_with(parent: psutil.Process) -> None:
    """A parent that is killed cannot clean up."""
    while is_alive(parent):
        time.sleep(0.5)
    kill_family(psutil.Process())
    os._exit(1)
