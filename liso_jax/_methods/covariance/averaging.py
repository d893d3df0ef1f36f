"""The answer under noise: an average of the means since the search last went somewhere."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from liso_jax._methods.covariance.distribution import Gaussian

_LEASH = 3.0  # a mean that is further from its average than so many jitters has moved on


class Average(NamedTuple):
    lag: Float[Array, " d"]  # the average less the mean: an offset stays accurate far from 0
    age: Scalar  # in batches

    def updated(
        self, gaussian: Gaussian, moved: Float[Array, " d"], jitter: Scalar, forgetting: float
    ) -> "Average":
        """After the mean `moved`. Noise alone keeps it about `jitter` widths from its average."""
        lag = self.lag - moved
        distance = (gaussian.whiten((gaussian.mean + lag)[:, None]) ** 2).mean()
        age = self.age * jnp.minimum((_LEASH * jitter) ** 2 / (distance + 1e-30), 1) + 1
        return Average(lag * (age - 1) / (age + forgetting), age)
