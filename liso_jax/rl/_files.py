"""The policy file: a NumPy `.npz` archive with a JSON header, and no pickle.

Version 1 holds `header`, and the arrays `params/0`, `mean/0`, `std/0` and so on, in the order of
the trees' leaves. The header gives the version, the path of each parameter, the containers of the
parameters and of the observation where JSON can say them, and the settings of an `MLP`.

Version 2 is written only for a policy with memory. It adds the arrays `memory/0` and so on, and to
the header their paths and containers, and the settings of a `GRU`.

Version 3 is written only for a network with an `observation_space`, or with an `action_space` that
is a `MultiDiscrete`, has parts or has a `start`. It may have no memory.
"""

import dataclasses
import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.frozen import freeze, thaw
from liso_jax._jax.structs import PyTree
from liso_jax._store.archive import Format
from liso_jax.rl._gru import GRU
from liso_jax.rl._layers import num_inputs
from liso_jax.rl._mlp import MLP
from liso_jax.rl._policy import Policy, check_memory, check_policy, make_policy, settled
from liso_jax.rl._spaces import Continuous, Discrete, MultiDiscrete, Parts, Space, width

_FORMAT = Format("liso_jax policy", 3, "a liso_jax policy file")
_NETWORKS: dict[str, Any] = {"mlp": MLP, "gru": GRU}


class _Tree(NamedTuple):
    leaves: dict[str, jax.Array]  # by path
    outlined: bool  # whether the file gives their containers
    tree: PyTree


class _Contents(NamedTuple):
    network: MLP | GRU | None
    params: _Tree
    mean: PyTree
    std: PyTree
    memory: _Tree | None


def save_policy(path: str | os.PathLike[str], policy: Policy) -> None:
    """Writes a policy's parameters, statistics and first memory to `path`, an `.npz` file."""
    policy = settled(check_policy(policy))
    params, memory = freeze(policy.params), policy.memory
    if np.ndim(policy._is_raw) or (
        type(policy.apply) in _NETWORKS.values() and np.ndim(params[0]["bias"]) != 1
    ):
        raise ValueError(
            "policy is a batch from vmap. Save one: jax.tree.map(lambda a: a[0], policy)."
        )
    groups = {"params": params, "mean": policy.observation_mean, "std": policy.observation_std}
    header = {
        "mlp": _settings(policy, MLP),
        "paths": _paths(params),
        "params": _outline(params),
        "observation": _outline(policy.observation_mean),
    }
    if memory is not None:
        groups["memory"] = memory
        header |= {"memory": _outline(memory), "memory paths": _paths(memory)}
        header["gru"] = _settings(policy, GRU)
    arrays: dict[str, Any] = {}
    for group, tree in groups.items():
        arrays |= {f"{group}/{i}": leaf for i, leaf in enumerate(jax.tree.leaves(tree))}
    dataclasses.replace(_FORMAT, version=_version(header)).write(path, header, arrays)


def load_policy(
    path: str | os.PathLike[str],
    apply: Callable[..., Any] | None = None,
    like: PyTree = None,
    *,
    memory: PyTree = None,
) -> Policy:
    """Reads what `save_policy` or `liso rl` wrote.

    Args:
        path: The file.
        apply: The policy's function, unless it is an `MLP` or a `GRU`. The file holds no code.
        like: Parameters of the same structure, such as a new model. Needed only where they
            are more than dicts, lists and tuples of arrays, as an Equinox model is.
        memory: Likewise, a memory of the same structure. The values are the file's.
    """
    found = _FORMAT.read(path, _interpret)
    if apply is None and found.network is None:
        raise ValueError(
            f"{path} holds the parameters of your own function: call load_policy(path, apply)."
        )
    if like is None and not found.params.outlined:
        raise ValueError(
            f"{path} holds parameters in a class of their own: pass like=, a model of that shape."
        )
    params = found.params.tree if like is None else _fill(path, "like", like, found.params)
    if found.memory is None:
        if memory is not None:
            raise ValueError(f"{path} holds a policy without memory: leave memory= out.")
    elif memory is not None:
        memory = _fill(path, "memory", check_memory(memory), found.memory)
    elif found.memory.outlined:
        memory = found.memory.tree
    else:
        raise ValueError(
            f"{path} holds a memory in a class of its own: pass memory=, one of that shape."
        )
    apply = found.network if apply is None else apply
    return make_policy(apply, params, found.mean, found.std, memory)


