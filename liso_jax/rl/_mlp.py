"""The default policy."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import PyTree
from liso_jax._problem import checks
from liso_jax.rl import _layers as layers
from liso_jax.rl._spaces import width


@dataclasses.dataclass(frozen=True)
class MLP:
    """A small tanh network, called as `mlp(params, observation)`.

    A discrete action is the index of the greatest output. A continuous one is squashed into its
    bounds by tanh. The observation may be any pytree, and is flattened.

    Args:
        action_space: The environment's.
        hidden: The width of each hidden layer; `()` makes the policy linear.
        observation_space: If given, its discrete parts are one-hot inputs, and the rest floats.
            For a Gymnasium environment `train` fills it in.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> from liso_jax import rl
        >>> mlp = rl.MLP(rl.Continuous(-2.0, 2.0, shape=(1,)), hidden=(8,))
        >>> params = mlp.init(jax.random.key(0), jnp.zeros(3))
        >>> mlp(params, jnp.ones(3)).shape
        (1,)
    """

    action_space: Any
    hidden: Sequence[int] = (16, 16)
    observation_space: Any = None

    def __post_init__(self) -> None:
        layers.check_spaces(self)
        if np.ndim(self.hidden) != 1:
            raise TypeError(f"hidden must be widths such as (16, 16), got {self.hidden!r}.")
        vars(self)["hidden"] = tuple(checks.whole_number("hidden", each) for each in self.hidden)
        self._shapes(1)  # refuses a size that not even the least observation allows

    def init(self, key: jax.Array, observation: PyTree) -> list[layers.Layer]:
        """Random parameters for observations of this shape. The last layer starts at zero."""
        key, (*shapes, last) = (
            checks.random_key(key),
            self._shapes(layers.num_inputs(observation, self.observation_space)),
        )
        inner = [layers.random_layer(key, shape, index) for index, shape in enumerate(shapes)]
        return [*inner, layers.zero_layer(last)]

    def _shapes(self, inputs: int) -> list[tuple[int, int]]:
        widths = inputs, *self.hidden, width(self.action_space)
        layers.check_size("MLP", shapes := list(itertools.pairwise(widths)))
        return shapes

    def __call__(self, params: list[layers.Layer], observation: PyTree) -> PyTree:
        x = layers.flattened(observation, params[0], self.observation_space)
        for layer in params[:-1]:
            x = jnp.tanh(layers.linear(layer, x))
        return layers.as_action(layers.linear(params[-1], x), self.action_space)
