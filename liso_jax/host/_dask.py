"""Where Dask's executor differs from those of `concurrent.futures`."""

import contextlib
import copy
import uuid
from concurrent.futures import CancelledError, Executor, Future, InvalidStateError
from typing import Any


def is_dask(executor: Executor) -> bool:
    return any(kind.__module__.startswith("distributed.") for kind in type(executor).__mro__)


def new_key() -> str:
    """A task's name. Dask would otherwise give equal points one evaluation, noise included."""
    return f"liso-{uuid.uuid4().hex}"


def submit(executor: Any, key: str, *call: Any) -> Future[Any]:
    """`executor.submit`, with a future that reports what the task gave.

    Dask's own looks at the task's status after it has fetched the value. If a worker has died
    meanwhile, it turns the value into a TypeError, or never ends.
    """
    unwrapped = copy.copy(executor)
    unwrapped._wrap_future = lambda task: task
    task, future = unwrapped.submit(*call, key=key), Future[Any]()

    async def deliver() -> None:
        with contextlib.suppress(InvalidStateError):  # it was cancelled here
            try:
                future.set_result(await task)
            except CancelledError:
                future.cancel()
            except BaseException as error:
                future.set_exception(error)

    future.add_done_callback(
        lambda _: future.cancelled() and not task.cancelled() and task.cancel()
    )
    executor._client.loop.add_callback(deliver)
    return future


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
