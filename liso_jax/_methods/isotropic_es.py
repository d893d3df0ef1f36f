"""The paper's isotropic evolution strategy: CMA-ES's mean update and nothing else."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from liso_jax._jax.structs import PyTree, select, static, struct
from liso_jax._math import weights
from liso_jax._math.linalg import matmul
from liso_jax._math.proposals import Proposal
from liso_jax._methods.base import answer
from liso_jax._methods.drawing import GAUSSIAN, ProposalMethod
from liso_jax._methods.state import Clock, Draw, Evaluations, Report, State, Tally
from liso_jax._problem.task import Task


class _Parents(NamedTuple):
    mean: jax.Array
    mean_value: jax.Array


@struct
class IsotropicES(ProposalMethod):
    """Moves to a rank-weighted mean of the better half of each batch.

    The i-th best of B points weighs `log((B + 1) / 2) - log(i)`, normalised to sum to 1.

    Args:
        sigma: The proposal's scale, which stays fixed. See `Liso`.
        batch_size: The points drawn between moves; at least 2.
        proposal: The distribution to draw from.
    """

    sigma: PyTree = None
    batch_size: int = static(default=300)
    proposal: Proposal = GAUSSIAN

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.batch_size == 1:
            raise ValueError("batch_size must be at least 2: IsotropicES ranks within a batch.")

    def _start(self, task: Task, budget: Any) -> _Parents:
        return _Parents(task.x0, jnp.full((), jnp.inf, task.value_dtype))

    def _draw(self, key: jax.Array, state: State) -> Draw:
        return self._draw_around(key, state._task, answer(self, state))

    def _update(
        self, state: State, draw: Draw, found: Evaluations, tally: Tally, clock: Clock
    ) -> _Parents:
        old = state._search
        values = weights.usable(found.values, weights.least(found.values))
        values = jnp.where(jnp.isfinite(draw.log_q), values, jnp.inf)
        negated, best_half = jax.lax.top_k(-values, max(len(values) // 2, 1))
        size = found.is_evaluated.sum().astype(old.mean.dtype)
        ranks = jnp.arange(1, len(best_half) + 1, dtype=size.dtype)
        w = jnp.where(jnp.isfinite(negated), jnp.maximum(jnp.log((size + 1) / 2 / ranks), 0), 0)
        w = weights.ratio(w, w.sum())
        new = _Parents(
            old.mean + matmul(draw.points[:, best_half] - old.mean[:, None], w),
            -(w * jnp.where(w > 0, negated, 0)).sum().astype(values.dtype),
        )
        # A few points left over at the end of the budget must not undo a whole batch's work.
        is_scrap = (2 * size < len(values)) & jnp.isfinite(old.mean_value)
        return select((w.sum() > 0) & ~is_scrap, new, old)

    def _answer(self, state: State) -> jax.Array:
        return state._search.mean

    def _report(self, state: State) -> Report:
        return Report(mean_value=state._search.mean_value)
