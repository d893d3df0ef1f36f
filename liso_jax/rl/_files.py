"""The policy file: a NumPy `.npz` archive with a JSON header, and no pickle.

Version 1 holds `header`, and the arrays `params/0`, `mean/0`, `std/0` and so on, in the order of
the trees' leaves. The header gives the version, the path of each parameter, the containers of the
parameters and of the observation where JSON can say them, and the settings of an `MLP`.
"""

import dataclasses
import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._driver.archive import Format
from liso_jax._pytrees.frozen import freeze, thaw
from liso_jax._pytrees.structs import PyTree
from liso_jax.rl._environment import Continuous, Discrete
from liso_jax.rl._mlp import MLP
from liso_jax.rl._policy import Policy, check_policy, make_policy

_FORMAT = Format("liso_jax policy", 1, "a liso_jax policy file")


class _Contents(NamedTuple):
    mlp: MLP | None
    leaves: dict[str, jax.Array]  # the parameters, by path
    outlined: bool  # whether the file gives their containers
    params: PyTree
    mean: PyTree
    std: PyTree


def save_policy(path: str | os.PathLike[str], policy: Policy) -> None:
    """Writes a policy's parameters and observation statistics to `path`, an `.npz` file."""
    params = freeze(check_policy(policy).params)
    groups = {"params": params, "mean": policy.observation_mean, "std": policy.observation_std}
    header = {
        "mlp": _describe_mlp(policy),
        "paths": _paths(params),
        "params": _outline(params),
        "observation": _outline(policy.observation_mean),
    }
    arrays: dict[str, Any] = {}
    for group, tree in groups.items():
        arrays |= {f"{group}/{i}": leaf for i, leaf in enumerate(jax.tree.leaves(tree))}
    _FORMAT.write(path, header, arrays)


def load_policy(
    path: str | os.PathLike[str],
    apply: Callable[[PyTree, PyTree], Any] | None = None,
    like: PyTree = None,
) -> Policy:
    """Reads what `save_policy` or `liso rl` wrote.

    Args:
        path: The file.
        apply: The policy's function, unless it is an `MLP`. The file holds no code.
        like: Parameters of the same structure, such as a new model. Needed only where they
            are more than dicts, lists and tuples of arrays, as an Equinox model is.
    """
    found = _FORMAT.read(path, _interpret)
    if apply is None and found.mlp is None:
        raise ValueError(
            f"{path} holds the parameters of your own function: call load_policy(path, apply)."
        )
    if like is None and not found.outlined:
        raise ValueError(
            f"{path} holds parameters in a class of their own: pass like=, a model of that shape."
        )
    params = found.params if like is None else _fill(path, freeze(like), found.leaves)
    return make_policy(found.mlp if apply is None else apply, params, found.mean, found.std)


def _interpret(header: dict[str, Any], stored: dict[str, np.ndarray]) -> _Contents:
    """The contents, checked against each other."""

    def group(name: str) -> list[jax.Array]:
        count = sum(entry.startswith(f"{name}/") for entry in stored)
        return [jnp.asarray(stored[f"{name}/{i}"]) for i in range(count)]

    leaves, means, stds = map(group, ("params", "mean", "std"))
    shapes = [mean.shape for mean in means]
    if shapes != [std.shape for std in stds] or (header["observation"] is None and not means):
        raise ValueError("Its statistics are incomplete.")
    found = _Contents(
        None if header["mlp"] is None else _build_mlp(header["mlp"], leaves),
        dict(zip(header["paths"], leaves, strict=True)),
        header["params"] is not None,
        _unflatten(header["params"], leaves),
        _unflatten(header["observation"], means),
        _unflatten(header["observation"], stds),
    )
    if not all(isinstance(name, str) for name in found.leaves):
        raise ValueError("Its paths are not strings.")
    if found.mlp is not None and found.outlined:
        inputs = sum(map(math.prod, shapes)) if means else len(found.params[0]["weight"])
        jax.eval_shape(found.mlp.__call__, found.params, jax.ShapeDtypeStruct((inputs,), "float32"))
    return found


