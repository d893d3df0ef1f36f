"""Telling whether two traces compute the same thing."""

import dataclasses
import enum
import functools
import hashlib
import types
import weakref
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from liso_jax._jax.frozen import Fixed

_PLAIN = (type(None), bool, int, float, str, bytes, enum.Enum, np.dtype)
_ARRAYS = (jax.Array, np.ndarray, np.generic)
# Only their jaxpr bears on a value. Their rules are wrapped anew at each trace.
_WITH_DERIVATIVE_RULES = ("custom_jvp_call", "custom_vjp_call")


class Fingerprint(NamedTuple):
    """Equal only for traces that compute the same."""

    digest: str  # of all that can be written down, so it is the same in another process
    objects: tuple[Fixed, ...]  # the rest, such as callbacks
    calls_host: bool
    dtypes: frozenset[Any]  # of all that it computes
    primitives: frozenset[str]


_known: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def fingerprint(trace: Any) -> Fingerprint:
    """Of a `Jaxpr`, or of a `ClosedJaxpr` with its constants."""
    if trace not in _known:
        _known[trace] = _read(getattr(trace, "jaxpr", trace), getattr(trace, "consts", ()))
    return _known[trace]


def digest(values: Iterable[Any]) -> str:
    """A hash of arrays and plain values. Of anything else, only the type counts."""
    summary = hashlib.sha256()
    for value in values:
        if isinstance(value, _ARRAYS):
            array = as_numpy(value)
            summary.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        elif isinstance(value, _PLAIN):
            summary.update(f"{value!r},".encode())
        else:
            summary.update((value if isinstance(value, type) else type(value)).__name__.encode())
    return summary.hexdigest()


def is_key(value: Any) -> bool:
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def as_numpy(array: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(array) if is_key(array) else array)


def parts_of(value: Any, within: tuple[int, ...] = (), for_good: bool = False) -> Iterator[Any]:
    """Takes functions and immutable containers apart, so that one made again can be recognised.

    A function's variables can be assigned again. So two functions are the same `for_good` only if
    they share the variables themselves, and not just what those hold now.
    """
    parts: Iterable[Any]
    if isinstance(value, types.FunctionType):
        closure = (cell if for_good else _contents(cell) for cell in value.__closure__ or ())
        defaults = value.__defaults__, tuple((value.__kwdefaults__ or {}).items())
        parts = (value.__code__, value.__globals__, *defaults, *closure)
    elif isinstance(value, functools.partial):
        parts = (value.func, value.args, tuple(value.keywords.items()))
    elif isinstance(value, tuple):
        parts = (len(value), *value)
    elif getattr(getattr(type(value), "__dataclass_params__", None), "frozen", False):
        parts = (getattr(value, field.name, None) for field in dataclasses.fields(value))
    else:
        yield value
        return
    yield type(value)
    if id(value) not in within:  # a function may close over itself
        for part in parts:
            yield from parts_of(part, (*within, id(value)), for_good)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return cell


def _read(jaxpr: Any, consts: Iterable[Any]) -> Fingerprint:
    written: list[Any] = []
    objects: list[Fixed] = []
    dtypes: set[Any] = set()
    primitives: set[str] = set()
    calls_host = bool(jaxpr.effects)

    def note(value: Any) -> None:
        nonlocal calls_host
        if isinstance(value, Jaxpr | ClosedJaxpr):
            inner = fingerprint(value)
            written.append(inner.digest)
            objects.extend(inner.objects)
            dtypes.update(inner.dtypes)
            primitives.update(inner.primitives)
            calls_host |= inner.calls_host
        elif isinstance(value, tuple | list):
            written.append(f"{len(value)} items")
            for item in value:
                note(item)
        elif isinstance(value, _PLAIN + _ARRAYS) and not isinstance(value, jax.core.Tracer):
            written.append(value)
        else:
            written.append("object")
            objects.extend(map(Fixed, parts_of(value, for_good=True)))

    def note_atoms(atoms: Iterable[Any]) -> None:
        for atom in atoms:
            note(
                (repr(atom.aval), np.asarray(atom.val))
                if isinstance(atom, Literal)
                else names[atom]
            )

    inputs = [*jaxpr.constvars, *jaxpr.invars]
    names: dict[Any, int | str] = {var: index for index, var in enumerate(inputs)}
    note(([repr(var.aval) for var in inputs], list(consts)))
    for step, equation in enumerate(jaxpr.eqns):
        name = equation.primitive.name
        calls_host |= "callback" in name
        written.append(name)
        primitives.add(name)
        objects.append(Fixed((equation.primitive, repr(equation.ctx))))
        note_atoms(equation.invars)
        for label, value in sorted(equation.params.items()):
            if name not in _WITH_DERIVATIVE_RULES or isinstance(value, Jaxpr | ClosedJaxpr):
                note((label, value))
        dtypes.update(getattr(var.aval, "dtype", None) for var in equation.outvars)
        names.update((var, f"{step}.{index}") for index, var in enumerate(equation.outvars))
    note_atoms(jaxpr.outvars)
    contents = frozenset(dtypes - {None}), frozenset(primitives)
    return Fingerprint(digest(written), tuple(objects), calls_host, *contents)
