"""What an environment is, and the two kinds of action."""

import dataclasses
from typing import Any, Protocol

import jax
import numpy as np

from liso_jax._jax.structs import PyTree
from liso_jax._problem.checks import whole_number


class Environment(Protocol):
    """Any object with these three members, written in JAX for one episode.

    For the default policy it also needs `action_space`: a `Discrete` or a `Continuous`.
    """

    @property
    def max_steps(self) -> int:
        """The length at which an episode is cut off."""

    def reset(self, key: jax.Array) -> tuple[PyTree, PyTree]:
        """Returns `(observation, state)`."""

    def step(self, key: jax.Array, state: PyTree, action: Any) -> tuple[PyTree, PyTree, Any, Any]:
        """Returns `(observation, state, reward, done)`. What follows `done` is ignored."""


@dataclasses.dataclass(frozen=True)
class Discrete:
    """An action is one integer from 0 to `size - 1`."""

    size: int

    def __post_init__(self) -> None:
        vars(self)["size"] = whole_number("size", self.size)


@dataclasses.dataclass(frozen=True)
class Continuous:
    """An action is an array of floats.

    Args:
        low: The least value of each entry; may be -inf.
        high: The greatest; may be inf.
        shape: The action's shape. By default, that of `low` and `high`.
    """

    low: Any
    high: Any
    shape: Any = None

    def __post_init__(self) -> None:
        shape = np.broadcast(self.low, self.high).shape if self.shape is None else self.shape
        low, high = (np.broadcast_to(np.asarray(b, float), shape) for b in (self.low, self.high))
        if not (low <= high).all():
            raise ValueError(f"low must not exceed high, got {self.low} and {self.high}.")
        # Tuples, so that equal spaces share a compiled program.
        vars(self).update(low=_nested(low.tolist()), high=_nested(high.tolist()), shape=low.shape)


def _nested(value: Any) -> Any:
    return tuple(map(_nested, value)) if isinstance(value, list) else value


def check_environment(env: Any) -> None:
    if missing := [name for name in ("reset", "step", "max_steps") if not hasattr(env, name)]:
        raise TypeError(
            f"env has no {' or '.join(missing)}. Pass a name such as 'CartPole-v1', a gymnax, "
            f"Brax or Playground environment, or an object like rl.Environment; got {env!r}."
        )
    whole_number("env.max_steps", env.max_steps)
