"""The policy file: a NumPy `.npz` archive with a JSON header, and no pickle.

Version 1 holds `header`, and the arrays `params/0`, `mean/0`, `std/0` and so on, in the order of
the trees' leaves. The header gives the version, the path of each parameter, the containers of the
parameters and of the observation where JSON can say them, and the settings of an `MLP`.
"""

import dataclasses
import json
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._pytrees.frozen import freeze, thaw
from liso_jax._pytrees.structs import PyTree
from liso_jax.rl._environment import Continuous, Discrete
from liso_jax.rl._mlp import MLP
from liso_jax.rl._policy import Policy, check_policy, make_policy

_FORMAT = "liso_jax policy"
_VERSION = 1


def save_policy(path: str | os.PathLike[str], policy: Policy) -> None:
    """Writes a policy's parameters and observation statistics to `path`, an `.npz` file."""
    params = freeze(check_policy(policy).params)
    groups = {"params": params, "mean": policy.observation_mean, "std": policy.observation_std}
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "mlp": _describe_mlp(policy),
        "paths": _paths(params),
        "params": _outline(params),
        "observation": _outline(policy.observation_mean),
    }
    arrays: dict[str, Any] = {"header": json.dumps(header)}
    for group, tree in groups.items():
        arrays |= {f"{group}/{i}": _storable(leaf) for i, leaf in enumerate(jax.tree.leaves(tree))}
    # An interrupted write must not cost the file that was there.
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {path.parent}.")
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, **arrays)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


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
    header, arrays = _read(path)
    if apply is None and header["mlp"] is None:
        raise ValueError(
            f"{path} holds the parameters of your own function: call load_policy(path, apply)."
        )
    if like is not None:
        params = _fill(path, freeze(like), header["paths"], arrays["params"])
    elif header["params"] is None:
        raise ValueError(
            f"{path} holds parameters in a class of their own: pass like=, a model of that shape."
        )
    else:
        params = _rebuild(header["params"], iter(arrays["params"]))
    # Statistics of an observation that JSON cannot outline stay a flat list of leaves.
    mean, std = (
        leaves if header["observation"] is None else _rebuild(header["observation"], iter(leaves))
        for leaves in (arrays["mean"], arrays["std"])
    )
    return make_policy(_build_mlp(header["mlp"]) if apply is None else apply, params, mean, std)


def _read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, list[jax.Array]]]:
    with open(path, "rb") as file:
        try:
            stored = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
            header = json.loads(str(stored["header"]))
            if header["format"] != _FORMAT:
                raise ValueError(header["format"])
            if (version := header["version"]) <= _VERSION:
                observed = sum(name.startswith("mean/") for name in stored)
                sizes = {"params": len(header["paths"]), "mean": observed, "std": observed}
                return header, {
                    group: [jnp.asarray(stored[f"{group}/{i}"]) for i in range(size)]
                    for group, size in sizes.items()
                }
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is not a liso_jax policy file, or is damaged.") from error
    raise ValueError(
        f"{path} has format version {version}, and this release reads up to {_VERSION}. "
        "Upgrade liso_jax."
    )


def _storable(leaf: Any) -> np.ndarray:
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return np.asarray(jax.random.key_data(leaf))
    array = np.asarray(leaf)
    # NumPy's format has no bfloat16 or float8, and float32 holds them exactly.
    return array if array.dtype.isbuiltin == 1 else array.astype(np.float32)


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


def _rebuild(outline: Any, leaves: Any) -> PyTree:
    ((kind, content),) = outline.items()
    if kind == "dict":
        return {name: _rebuild(part, leaves) for name, part in content.items()}
    if kind in ("list", "tuple"):
        items = [_rebuild(part, leaves) for part in content]
        return items if kind == "list" else tuple(items)
    if kind == "array":
        return next(leaves).astype(jax.dtypes.canonicalize_dtype(jnp.dtype(content)))
    return None


def _fill(path: Any, like: PyTree, names: list[str], arrays: list[jax.Array]) -> PyTree:
    stored, wanted = dict(zip(names, arrays, strict=True)), _paths(like)
    if unmatched := sorted(set(names) ^ set(wanted)):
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


def _build_mlp(settings: dict[str, Any]) -> MLP:
    space = settings["action_space"]
    return MLP(Discrete(**space) if "size" in space else Continuous(**space), settings["hidden"])
