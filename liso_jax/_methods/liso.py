"""Algorithm 1 of the paper."""

import jax

from liso_jax._jax.structs import PyTree, static, struct
from liso_jax._math.proposals import Proposal
from liso_jax._math.temperature import Alpha
from liso_jax._methods.averaging import AveragingMethod
from liso_jax._methods.drawing import GAUSSIAN
from liso_jax._methods.state import Draw, State


@struct
class Liso(AveragingMethod):
    """Algorithm 1: draws every point around `x0`, and returns their Laplace average.

    The answer is `sum(w * x) / sum(w)` with `w = exp(-alpha * f(x)) / q(x)`.

    Args:
        sigma: The proposal's scale: a number, a tree like `x0`, or a `(dim, dim)` Cholesky factor
            of a covariance. By default a quarter of the bounds' range, else from the size of `x0`.
        alpha: None for the automatic temperature, a number, or a schedule of the evaluation count.
        batch_size: The points evaluated at once.
        proposal: The distribution `q`.
        keep_samples: Store every sample and weigh them all again after each batch, as the paper
            does, in quadratic time. By default running sums are kept at a few temperatures.
    """

    sigma: PyTree = None
    alpha: Alpha = None
    batch_size: int = static(default=300)
    proposal: Proposal = GAUSSIAN
    keep_samples: bool = static(default=False)

    def _draw(self, key: jax.Array, state: State) -> Draw:
        return self._draw_around(key, state._task, state._task.x0)
