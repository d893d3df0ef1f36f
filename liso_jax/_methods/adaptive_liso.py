"""Algorithm 2 of the paper."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from liso_jax._jax.structs import PyTree, static, struct
from liso_jax._math import sampling
from liso_jax._math.proposals import Proposal
from liso_jax._math.temperature import Alpha
from liso_jax._methods import drawing
from liso_jax._methods.averaging import AveragingMethod
from liso_jax._methods.base import answer
from liso_jax._methods.state import Draw, State
from liso_jax._problem.checks import float_setting


@struct
class AdaptiveLiso(AveragingMethod):
    """Algorithm 2: draws each batch around the Laplace average of all the points before it.

    Batch k comes from `(1 - mixture) * q(x - mean_k) + mixture * q0(x)`, and each point is
    weighed by the density that drew it.

    Args:
        sigma: The proposal's scale, which stays fixed. See `Liso`.
        alpha: None for the automatic temperature, a number, or a schedule of the evaluation count.
        batch_size: The points drawn between updates. 1 is the algorithm as printed.
        proposal: The distribution `q`.
        keep_samples: Store every sample. See `Liso`.
        mixture: The paper's lambda, from 0 to 1: the share of points still drawn from `q0`.
        initial_proposal: The distribution `q0` around `x0`, which draws the first batch and the
            mixture's share. By default `proposal`.
        projection: Maps the average, a tree like `x0`, to the next centre: the paper's bounded
            policies. For example `optax.projections.projection_l2_ball`.
    """

    sigma: PyTree = None
    alpha: Alpha = None
    batch_size: int = static(default=300)
    proposal: Proposal = drawing.GAUSSIAN
    keep_samples: bool = static(default=False)
    mixture: float | jax.Array | None = None
    initial_proposal: Proposal | None = None
    projection: Callable[[PyTree], PyTree] | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["mixture"] = float_setting("mixture", self.mixture, allow_zero=True, most=1)
        if self.initial_proposal is not None:
            checked = drawing.check_proposal("initial_proposal", self.initial_proposal)
            vars(self)["initial_proposal"] = checked
        if self.projection is not None and not callable(self.projection):
            raise TypeError(f"projection must be a function of one point, got {self.projection!r}.")

    def _draw(self, key: jax.Array, state: State) -> Draw:
        task, centre = state._task, answer(self, state)
        if self.projection is not None:
            projected = task.clip(jnp.asarray(task.ravel(self.projection(task.unravel(centre)))))
            centre = jnp.where(projected == -jnp.inf, centre, projected)  # 0 has no logarithm
        if self.mixture is None and self.initial_proposal is None:
            return self._draw_around(key, task, centre)
        return self._draw_mixture(key, state, centre)

    def _draw_mixture(self, key: jax.Array, state: State, centre: jax.Array) -> Draw:
        task, size = state._task, self._size(state._task)
        mixture = jnp.asarray(0 if self.mixture is None else self.mixture, task.dtype)
        share = jnp.where(state._tally.num_evals == 0, 1, mixture)
        initial = self.proposal if self.initial_proposal is None else self.initial_proposal
        here, home = drawing.region_around(task, centre), drawing.region_around(task, task.x0)
        coin_key, here_key, home_key = jax.random.split(key, 3)
        from_home = sampling.uniform(coin_key, (size, 1), task.dtype) < share
        near = drawing.sample(self.proposal, here_key, size, here)
        far = drawing.sample(initial, home_key, size, home)
        # Each part sees its own draws unrounded, so none falls off the edge of its support.
        offsets = jnp.where(from_home, far + (task.x0 - centre), near)
        from_x0 = jnp.where(from_home, far, near + (centre - task.x0))
        log_q = jnp.logaddexp(
            jnp.log1p(-share) + self.proposal.log_density(offsets, here),
            jnp.log(share) + initial.log_density(from_x0, home),
        )
        return drawing.to_draw(task, centre, offsets, log_q)
