"""Spreading a batch over the devices of a mesh.

Every device runs the whole search from the same key, so each holds the same points without being
sent them. It evaluates its own share, and only the results are exchanged.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from liso_jax._jax.structs import PyTree, T, replace
from liso_jax._jax.traced import Traced, trace
from liso_jax._problem.checks import is_concrete


def check_mesh(mesh: Any) -> Mesh | None:
    if mesh is not None and (not isinstance(mesh, Mesh) or not mesh.axis_names):
        raise TypeError(
            "mesh must be a jax.sharding.Mesh with at least one axis, such as "
            f'jax.make_mesh((jax.device_count(),), ("batch",)); got {mesh!r}.'
        )
    return mesh


def place(mesh: Mesh | None, tree: PyTree) -> PyTree:
    """Copies the arrays that are tied to some devices to all of the mesh's."""
    if mesh is None:
        return tree

    def copy(leaf: Any) -> Any:
        tied = isinstance(leaf, jax.Array) and is_concrete(leaf) and leaf.committed
        return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec())) if tied else leaf

    return jax.tree.map(copy, tree)


def local(tree: PyTree) -> PyTree:
    """This process's own copy of arrays that every device holds."""

    def own(leaf: Any) -> Any:
        return (
            leaf.addressable_data(0) if isinstance(leaf, jax.Array) and is_concrete(leaf) else leaf
        )

    return jax.tree.map(own, tree)


def on_every_device(mesh: Mesh | None, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, run in full by each device. Inside it, `map_batch` divides the work."""
    if mesh is None:
        return function
    whole = PartitionSpec()
    return jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)


def trace_inside(mesh: Mesh | None, tracer: Callable[..., T], function: Any, *like: PyTree) -> T:
    """`tracer(function, *like)`, as inside `on_every_device`. It is given only shapes."""
    found = []

    def whole(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf) if not isinstance(leaf, jax.ShapeDtypeStruct) else leaf
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    def on_device() -> None:
        found.append(tracer(function, *jax.tree.map(whole, like)))

    jax.eval_shape(on_every_device(mesh, on_device))
    return found[0]


def trace_on(mesh: Mesh | None, function: Callable[..., Any], given: PyTree, *like: Any) -> Traced:
    """`trace`, for a function that is to be called inside `on_every_device`."""
    if mesh is None:
        return trace(function, given, *like)
    return replace(trace_inside(mesh, trace, function, given, *like), given=jax.tree.leaves(given))


def is_first_device(mesh: Mesh | None) -> Any:
    """Call it from inside `on_every_device`."""
    return mesh is None or jax.lax.axis_index(mesh.axis_names) == 0


def map_batch(
    function: Callable[[PyTree], PyTree],
    batch: PyTree,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
) -> PyTree:
    """`function` of each item. Items lie along the last axis, and results along the first.

    With a mesh, call it from inside `on_every_device`.
    """
    size = jax.tree.leaves(batch)[0].shape[-1]
    if mesh is None:
        if chunk_size is None or chunk_size >= size:
            return jax.vmap(function, in_axes=-1)(batch)
        rows = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), batch)
        return jax.lax.map(function, rows, batch_size=chunk_size)
    share = -(-size // mesh.size)
    # A size that does not divide is padded with the last item, which is known to be valid.
    own = jnp.minimum(jax.lax.axis_index(mesh.axis_names) * share + jnp.arange(share), size - 1)
    results = map_batch(
        function, jax.tree.map(lambda leaf: leaf[..., own], batch), None, chunk_size
    )
    gathered = jax.lax.all_gather(results, mesh.axis_names, tiled=True)
    return jax.tree.map(lambda leaf: leaf[:size], gathered)
