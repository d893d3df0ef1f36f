"""Immutable dataclasses that are pytrees."""

import dataclasses
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax

PyTree: TypeAlias = Any
T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declares a field that sets a shape or a code path. It is not traced, and must be hashable."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def struct(cls: type[T]) -> type[T]:
    """Makes a frozen dataclass whose fields are pytree children, unless declared `static`.

    `jax.tree_util.register_dataclass` rebuilds objects through `__init__`, which would run the
    argument checks on the placeholders that JAX puts in trees. This one goes around `__init__`.
    """
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))  # type: ignore[arg-type]
    statics = [field.name for field in fields if field.metadata.get("static")]
    children = [field.name for field in fields if field.name not in statics]
    keys = [jax.tree_util.GetAttrKey(name) for name in children]

    def flatten(obj: T) -> tuple[list[Any], tuple[Any, ...]]:
        leaves = [getattr(obj, name) for name in children]
        return leaves, tuple([getattr(obj, name) for name in statics])

    def flatten_with_keys(obj: T) -> tuple[list[Any], tuple[Any, ...]]:
        leaves, fixed = flatten(obj)
        return list(zip(keys, leaves, strict=True)), fixed

    def unflatten(fixed: tuple[Any, ...], leaves: Any) -> T:
        obj = object.__new__(cls)
        vars(obj).update(zip(children, leaves, strict=True))
        vars(obj).update(zip(statics, fixed, strict=True))
        return obj

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def replace(obj: T, **changes: Any) -> T:
    """Copies a struct with some fields changed."""
    return dataclasses.replace(obj, **changes)  # type: ignore[type-var]


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two trees of one structure."""
    return jax.tree.map(
        lambda a, b: a if a is b else jax.numpy.where(condition, a, b), if_true, if_false
    )


def signature(tree: PyTree) -> list[str]:
    """The name, dtype and shape of each array."""
    kinds = jax.tree.map(lambda leaf: leaf if hasattr(leaf, "dtype") else jax.typeof(leaf), tree)
    return [
        f"{jax.tree_util.keystr(path)} {kind.dtype}{list(kind.shape)}"
        for path, kind in jax.tree.leaves_with_path(kinds)
    ]
