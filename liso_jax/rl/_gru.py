"""The built-in policy with memory."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import PyTree
from liso_jax._problem import checks
from liso_jax.rl import _layers as layers
from liso_jax.rl._spaces import width


@dataclasses.dataclass(frozen=True)
class GRU:
    """A gated recurrent unit (Cho et al., 2014), called as `gru(params, observation, memory)`.

    It returns the action and the next memory. Its last layer reads the observation beside the
    memory, so a velocity is a linear function of its inputs. Actions are made as in `MLP`.

    Args:
        action_space: The environment's.
        hidden: The length of the memory.
        observation_space: If given, its discrete parts are one-hot inputs, and the rest floats.
            For a Gymnasium environment `train` fills it in.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> from liso_jax import rl
        >>> gru = rl.GRU(rl.Discrete(2), hidden=8)
        >>> params = gru.init(jax.random.key(0), jnp.zeros(3))
        >>> action, memory = gru(params, jnp.ones(3), gru.memory)
        >>> memory.shape
        (8,)
    """

    action_space: Any
    hidden: int = 32
    observation_space: Any = None

    def __post_init__(self) -> None:
        layers.check_spaces(self)
        vars(self)["hidden"] = checks.whole_number("hidden", self.hidden)
        self._shapes(1)  # refuses a size that not even the least observation allows

    @property
    def memory(self) -> jax.Array:
        """That with which an episode starts."""
        return jnp.zeros(self.hidden, np.float32)

    def init(self, key: jax.Array, observation: PyTree) -> list[layers.Layer]:
        """Random layers for the observation and for the memory, and a last one of zeros."""
        key, (seen, recalled, last) = (
            checks.random_key(key),
            self._shapes(layers.num_inputs(observation, self.observation_space)),
        )
        inner = layers.random_layer(key, seen, 0), layers.random_layer(key, recalled, 1)
        return [*inner, layers.zero_layer(last)]

    def _shapes(self, inputs: int) -> list[tuple[int, int]]:
        outputs = width(self.action_space)
        gates = 3 * self.hidden
        shapes = [(inputs, gates), (self.hidden, gates), (self.hidden + inputs, outputs)]
        layers.check_size("GRU", shapes)
        return shapes

    def __call__(
        self, params: list[layers.Layer], observation: PyTree, memory: jax.Array
    ) -> tuple[PyTree, jax.Array]:
        if jnp.shape(memory) != (self.hidden,):
            raise ValueError(f"memory must have shape ({self.hidden},), got {jnp.shape(memory)}.")
        x = layers.flattened(observation, params[0], self.observation_space)
        seen, recalled = (
            layers.linear(layer, inputs).reshape(3, self.hidden)
            for layer, inputs in zip(params, (x, memory), strict=False)
        )
        reset, update = jax.nn.sigmoid(seen[:2] + recalled[:2])
        memory = update * memory + (1 - update) * jnp.tanh(seen[2] + reset * recalled[2])
        outputs = layers.linear(params[2], jnp.concatenate([memory, x]))
        return layers.as_action(outputs, self.action_space), memory
