"""Gymnasium's environments, which are written in Python and stepped on the host."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from liso_jax._extras import require
from liso_jax._jax.structs import PyTree
from liso_jax.rl._spaces import NUMBERS, Space, as_space, map_leaves
from liso_jax.rl._trainable import is_instance

PREFIX = "gymnasium/"
_STEPS = 1000


@dataclasses.dataclass(frozen=True)
class Gymnasium:
    """How to make an environment, and what one of them has shown."""

    make: Callable[[], Any]
    name: str | None
    max_steps: int
    has_limit: bool  # of its own, or the caller's
    action_space: Space
    observation_space: Space
    observation: PyTree  # its shapes and dtypes, as JAX holds them
    action_dtypes: tuple[Any, ...]  # as the environment takes them

    @property
    def inputs(self) -> Space | None:
        """What a network must be told of its observation, unless that is an array of floats."""
        is_plain = self.observation_space == NUMBERS and self.observation.dtype.kind == "f"
        return None if is_plain else self.observation_space


def is_source(source: Any) -> bool:
    """Whether `from_source` is the one to take it, or to say what is wrong with it."""
    if isinstance(source, str):
        return source.startswith(PREFIX)
    is_function = callable(source) and not hasattr(source, "reset")
    is_class = isinstance(source, type) and hasattr(source, "metadata")
    return is_function or is_class or is_instance(source, "gymnasium", "Env")


def from_source(source: Any, max_steps: int | None) -> Gymnasium:
    gymnasium = require("gymnasium", "gymnasium")
    if isinstance(source, gymnasium.Env):
        raise TypeError(
            "Training steps many environments side by side. Pass a function that makes one, such "
            "as lambda: gymnasium.make(name), or a name such as 'gymnasium/Hopper-v5'."
        )
    is_name = isinstance(source, str)
    env = _by_name(source, max_steps) if is_name else source()
    if not isinstance(env, gymnasium.Env):
        raise TypeError(f"The function must return one gymnasium.Env, got {env!r:.80}.")
    with contextlib.closing(env):
        actions, inputs = as_space(env.action_space), as_space(env.observation_space, True)
        if actions is None or inputs is None:
            raise ValueError(
                f"The space {env.observation_space if actions else env.action_space} is not "
                "supported. Wrap the environment, so that its spaces are Box, Discrete, "
                "MultiDiscrete or MultiBinary, or a Dict or a Tuple of those."
            )
        with contextlib.suppress(AttributeError):
            max_steps = max_steps or env.get_wrapper_attr("_max_episode_steps")
        dtypes = map_leaves(lambda _, space: space.dtype, actions, _opened(env.action_space))
        return Gymnasium(
            # By its spec, since a worker does not know the names that this process has registered.
            functools.partial(gymnasium.make, env.spec) if is_name else source,
            source if is_name else None,
            max_steps or _STEPS,
            max_steps is not None,
            actions,
            inputs,
            map_leaves(_like, inputs, _opened(env.observation_space)),
            tuple(jax.tree.leaves(dtypes)),
        )


def _by_name(name: str, max_steps: int | None) -> Any:
    gymnasium = require("gymnasium", "gymnasium")
    options = {"max_episode_steps": max_steps, "disable_env_checker": True}
    try:
        return gymnasium.make(name.removeprefix(PREFIX), **options)
    except gymnasium.error.DependencyNotInstalled as error:
        raise ImportError(f"{name}: {error}") from error
    except gymnasium.error.Error as error:
        raise ValueError(f"Unknown environment {name!r}. {error}") from error


def _opened(space: Any) -> PyTree:
    parts = getattr(space, "spaces", None)
    if isinstance(parts, dict):
        return {name: _opened(part) for name, part in parts.items()}
    return space if parts is None else tuple(map(_opened, parts))


def _like(_: Space, space: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(space.shape, jax.dtypes.canonicalize_dtype(space.dtype))
