"""A checkpoint's evaluations as a table, in the user's units."""

import ast
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from liso_jax._store.files import FilePath
from liso_jax._store.journal_file import CheckpointReader
from liso_jax._store.plain import from_plain
from liso_jax.host._parameters import Categorical, Integer, Parameter, Real

Columns = dict[str, np.ndarray]
_STEP = re.compile(r"""\[('(?:\\.|[^'])*'|"(?:\\.|[^"])*")\]""")  # a text key, in a leaf's path


class Evaluations(NamedTuple):
    """All that a checkpoint says of them.

    Attributes:
        parameters: The points.
        outcomes: What each evaluation gave.
        space: The range of each column of `parameters`, if the run had a search space.
        logarithmic: The columns of `parameters` that had `log_scale`.
    """

    parameters: Columns
    outcomes: Columns
    space: dict[str, Parameter]
    is_maximizing: bool
    logarithmic: set[str]


def read_evaluations(path: FilePath) -> dict[str, np.ndarray]:
    """Reads a host run's checkpoint as a table, also while the run goes on.

    Evaluations that no longer count are listed too: repeated exceptions, and the closing ones of
    earlier calls. Known points and a space's constants are not. `value` has `fun`'s own sign, and
    `ended` is in UTC. On an `executor` without `timeout`, `seconds` includes the wait for a worker.
    If a parameter has the name of another column, that column's ends in `_`.

    Args:
        path: The file that was given as `checkpoint`.

    Returns:
        Columns for `pandas.DataFrame`, with a row for each evaluation in the order in which they
        ended. First come the parameters, by name and as `fun` got them. Then `value`, `failed`,
        `error`, `seconds` and `ended`, under constraints `constraint[i]` and `violation`, and with
        `has_aux` its plain parts, as in `aux.stress`. What a release did not store is blank.

    Raises:
        ValueError: If the file is damaged, or is not a checkpoint of the host driver.
    """
    parameters, outcomes, *_ = read(path)
    table = dict(parameters)
    for name, column in outcomes.items():
        table[_unused(name, table)] = column
    return table


def read(path: FilePath) -> Evaluations:
    file = CheckpointReader(path)
    entries = file.snapshot()
    with file.reading(line=2):
        problem, choices = entries[0]["problem"], entries[0].get("choices", {})
        leaves = list(_leaves(problem["x0"], choices))
        dim, is_maximizing = sum(leaf.width for leaf in leaves), problem["direction"] == "maximize"
    points, rows, is_log = [], [], np.zeros(dim, bool)
    for line, entry in enumerate(entries[1:], 3):
        with file.reading(line):
            if not _repeats_closing(entry, entries[line - 3]):
                points.append(np.array(entry["x"], float).reshape(dim))
                rows.append(_row(entry))
                if "searched" in entry:  # no number equals its logarithm
                    is_log |= np.array(entry["searched"], float).reshape(dim) != points[-1]
    parameters: Columns = {}
    space, logarithmic, start, flat = {}, set(), 0, np.reshape(points, (len(rows), dim))
    for name, width, kind in leaves:
        name, part = _unused(name, parameters), flat[:, start : start + width]
        if is_log[start : start + width].any():
            logarithmic.add(name)
        start += width
        if isinstance(kind, np.dtype):
            parameters[name] = part[:, 0].astype(kind)
        else:
            space[name] = kind
            parameters[name] = _column([kind._decode(units) for units in part.tolist()])
    return Evaluations(parameters, _outcomes(rows), space, is_maximizing, logarithmic)


class _Leaf(NamedTuple):
    name: str
    width: int  # in flat coordinates
    kind: Parameter | np.dtype


def _leaves(x0: list[Any], choices: dict[str, Any]) -> Iterator[_Leaf]:
    """One for each parameter of a space, or for each number of an array. Constants have none."""
    for path, kind, *array in x0:
        name = _name_of(path)
        if array:
            for index in np.ndindex(*array[0]):
                entry = f"[{','.join(map(str, index))}]" if index else ""
                is_known = kind.startswith(("float", "int", "uint"))  # not bfloat16
                yield _Leaf(name + entry, 1, np.dtype(kind if is_known else float))
        elif isinstance(kind, dict):
            parameter = _parameter(kind, choices.get(path))
            yield _Leaf(name, parameter._width, parameter)


def _parameter(described: dict[str, Any], choices: Any) -> Parameter:
    if "Categorical" in described:
        return Categorical(from_plain(choices) or _from_words(described["Categorical"]))
    if "Integer" in described:
        return Integer(*described["Integer"], log=described["log"])
    return Real(*described["Real"], log=described["log"])


def _from_words(words: Any) -> Any:
    """Releases up to 0.2.0 stored choices only as text."""
    if isinstance(words, list):
        return tuple(map(_from_words, words))
    try:
        value = ast.literal_eval(words)
    except (SyntaxError, ValueError):
        return words
    return value if str(value) == words and isinstance(value, int | float | None) else words


def _name_of(path: str) -> str:
    """`['net']['rate']` is `net.rate`, and `[0]` is `x[0]`."""
    name = _STEP.sub(lambda step: f".{ast.literal_eval(step[1])}", path)
    return name[1:] if name.startswith(".") else f"x{name}"


def _unused(name: str, taken: Columns) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def _repeats_closing(entry: dict[str, Any], before: dict[str, Any]) -> bool:
    """A closing evaluation that ends a leg is stored once more, as a sample."""
    is_same = all(entry.get(name) == before.get(name) for name in ("x", "value", "ended"))
    return is_same and "closes" in before and "leg" in entry


def _row(entry: dict[str, Any]) -> dict[str, Any]:
    row = {name: float(entry.get(name, math.nan)) for name in ("seconds", "ended")}
    row |= {f"constraint[{i}]": float(level) for i, level in enumerate(entry.get("levels", ()))}
    if "levels" in entry:
        row["violation"] = float(entry.get("violation", math.nan))
    if "aux" in entry:
        row |= _flat("aux", from_plain(entry["aux"]))
    error = entry.get("error", "Exception" if entry.get("raised") else None)
    return {"value": float(entry["value"]), "error": error, **row}


def _flat(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _flat(f"{name}.{key}", each)
    elif value is not None:
        yield name, value.item() if isinstance(value, np.ndarray) and not value.ndim else value


def _outcomes(rows: list[dict[str, Any]]) -> Columns:
    values, seconds, ended = (
        np.array([row[name] for row in rows], float) for name in ("value", "seconds", "ended")
    )
    columns = {
        "value": values,
        "failed": ~np.isfinite(values),
        "error": np.fromiter((row["error"] for row in rows), object),
        "seconds": seconds,
        "ended": (1e3 * ended).round().astype("datetime64[ms]"),
    }
    others = dict.fromkeys(name for row in rows for name in row if name not in columns)
    return columns | {name: _column([row.get(name, math.nan) for row in rows]) for name in others}


def _column(cells: list[Any]) -> np.ndarray:
    kinds = set(map(type, cells))
    if kinds <= {int, float} or kinds == {bool}:
        return np.array(cells)
    return np.fromiter(cells, object)
