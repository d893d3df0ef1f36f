"""An array `W + a * b` that is not formed, and what each primitive makes of one.

The factors broadcast to W's shape, and along each axis at most one of them varies. A product
`x W` becomes `x W + (x a) b` (Sarkar et al., 2025). Under `vmap` over the factors and `x`, the
candidates then share one product with W.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


@dataclasses.dataclass(frozen=True)
class Factored:
    leaf: int  # the index of the weights that it comes from
    shared: jax.Array
    factors: tuple[jax.Array, ...]

    @classmethod
    def of(cls, leaf: int, weights: jax.Array, rows: jax.Array, columns: jax.Array) -> "Factored":
        """Seen as a matrix: its leading axes are the rows, and the others the columns."""
        shape = weights.shape
        split = next(k for k in range(len(shape)) if math.prod(shape[:k]) == len(rows))
        a = rows.reshape(shape[:split] + (1,) * (len(shape) - split))
        return cls(leaf, weights, (a, columns.reshape((1,) * split + shape[split:])))

    def formed(self) -> jax.Array:
        return (self.shared + math.prod(self.factors)).astype(self.shared.dtype)

    def after(self, shared: jax.Array, change: Callable[[jax.Array], jax.Array]) -> "Factored":
        return Factored(self.leaf, shared, tuple(map(change, self.factors)))

    def layer(self, index: jax.Array, shared: jax.Array) -> "Factored":
        """One entry of the first axis, where W is `shared`."""
        return self.after(shared, lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False))

    def around(self, axes: Sequence[int]) -> tuple[jax.Array, jax.Array] | None:
        """The factor to sum over `axes`, and then the one that is the same along them."""
        pairs = itertools.permutations(self.factors)
        return next(((a, b) for a, b in pairs if all(b.shape[k] == 1 for k in axes)), None)


def rearranged(name: str, value: Factored, shared: list[Any], rest: list[Any], options: Any) -> Any:
    """The outputs of a step that only moves its first input's entries, or None.

    `shared` holds the step's outputs for W alone, and `rest` its other inputs.
    """
    if name in _KEEPS_ENTRIES:
        is_float = jnp.issubdtype(shared[0].dtype, jnp.floating)
        return [dataclasses.replace(value, shared=shared[0])] if is_float else None
    if name in ("split", "unstack"):
        return list(_pieces(value, shared, options["axis"]))
    if name == "reshape":
        shapes = {
            a.shape: _reshaped(a.shape, value.shared.shape, shared[0].shape) for a in value.factors
        }
        if options["dimensions"] is not None or None in shapes.values():
            return None
        return [value.after(shared[0], lambda a: a.reshape(shapes[a.shape]))]
    return [value.after(shared[0], lambda a: _MOVES[name](a, rest, options))]


_KEEPS_ENTRIES = {"convert_element_type", "copy", "name", "sharding_constraint", "stop_gradient"}


def _slice(a: jax.Array, _: Any, options: Any) -> jax.Array:
    cuts = options["start_indices"], options["limit_indices"], options["strides"] or [1] * a.ndim
    return a[
        tuple(slice(*cut) if n > 1 else slice(1) for n, *cut in zip(a.shape, *cuts, strict=True))
    ]


def _broadcast(a: jax.Array, _: Any, options: Any) -> jax.Array:
    new = set(range(len(options["shape"]))) - set(options["broadcast_dimensions"])
    return lax.expand_dims(a, sorted(new))


def _within(sizes: Sequence[int], a: jax.Array) -> tuple[int, ...]:
    return tuple(map(min, sizes, a.shape))


_MOVES: dict[str, Callable[[jax.Array, list[Any], Any], jax.Array]] = {
    "broadcast_in_dim": _broadcast,
    "dynamic_slice": lambda a, at, o: lax.dynamic_slice(a, at, _within(o["slice_sizes"], a)),
    "rev": lambda a, _, options: lax.rev(a, options["dimensions"]),
    "slice": _slice,
    "squeeze": lambda a, _, options: lax.squeeze(a, options["dimensions"]),
    "transpose": lambda a, _, options: lax.transpose(a, options["permutation"]),
}
REARRANGES = {*_KEEPS_ENTRIES, *_MOVES, "reshape", "split", "unstack"}


def _pieces(value: Factored, pieces: list[jax.Array], axis: int) -> Iterator[Factored]:
    start = 0
    for piece in pieces:
        keeps_axis = piece.ndim == value.shared.ndim
        end = start + (piece.shape[axis] if keeps_axis else 1)
        cut = [
            lax.slice_in_dim(a, start, end, axis=axis) if a.shape[axis] > 1 else a
            for a in value.factors
        ]
        yield Factored(value.leaf, piece, tuple(a if keeps_axis else a.squeeze(axis) for a in cut))
        start = end


def _reshaped(own: Sequence[int], old: Sequence[int], new: Sequence[int]) -> tuple[int, ...] | None:
    """A factor's new shape. None if an axis along which it varies is joined to another."""
    ends = np.cumprod(old)
    shape = []
    for size, end in zip(new, np.cumprod(new), strict=True):
        overlaps = (ends > end // size) & (ends // old < end) & np.greater(old, 1)
        varies = np.greater(own, 1)[overlaps]
        if varies.any() and not varies.all():
            return None
        shape.append(size if varies.any() else 1)
    return tuple(shape)


def looked_up(value: Factored, indices: jax.Array, options: Any) -> jax.Array:
    """What the factors add to a `gather`, such as an embedding's."""
    numbers, sizes = options["dimension_numbers"], options["slice_sizes"]

    def rows(a: jax.Array) -> jax.Array:
        shape = list(a.shape)
        for axis in numbers.operand_batching_dims:
            shape[axis] = value.shared.shape[axis]
        return lax.gather(
            jnp.broadcast_to(a, shape), indices, numbers, _within(sizes, a), mode="clip"
        )

    own = math.prod(map(rows, value.factors))
    if options["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return own  # type: ignore[return-value]
    last = np.subtract(value.shared.shape, sizes)[list(numbers.start_index_map)]
    is_inside = ((indices >= 0) & (indices <= last)).all(-1)
    return jnp.where(lax.expand_dims(is_inside, numbers.offset_dims), own, 0)


def product(value: Factored, x: jax.Array, side: int, options: Any) -> tuple[jax.Array, int] | None:
    """What the factors add to a `dot_general` whose operand `side` they are, and its fan-in."""
    summed, batched = ([*pair[:: 1 if side else -1]] for pair in options["dimension_numbers"])
    shape, (own_summed, own_batched) = value.shared.shape, (summed[1], batched[1])
    if (pair := value.around(own_summed)) is None:
        return None
    inner, outer = pair
    paired = [*own_summed, *own_batched]
    inner = jnp.broadcast_to(
        inner, [n if k in paired else inner.shape[k] for k, n in enumerate(shape)]
    )
    lhs, rhs = (x, inner.astype(x.dtype))[:: 1 if side else -1]
    names = "dimension_numbers", "precision", "preferred_element_type"
    along = lax.dot_general(lhs, rhs, **{name: options[name] for name in names})
    free = [k for k in range(len(shape)) if k not in paired]
    outer = lax.squeeze(outer.transpose([*own_summed, *own_batched, *free]), range(len(own_summed)))
    first = len(own_batched) if side else outer.ndim
    outer = lax.expand_dims(outer, range(first, first + along.ndim - outer.ndim))
    return along * outer, math.prod(shape[k] for k in own_summed)


def convolution(value: Factored, x: jax.Array, options: Any) -> tuple[jax.Array, int] | None:
    """What a kernel's factors add, and its fan-in. One of them must be the output channels'.

    The other is a kernel for one channel, which `vmap` would make a slow grouped convolution. So a
    product sums the inputs for each tap, and a kernel that all candidates share adds up the taps.
    """
    numbers, groups = options["dimension_numbers"], options["feature_group_count"]
    (channels, *summed), shape = numbers.rhs_spec, value.shared.shape
    pair = value.around(summed)
    if pair is None or pair[0].shape[channels] > 1 or options["batch_group_count"] > 1:
        return None
    inputs, *window = (shape[k] for k in summed)
    kernel = jnp.broadcast_to(pair[0].transpose(numbers.rhs_spec)[0], (inputs, *window))
    grouped = jnp.moveaxis(x, numbers.lhs_spec[1], -1)
    grouped = grouped.reshape(*grouped.shape[:-1], groups, inputs)
    taps = jnp.dot(
        grouped, kernel.reshape(inputs, -1).astype(x.dtype), precision=options["precision"]
    )
    taps = jnp.moveaxis(taps.reshape(*taps.shape[:-2], -1), -1, numbers.lhs_spec[1])
    picks = np.eye(math.prod(window), dtype=x.dtype).reshape(1, -1, *window).repeat(groups, 0)
    along = lax.conv_general_dilated_p.bind(
        taps, picks.transpose(np.argsort(numbers.rhs_spec)), **options
    )
    place = numbers.out_spec[1]
    along = along if groups == 1 else along.repeat(shape[channels] // groups, place)
    outer = lax.expand_dims(pair[1].ravel(), [k for k in range(along.ndim) if k != place])
    return along * outer, kernel.size
