"""Where Dask's executor differs from those of `concurrent.futures`."""

import contextlib
import uuid
from concurrent.futures import Executor
from typing import Any


def is_dask(executor: Executor) -> bool:
    return any(kind.__module__.startswith("distributed.") for kind in type(executor).__mro__)


def new_key() -> str:
    """A task's name. Dask would otherwise give equal points one evaluation, noise included."""
    return f"liso-{uuid.uuid4().hex}"


def not_begun(executor: Any, keys: set[str]) -> set[str]:
    """The tasks that can be cancelled at no loss. Dask's futures never say that they run."""
    # A cluster that cannot be asked has nothing more to deliver.
    with contextlib.suppress(Exception):
        client = executor._client
        running = {key for stacks in client.call_stack().values() for key in stacks}
        return keys - running - {key for key, holders in client.who_has().items() if holders}
    return keys


def size(executor: Any) -> int:
    """The tasks that the cluster can run at once now."""
    return sum(executor._client.nthreads().values())
