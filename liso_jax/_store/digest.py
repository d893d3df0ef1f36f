"""A digest of any Python object that is the same in every process."""

import copyreg
import hashlib
import inspect
import random
import types
from collections.abc import Iterator, Mapping, Set
from typing import Any

import jax
import numpy as np

# Another stream of noise does not make another problem.
_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)


def digest(value: Any) -> str:
    """Covers what pickle would save, and functions with the values that they close over.

    Pickle's own bytes will not do: they change with a set's order and a library's version. An
    object that pickle refuses, such as an open connection, counts only by its type.
    """
    return hashlib.sha256(_Walk().loosely(value).encode()).hexdigest()[:16]


class _Walk:
    """Visits each object once, so shared parts and cycles cost nothing more."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, str]] = {}  # holds each object, so that its id stays taken

    def loosely(self, value: Any) -> str:
        """In plain containers, one item that cannot be read does not hide the others."""
        try:
            return self._text(value, loose=True)
        except Exception:
            return type(value).__name__

    def _text(self, value: Any, loose: bool = False) -> str:
        if isinstance(value, np.number | np.bool_ | np.str_):
            value = value.item()
        if isinstance(value, float):
            return repr(int(value) if value.is_integer() else float(value))
        if value is None or type(value) in (bool, int, complex, str, bytes):
            return repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, type(value).__name__
            parts = "\n".join(self._parts(value, self.loosely if loose else self._text))
            self._seen[id(value)] = value, hashlib.sha256(parts.encode()).hexdigest()
        return self._seen[id(value)][1]

    def _parts(self, value: Any, item: Any) -> Iterator[str]:
        if isinstance(value, list | tuple):
            yield from map(item, value)
        elif isinstance(value, Mapping):
            yield from sorted(f"{item(key)}: {item(each)}" for key, each in value.items())
        elif isinstance(value, Set):
            yield from sorted(map(item, value))
        elif isinstance(value, type | types.ModuleType):
            yield value.__name__
        elif isinstance(value, _GENERATORS):
            yield type(value).__name__
        elif isinstance(value, types.FunctionType):
            yield from map(item, _function_parts(value))
        elif callable(value) and not inspect.ismethod(value) and hasattr(value, "__wrapped__"):
            yield item(value.__wrapped__)
        elif hasattr(value, "__array__"):
            yield from self._array_parts(value)
        else:
            reduce: Any = copyreg.dispatch_table.get(type(value))
            recipe = reduce(value) if reduce else value.__reduce_ex__(4)
            for part in [recipe] if isinstance(recipe, str) else recipe:
                yield self._text(list(part) if isinstance(part, Iterator) else part)

    def _array_parts(self, value: Any) -> Iterator[str]:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        yield repr(array.shape)
        if array.dtype.kind in "biufc":
            numbers = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
            yield hashlib.sha256(numbers.reshape(-1).view(np.uint8).data).hexdigest()
        else:
            yield self._text(array.tolist())
        # A table's labels and an array's mask are not among its values.
        labels: Any = [getattr(value, name, None) for name in ("columns", "index", "mask")]
        yield self._text([each for each in labels if not (callable(each) or np.ndim(each) == 0)])


def _function_parts(function: types.FunctionType) -> list[Any]:
    """A name stands for its code, which may be mended between calls. A lambda has only code."""
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    parts: list[Any] = [function.__name__, closure, function.__defaults__, function.__kwdefaults__]
    if function.__name__ == "<lambda>":
        code = function.__code__
        parts += [code.co_code, code.co_names, code.co_consts]
    return parts
