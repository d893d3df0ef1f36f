"""The processes that share a mesh, and how they agree.

They must all launch the same programs in the same order. So none may act alone on its clock, its
callback or its view of a file. Only the mesh's own processes take part, where the tools of
`jax.experimental.multihost_utils` would wait for every process of the job.
"""

import contextlib
import functools
import pickle
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

T = TypeVar("T")


class ProcessGroup:
    """Each of its processes must make the same calls. A group of one exchanges nothing."""

    def __init__(self, mesh: Mesh | None) -> None:
        self._mesh, self._own = mesh, jax.process_index()
        members = {self._own} if mesh is None else {d.process_index for d in mesh.devices.flat}
        self._leader, self.is_alone = min(members), len(members) == 1

    @property
    def leads(self) -> bool:
        return self._own == self._leader

    def most(self, *numbers: int) -> list[int]:
        """The greatest of each number among the processes."""
        if self.is_alone:
            return list(numbers)
        return self._greatest(np.array(numbers, np.int32)).tolist()

    def from_leader(self, action: Callable[[], T]) -> T:
        """Only the leader calls `action`. All get what it returns or raises."""
        with self.jointly():
            value = action() if self.leads else None
        return self._sent(value, self._leader)

    @contextlib.contextmanager
    def jointly(self) -> Iterator[None]:
        """An error in any process's block is raised in all."""
        if self.is_alone:
            yield
            return
        failure = None
        try:
            yield
        except BaseException as error:
            failure = error
        (source,) = self.most(-1 if failure is None else self._own)
        if source >= 0:
            theirs = self._sent(_portable(failure), source)
            theirs.add_note(f"It was raised in process {source}.")
            raise theirs if failure is None else failure

    def _sent(self, value: Any, source: int) -> Any:
        """The `value` of process `source`."""
        if self.is_alone:
            return value
        data = pickle.dumps(value) if self._own == source else b""
        (length,) = self.most(-(-len(data) // 4))
        words = np.frombuffer(data.ljust(4 * length, b"\0"), np.uint32)
        return pickle.loads(self._greatest(words).tobytes())

    def _greatest(self, row: np.ndarray) -> np.ndarray:
        mesh = self._mesh
        assert mesh is not None
        spread = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
        rows = jax.make_array_from_callback((mesh.size, len(row)), spread, lambda _: row[None])
        return np.asarray(_maximum_over(mesh)(rows).addressable_data(0))


@functools.lru_cache(maxsize=8)
def _maximum_over(mesh: Mesh) -> Callable[[jax.Array], jax.Array]:
    def maximum(rows: jax.Array) -> jax.Array:
        return jax.lax.pmax(rows[0], mesh.axis_names)

    spread, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    return jax.jit(jax.shard_map(maximum, mesh=mesh, in_specs=spread, out_specs=whole))


def _portable(error: BaseException | None) -> BaseException | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:  # a user's own class may fail in any way
        return RuntimeError(repr(error))