def _paths(tree: PyTree) -> list[str]:
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


def _outline(tree: PyTree) -> Any:
    """The tree's containers and dtypes as JSON, or None if it has other kinds of node."""
    if tree is None:
        return {"none": None}
    if type(tree) is dict and all(isinstance(name, str) for name in tree):
        parts = {name: _outline(tree[name]) for name in sorted(tree)}
        return {"dict": parts} if all(parts.values()) else None
    if type(tree) in (list, tuple):
        items = [_outline(item) for item in tree]
        return {type(tree).__name__: items} if all(items) else None
    if jax.tree_util.all_leaves([tree]):
        dtype = jnp.asarray(tree).dtype
        return {"array": dtype.name} if isinstance(dtype, np.dtype) else None
    return None


def _unflatten(outline: Any, leaves: list[jax.Array]) -> PyTree:
    """The outlined tree. Without an outline, the leaves stay a flat list."""
    if outline is None:
        return leaves
    tree = _rebuild(outline, iter(leaves))
    if len(jax.tree.leaves(tree)) != len(leaves):
        raise ValueError("It has more arrays than its header lists.")
    return tree


def _rebuild(outline: Any, leaves: Any) -> PyTree:
    ((kind, content),) = outline.items()
    if kind == "dict":
        return {name: _rebuild(part, leaves) for name, part in content.items()}
    if kind in ("list", "tuple"):
        items = [_rebuild(part, leaves) for part in content]
        return items if kind == "list" else tuple(items)
    if kind == "array":
        leaf, dtype = next(leaves), jnp.dtype(content)
        if leaf.dtype.kind != (dtype.kind if dtype.isbuiltin == 1 else "f"):  # stored as float32
            raise ValueError(f"Its header lists {dtype} for an array of {leaf.dtype}.")
        return leaf.astype(jax.dtypes.canonicalize_dtype(dtype))
    if kind != "none":
        raise ValueError(f"Its header has an unknown container, {kind!r}.")
    return None


def _fill(path: Any, like: PyTree, stored: dict[str, jax.Array]) -> PyTree:
    wanted = _paths(like)
    if unmatched := sorted(set(stored) ^ set(wanted)):
        raise ValueError(f"like does not match {path}: only one of them has params{unmatched[0]}.")
    leaves = []
    for name, leaf in zip(wanted, map(jnp.asarray, jax.tree.leaves(like)), strict=True):
        is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = stored[name]
        array = jax.random.wrap_key_data(array) if is_key else array.astype(leaf.dtype)
        if array.shape != leaf.shape:
            raise ValueError(
                f"like does not match {path}: params{name} has shape {leaf.shape}, and "
                f"{array.shape} in the file."
            )
        leaves.append(array)
    return thaw(jax.tree.unflatten(jax.tree.structure(like), leaves))


def _describe_mlp(policy: Policy) -> dict[str, Any] | None:
    if type(mlp := policy.apply) is not MLP:
        return None
    if np.ndim(policy.params[0]["bias"]) != 1:
        raise ValueError(
            "policy is a batch from vmap. Save one: jax.tree.map(lambda a: a[0], policy)."
        )
    return dataclasses.asdict(mlp)


def _build_mlp(settings: dict[str, Any], leaves: list[jax.Array]) -> MLP:
    space = settings["action_space"]
    if "size" in space:
        return MLP(Discrete(**space), settings["hidden"])
    # `Continuous` stores a bound for each entry, so a false shape could fill the memory.
    if not 0 < math.prod(map(int, space["shape"])) <= max(leaf.size for leaf in leaves):
        raise ValueError("Its actions do not fit its parameters.")
    return MLP(Continuous(**space), settings["hidden"])
