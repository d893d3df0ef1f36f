"""What makes two runs the same problem, as JSON that stays the same between releases."""

import dataclasses
import hashlib
import json
import numbers
from typing import Any

import jax
import numpy as np

from liso_jax._api.arguments import default_method
from liso_jax._methods.base import Method
from liso_jax._run.optimization import entry_point, shape_of
from liso_jax._store.digest import digest
from liso_jax._store.plain import to_numbers, to_plain
from liso_jax.host._domain import Domain, Space, is_parameter
from liso_jax.host._parameters import Categorical, Integer, Real


def identify_problem(
    domain: Domain, method: Method, key: jax.Array, args: Any, sign: int, **given: Any
) -> dict[str, Any]:
    """Everything that fixes a run but the function, the budget and the target.

    `problem` is what a reader can check. `digests` covers the objects that it leaves out, and
    whatever else is `given` and not empty. `choices` is for a table, and is not compared.
    """
    task = domain.task
    given |= {"log_scale": task.log_scale and task.log_scale.words}
    given |= {"fixed": task.held and task.layout.fixed_words}
    digests = {f"args[{place}]": digest(arg) for place, arg in enumerate(args)}
    digests |= {name: digest(each) for name, each in given.items() if each}
    if isinstance(domain, Space):
        digests |= {
            f"x0{path}": digest(leaf.choices if isinstance(leaf, Categorical) else leaf)
            for path, leaf in domain.leaves.items()
            if not isinstance(leaf, Real | Integer)
        }
    for field in dataclasses.fields(method):  # type: ignore[arg-type]
        if (setting := digest(getattr(method, field.name))) != digest(field.default):
            digests[f"method.{field.name}"] = setting
    identity = {"problem": _describe_problem(domain, method, key, args, sign), "digests": digests}
    leaves = domain.leaves if isinstance(domain, Space) else {}
    choices = {
        path: [to_plain(choice, _name_of) for choice in leaf.choices]
        for path, leaf in leaves.items()
        if isinstance(leaf, Categorical)
    }
    return identity | ({"choices": choices} if choices else {})


def _describe_problem(
    domain: Domain, method: Method, key: jax.Array, args: Any, sign: int
) -> dict[str, Any]:
    task = domain.task
    x0: list[Any]
    bounds = None
    if isinstance(domain, Space):
        x0 = [[path, _describe_leaf(leaf)] for path, leaf in domain.leaves.items()]
    else:
        x0 = [
            [jax.tree_util.keystr(path), str(leaf.dtype), list(leaf.shape), to_numbers(leaf)]
            for path, leaf in jax.tree.leaves_with_path(domain.decode(np.asarray(task.x0)))
        ]
        bounds = task.given_box and [to_numbers(side) for side in task.given_box]
    chosen = describe_method(method)
    return {
        "direction": entry_point(task, sign),
        "x0": x0,
        "bounds": bounds,
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "method": None if chosen == describe_method(default_method(None)) else chosen,
        "noisy": task.stochastic,
        "args": _digest_of_numbers(args),
    }


def describe_shape(domain: Domain) -> str:
    """What gives each flat coordinate its meaning."""
    if isinstance(domain, Space):
        leaves = domain.leaves.items()
        return json.dumps(
            {path: _describe_leaf(leaf) for path, leaf in leaves if is_parameter(leaf)}
        )
    return shape_of(domain.task)


def describe_method(method: Method) -> dict[str, Any]:
    """The class, and the numbers in each setting that is not at its default."""
    described: dict[str, Any] = {"name": type(method).__name__}
    for field in dataclasses.fields(method):  # type: ignore[arg-type]
        setting = _numbers_in(getattr(method, field.name))
        if setting != _numbers_in(field.default):
            described[field.name] = setting
    return described


def _numeric_leaves(tree: Any) -> list[Any]:
    return [
        leaf
        for leaf in jax.tree.leaves(tree)
        if isinstance(leaf, int | float | np.generic | np.ndarray | jax.Array)
        and getattr(getattr(leaf, "dtype", np.dtype(float)), "kind", None) in tuple("biuf")
    ]


def _numbers_in(tree: Any) -> list[float | str]:
    return [number for leaf in _numeric_leaves(tree) for number in to_numbers(leaf)]


def _digest_of_numbers(args: Any) -> str | None:
    digest = hashlib.sha256()
    try:
        leaves = _numeric_leaves(args)
    except (TypeError, ValueError):  # a dict whose keys have no order
        return None
    for leaf in leaves:
        digest.update(np.ascontiguousarray(leaf, "<f8").data)
    return digest.hexdigest() if leaves else None


def _describe_leaf(leaf: Any) -> Any:
    if isinstance(leaf, Real | Integer):
        return {type(leaf).__name__: [leaf.low, leaf.high], "log": bool(leaf.log)}
    if isinstance(leaf, Categorical):
        return {"Categorical": [_name_of(choice) for choice in leaf.choices]}
    return _name_of(leaf)


def _name_of(value: Any) -> Any:
    """Like `repr`, without the addresses that change from one process to the next."""
    if isinstance(value, tuple | list):
        return [_name_of(item) for item in value]
    if isinstance(value, dict):
        return [_name_of(item) for item in value.items()]
    if value is None or isinstance(value, str | numbers.Number | np.generic):
        return str(value)
    return getattr(value, "__name__", type(value).__name__)
