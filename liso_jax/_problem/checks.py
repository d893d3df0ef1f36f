"""Checks of arguments, for whatever is known before the run. Traced values pass unchecked."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import psutil

from liso_jax._jax.structs import PyTree

WORKING_COPIES = 3  # a step's input, its output and its scratch


def is_concrete(tree: PyTree) -> bool:
    """Whether the tree's numbers can be read now."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_transformed(tree: PyTree) -> bool:
    """Whether `tree` is traced, or this call is being staged although `tree` is all constants."""
    return not (is_concrete(tree) and is_concrete(jax.device_put(0)))


def namespace(tree: PyTree) -> Any:
    """NumPy if the tree is concrete, so that nothing is compiled for it. Else `jax.numpy`."""
    return np if is_concrete(tree) else jnp


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Returns a size as an int. `1e4` is accepted."""
    if not is_concrete(value):
        raise TypeError(
            f"{name} sets array shapes, so it cannot be traced. Pass a Python int, "
            "or mark it static in your jax.jit."
        )
    try:
        whole = isinstance(value, float) and value.is_integer()
        number = int(value) if whole else operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool):
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}.")
    return number


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r:.80}.")
    return bool(value)


def time_limit(name: str, value: Any) -> float | None:
    """Returns the seconds as a float; None if there is no limit."""
    if value is None:
        return None
    is_number = is_concrete(value) and np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
    if not is_number:
        raise TypeError(f"{name} must be a plain number of seconds, got {value!r}.")
    if not value > 0:
        raise ValueError(
            f"{name} must be more than 0 seconds, got {value}. For no limit, give None."
        )
    return float(value) if value < np.inf else None


def float_setting(
    name: str, tree: PyTree, *, allow_zero: bool = False, most: float = np.inf
) -> PyTree:
    """Checks a positive setting. Ints become floats, so `1` and `1.5` share a compiled program."""

    def check(leaf: Any) -> Any:
        if not is_concrete(leaf):
            return leaf
        array = np.asarray(leaf)
        if array.dtype.kind in "bcOSU":
            raise TypeError(f"{name} must hold numbers, got {leaf!r}.")
        above = array >= 0 if allow_zero else array > 0
        if not np.all(above & np.isfinite(array) & (array <= most)):
            sign = "zero or more" if allow_zero else "positive"
            limit = "finite" if most == np.inf else f"at most {most:g}"
            raise ValueError(f"{name} must be {sign} and {limit}, got {leaf}.")
        return float(leaf) if isinstance(leaf, int | np.generic) else leaf

    return jax.tree.map(check, tree)


def random_key(key: Any) -> jax.Array:
    """Returns one typed key, from a typed or a raw one."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim > 0:
        key = jax.random.wrap_key_data(key)
    elif dtype is None or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"key must be a JAX random key such as jax.random.key(0), got {key!r}.")
    if key.shape != ():
        raise ValueError(
            f"key must be a single key, got an array of them with shape {key.shape}. "
            "For many runs, use jax.vmap over the keys."
        )
    return key


def masked_as_nan(values: Any) -> Any:
    """A masked value is a failed one, though NumPy would hand over whatever lies under the mask."""
    if isinstance(values, list | tuple):
        return [masked_as_nan(value) for value in values]
    return np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values


def require_memory(what: str, shape: tuple[int, ...], dtype: Any, mend: str) -> None:
    """Refuses an array that the device cannot hold with its working copies."""
    what = f"{what} of {' x '.join(f'{n:,}' for n in shape)} {np.dtype(dtype).name}"
    require_bytes(what, float(np.prod(shape, dtype=float)) * np.dtype(dtype).itemsize, mend)


def require_room(dim: int, kept: PyTree, batch_bytes: float) -> None:
    """Refuses a search if the device cannot hold a batch beside what is `kept` between batches."""
    kinds = map(jax.typeof, jax.tree.leaves(kept))
    size = batch_bytes + sum(kind.size * kind.dtype.itemsize for kind in kinds)
    mend = "Lower batch_size, or search fewer coordinates."
    require_bytes(f"A search in {dim:,} coordinates", size, mend)


def require_bytes(what: str, size: float, mend: str) -> None:
    needed = WORKING_COPIES * size
    if needed > 1e8 and needed > (available := device_bytes()):
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and the device has "
            f"{available / 1e9:,.1f} GB. {mend}"
        )


def device_bytes() -> float:
    device = jax.default_device.value
    device = device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit
    return psutil.virtual_memory().available + psutil.swap_memory().free
