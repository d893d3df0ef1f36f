"""The default policy."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._math import sampling
from liso_jax._problem import checks
from liso_jax._pytrees.structs import PyTree
from liso_jax.rl._environment import Continuous, Discrete


@dataclasses.dataclass(frozen=True)
class MLP:
    """A small tanh network, called as `mlp(params, observation)`.

    A discrete action is the index of the greatest output. A continuous one is squashed into its
    bounds by tanh. The observation may be any pytree, and is flattened.

    Args:
        action_space: The environment's.
        hidden: The width of each hidden layer; `()` makes the policy linear.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from liso_jax import rl
        >>> mlp = rl.MLP(rl.Continuous(-2.0, 2.0, shape=(1,)), hidden=(8,))
        >>> params = mlp.init(jax.random.key(0), jnp.zeros(3))
        >>> mlp(params, jnp.ones(3)).shape
        (1,)
    """

    action_space: Discrete | Continuous
    hidden: Sequence[int] = (16, 16)

    def __post_init__(self) -> None:
        if not isinstance(self.action_space, Discrete | Continuous):
            raise TypeError(
                "The MLP needs an action_space that is rl.Discrete or rl.Continuous, got "
                f"{self.action_space!r}. Give the environment one, or pass your own policy."
            )
        if np.ndim(self.hidden) != 1:
            raise TypeError(f"hidden must be widths such as (16, 16), got {self.hidden!r}.")
        vars(self)["hidden"] = tuple(checks.whole_number("hidden", width) for width in self.hidden)

    @property
    def _outputs(self) -> int:
        space = self.action_space
        return space.size if isinstance(space, Discrete) else math.prod(space.shape)

    def init(self, key: jax.Array, observation: PyTree) -> list[dict[str, jax.Array]]:
        """Random parameters for observations of this shape. The last layer starts at zero."""
        key = checks.random_key(key)
        inputs = sum(math.prod(jnp.shape(leaf)) for leaf in jax.tree.leaves(observation))
        layers = []
        for index, shape in enumerate(itertools.pairwise((inputs, *self.hidden, self._outputs))):
            gain = shape[0] ** -0.5 if index < len(self.hidden) else 0.0
            weight = gain * sampling.normal(key, shape, np.float32, index)
            layers.append({"weight": weight, "bias": jnp.zeros(shape[1], np.float32)})
        return layers

    def __call__(self, params: list[dict[str, jax.Array]], observation: PyTree) -> jax.Array:
        x = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(observation)])
        if len(x) != len(params[0]["weight"]):
            raise ValueError(
                f"The policy takes one observation of {len(params[0]['weight'])} numbers, got "
                f"{len(x)}. For a batch of observations, use jax.vmap."
            )
        for layer in params[:-1]:
            x = jnp.tanh(x @ layer["weight"] + layer["bias"])
        x = x @ params[-1]["weight"] + params[-1]["bias"]
        if x.size != self._outputs:
            raise ValueError(
                f"params give {x.size} outputs, but {self.action_space} needs {self._outputs}."
            )
        if isinstance(self.action_space, Discrete):
            return jnp.argmax(x)
        return _squash(x.reshape(self.action_space.shape), self.action_space)


def _squash(x: jax.Array, space: Continuous) -> jax.Array:
    low, high = np.asarray(space.low, x.dtype), np.asarray(space.high, x.dtype)
    bounded = np.isfinite(low) & np.isfinite(high)
    start, end = np.where(bounded, low, 0) / 2, np.where(bounded, high, 0) / 2
    return jnp.clip(jnp.where(bounded, start + end + (end - start) * jnp.tanh(x), x), low, high)
