"""The answer under noise: an average of the means since the search last went somewhere."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from liso_jax._methods.covariance.distribution import Gaussian


class Average(NamedTuple):
    lag: Float[Array, " d"]  # the average less the mean: an offset stays accurate far from 0
    age: Scalar  # in batches

    def updated(
        self,
        gaussian: Gaussian,
        moved: Float[Array, " d"],
        leash: Scalar | float,
        forgetting: float,
    ) -> "Average":
        """After the mean `moved`. Beyond `leash` widths from it, the average starts to forget."""
        lag = self.lag - moved
        distance = (gaussian.whiten((gaussian.mean + lag)[:, None]) ** 2).mean()
        age = self.age * jnp.minimum(leash**2 / (distance + 1e-30), 1) + 1
        return Average(lag * (age - 1) / (age + forgetting), age)
