"""What an environment is."""

from typing import Any, Protocol

import jax

from liso_jax._jax.structs import PyTree
from liso_jax._problem.checks import whole_number


class Environment(Protocol):
    """Any object with these three members, written in JAX for one episode.

    For the default policy it also needs `action_space`: a `Discrete`, a `MultiDiscrete` or a
    `Continuous`, or a dict or a tuple of those.
    """

    @property
    def max_steps(self) -> int:
        """The length at which an episode is cut off."""

    def reset(self, key: jax.Array) -> tuple[PyTree, PyTree]:
        """Returns `(observation, state)`."""

    def step(self, key: jax.Array, state: PyTree, action: Any) -> tuple[PyTree, PyTree, Any, Any]:
        """Returns `(observation, state, reward, done)`. What follows `done` is ignored."""


def check_environment(env: Any) -> None:
    if missing := [name for name in ("reset", "step", "max_steps") if not hasattr(env, name)]:
        raise TypeError(
            f"env has no {' or '.join(missing)}. Pass a name such as 'CartPole-v1', a gymnax, "
            f"Brax or Playground environment, a function that makes one of Gymnasium's, or an "
            f"object like rl.Environment; got {env!r}."
        )
    whole_number("env.max_steps", env.max_steps)
