"""The plain part of a Python object, as JSON. Reading it back runs no code.

What JSON lacks is an object whose field `$` says `float`, `tuple`, `dict` (of pairs) or `array`
(flat, with `dtype` and `shape`), and whose field `data` holds it.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from liso_jax._problem.checks import masked_as_nan

MOST_ENTRIES = 1000  # of one array, container or text: some 20 kB a line, where a field has MBs
_MOST_DEPTH = 8
_TAG = "$"


def to_plain(value: Any, other: Callable[[Any], Any] = lambda value: None) -> Any:
    """What is not plain, is too large or contains itself becomes `other(it)`."""

    def convert(value: Any, above: tuple[int, ...]) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = float(value) if value.dtype.kind == "f" else value.item()
        if isinstance(value, float):
            return value if math.isfinite(value) else {_TAG: "float", "data": str(value)}
        if isinstance(value, str):
            return value[:MOST_ENTRIES]
        if value is None or (isinstance(value, int) and value.bit_length() <= MOST_ENTRIES):
            return value
        if id(value) in above or len(above) >= _MOST_DEPTH:
            return other(value)
        if np.ma.isMaskedArray(value) and value.dtype.kind in "biuf":
            value = masked_as_nan(value)
        above, parts = (*above, id(value)), _fields_of(value)
        if isinstance(value, np.ndarray | jax.Array):
            if getattr(value.dtype, "kind", "O") in "biuf" and value.size <= MOST_ENTRIES:
                data = convert(np.ravel(value).tolist(), ())
                return {
                    _TAG: "array",
                    "dtype": value.dtype.name,
                    "shape": value.shape,
                    "data": data,
                }
        elif isinstance(parts, Mapping) and len(parts) <= MOST_ENTRIES:
            pairs = [[convert(each, above) for each in pair] for pair in parts.items()]
            has_names = all(isinstance(key, str) and key != _TAG for key in parts)
            return dict(pairs) if has_names else {_TAG: "dict", "data": pairs}
        elif isinstance(value, list | tuple) and len(value) <= MOST_ENTRIES:
            items = [convert(each, above) for each in value]
            return items if isinstance(value, list) else {_TAG: "tuple", "data": items}
        return other(value)

    return convert(value, ())


def from_plain(stored: Any) -> Any:
    if isinstance(stored, list):
        return [from_plain(each) for each in stored]
    if not isinstance(stored, dict):
        return stored
    if _TAG not in stored:
        return {name: from_plain(each) for name, each in stored.items()}
    kind, data = stored[_TAG], from_plain(stored.get("data"))
    if kind == "array":
        return np.array(data, stored["dtype"]).reshape(stored["shape"])
    if kind == "dict":
        return {key if _is_hashable(key) else str(key): each for key, each in data}
    return float(data) if kind == "float" else tuple(data) if kind == "tuple" else None


def to_numbers(array: Any) -> list[float | str]:
    """A flat list. JSON has no word for what is not finite, so those are "nan", "inf", "-inf"."""
    flat = np.asarray(array, float).ravel().tolist()
    return [value if math.isfinite(value) else str(value) for value in flat]


def _fields_of(value: Any) -> Any:
    """A dataclass or a named tuple as a dict."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {each.name: getattr(value, each.name, None) for each in dataclasses.fields(value)}
    is_named = isinstance(value, tuple) and hasattr(value, "_asdict")
    return value._asdict() if is_named else value


def _is_hashable(key: Any) -> bool:
    return all(map(_is_hashable, key)) if isinstance(key, tuple) else key.__hash__ is not None