def _interpret(header: dict[str, Any], stored: dict[str, np.ndarray]) -> _Contents:
    """The contents, checked against each other."""

    def group(name: str) -> list[jax.Array]:
        count = sum(entry.startswith(f"{name}/") for entry in stored)
        return [jnp.asarray(stored[f"{name}/{i}"]) for i in range(count)]

    def tree(name: str, paths: list[str]) -> _Tree:
        if not all(isinstance(path, str) for path in paths):
            raise ValueError("Its paths are not strings.")
        leaves, outline = group(name), header[name]
        by_path = dict(zip(paths, leaves, strict=True))
        return _Tree(by_path, outline is not None, _unflatten(outline, leaves))

    means, stds = group("mean"), group("std")
    shapes = [mean.shape for mean in means]
    if shapes != [std.shape for std in stds] or (header["observation"] is None and not means):
        raise ValueError("Its statistics are incomplete.")
    params = tree("params", header["paths"])
    memory = tree("memory", header["memory paths"]) if "memory" in header else None
    kind = "mlp" if memory is None else "gru"
    network = None if header[kind] is None else _build(_NETWORKS[kind], header[kind], params)
    mean, std = (_unflatten(header["observation"], leaves) for leaves in (means, stds))
    if network is not None and params.outlined:
        inputs = len(params.tree[0]["weight"])
        inputs = num_inputs(mean, network.observation_space) if means else inputs
        seen, rest = jax.ShapeDtypeStruct((inputs,), "float32"), [memory.tree] if memory else []
        bare = dataclasses.replace(network, observation_space=None)
        jax.eval_shape(bare.__call__, params.tree, seen, *rest)
    return _Contents(network, params, mean, std, memory)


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


def _fill(path: Any, argument: str, like: PyTree, stored: _Tree) -> PyTree:
    like, root = freeze(like), "params" if argument == "like" else argument
    wanted, mismatch = _paths(like), f"{argument} does not match {path}"
    if unmatched := sorted(set(stored.leaves) ^ set(wanted)):
        raise ValueError(f"{mismatch}: only one of them has {root}{unmatched[0]}.")
    leaves = []
    for name, leaf in zip(wanted, map(jnp.asarray, jax.tree.leaves(like)), strict=True):
        is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = stored.leaves[name]
        array = jax.random.wrap_key_data(array) if is_key else array.astype(leaf.dtype)
        if array.shape != leaf.shape:
            raise ValueError(
                f"{mismatch}: {root}{name} has shape {leaf.shape}, and {array.shape} in the file."
            )
        leaves.append(array)
    return thaw(jax.tree.unflatten(jax.tree.structure(like), leaves))


def _settings(policy: Policy, kind: type) -> dict[str, Any] | None:
    if type(network := policy.apply) is not kind:
        return None
    settings = dataclasses.asdict(network)  # type: ignore[call-overload]
    if settings["observation_space"] is None:
        del settings["observation_space"]
    if settings["action_space"].get("start") == 0:
        del settings["action_space"]["start"]
    return settings


def _version(header: dict[str, Any]) -> int:
    """The least that holds it, so that earlier releases open what they can use."""
    settings = header["mlp"] or header.get("gru") or {"action_space": {}}
    if "observation_space" in settings or {"start", "spaces"} & settings["action_space"].keys():
        return 3
    return 2 if "memory" in header else 1


def _build(kind: Any, settings: dict[str, Any], params: _Tree) -> MLP | GRU:
    most = max(leaf.size for leaf in params.leaves.values())
    seen = settings.get("observation_space")
    return kind(
        _space(settings["action_space"], most), settings["hidden"], seen and _space(seen, most)
    )


def _space(stored: dict[str, Any], most: int) -> Space:
    """A space stores a number for each entry, so a false size could fill the memory."""
    if "spaces" in stored:
        spaces = tuple(_space(part, most) for part in stored["spaces"])
        return Parts(spaces, stored["names"] and tuple(stored["names"]))
    if "shape" in stored and not 0 < math.prod(map(int, stored["shape"])) <= most:
        raise ValueError("Its spaces do not fit its parameters.")
    kind = Continuous if "shape" in stored else Discrete if "size" in stored else MultiDiscrete
    if width(space := kind(**stored)) > most:
        raise ValueError("Its spaces do not fit its parameters.")
    return space
