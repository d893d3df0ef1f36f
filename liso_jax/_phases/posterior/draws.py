"""Adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012).

Each round draws from a mixture. Every point is weighed against the mean of all the rounds'
mixtures, and the next mixture is fitted to those weights.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from liso_jax._jax.structs import select, struct
from liso_jax._math import sampling, shears, sobol, weights
from liso_jax._math.frames import Frame
from liso_jax._math.linalg import matmul
from liso_jax._math.mixture import EXTRA_UNIFORMS, Mixture
from liso_jax._phases.posterior.curvature import dealt
from liso_jax._phases.posterior.modes import Modes
from liso_jax._phases.posterior.stage import Stage

_PARTS_PER_MODE = 3
_LIGHTEST = 15.0  # in log mass below the heaviest, by Laplace's approximation, which may be far off
_SHEAR_POINTS, _MOST_SHEAR_POINTS = 128, 4096  # a coordinate, and in all


class Drawn(NamedTuple):
    """Points are whitened by `frame`, so that float32 can hold their covariances."""

    frame: Frame
    mixture: Mixture
    earlier: Mixture  # one for each round
    points: Float[Array, "d n"]
    values: Float[Array, " n"]  # +inf until drawn
    log_q_sum: Float[Array, " n"]  # over the rounds so far
    finds: Int[Array, " k"]  # of each part's mode


@struct
class Draws(Stage):
    @property
    def size(self) -> int:
        return self.setting.plan.round_size

    @property
    def steps(self) -> int:
        return self.setting.plan.rounds

    def _start(self, before: Modes) -> Drawn:
        task, plan = self.setting.task, self.setting.plan
        log_masses = before.frames.log_volume - (before.value - before.value.min())
        log_masses = jnp.where((before.finds > 0) & ~jnp.isnan(log_masses), log_masses, -jnp.inf)
        is_mode = (before.finds > 0) & (log_masses >= log_masses.max() - _LIGHTEST)
        frame = jax.tree.map(lambda leaf: leaf[log_masses.argmax()], before.frames)

        count = max(plan.restarts, _PARTS_PER_MODE)
        modes, lap = dealt(is_mode, count), jnp.arange(count) // is_mode.sum()
        parts = jax.tree.map(lambda leaf: leaf[modes], before.frames)
        parts = jax.vmap(Frame.seen_from, (0, None))(parts, frame)
        # A mode's further parts start about a deviation away, so that they can come to differ.
        nudges = sampling.normal(self._key(3), (count, task.dim, 1), task.dtype) / task.dim**0.5
        nudges = jnp.where(lap[:, None] > 0, matmul(parts.factor, nudges)[:, :, 0], 0)
        shares = (lap < _PARTS_PER_MODE).astype(task.dtype)
        mixture = Mixture(
            parts._replace(centre=parts.centre + nudges),
            shares / shares.sum(),
            modes,
            shears.none(task.dim, task.dtype),
        )
        return Drawn(
            frame,
            mixture,
            jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (plan.rounds, *leaf.shape)), mixture),
            jnp.zeros((task.dim, plan.num_draws), task.dtype),
            jnp.full(plan.num_draws, jnp.inf, task.value_dtype),
            jnp.zeros(plan.num_draws, task.dtype),
            before.finds[modes],
        )

    def _propose(self, state: Drawn, step: Array) -> tuple[Array, Array]:
        task, plan = self.setting.task, self.setting.plan
        # One sequence runs through all rounds: the mixtures are alike, so their errors cancel too.
        indices = step * plan.round_size + jnp.arange(plan.round_size, dtype=jnp.int32)
        size = task.dim + EXTRA_UNIFORMS
        uniforms = sobol.points(self._key(4), indices, size, plan.num_draws, task.dtype)
        points = state.mixture.sample(uniforms)
        return state.frame.place(points), points

    def _update(self, state: Drawn, step: Array, notes: Array, values: Array) -> Drawn:
        mixture = state.mixture

        def with_round(whole: Array, new: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(whole, new, step * len(values), -1)

        earlier = jax.lax.map(lambda old: old.measure(notes)[0], state.earlier)
        is_earlier = jnp.arange(self.steps)[:, None] < step
        log_q_sum = jax.nn.logsumexp(jnp.where(is_earlier, earlier, -jnp.inf), 0)
        points = with_round(state.points, notes)
        log_q, distances = mixture.measure(points)
        log_q_sum = with_round(state.log_q_sum, log_q_sum)
        state = state._replace(
            earlier=jax.tree.map(
                lambda rounds, new: rounds.at[step].set(new), state.earlier, mixture
            ),
            points=points,
            values=with_round(state.values, values),
            log_q_sum=jnp.logaddexp(log_q_sum, log_q),
        )
        return state._replace(mixture=self._refitted(state, step, distances))

    def _refitted(self, state: Drawn, step: Array, distances: Array) -> Mixture:
        dim, dtype = self.setting.task.dim, state.points.dtype
        gaps = weights.gaps_of(state.values, state.log_q_sum)
        log_w = weights.log_weights(gaps, state.log_q_sum, jnp.ones((), dtype))
        # The largest are levelled, or a few points would make the fit (Koblents and Miguez, 2015).
        most = min(int(3 * dim + math.sqrt(len(gaps)) / 2), len(gaps))
        largest = jax.lax.top_k(log_w, most)[0]
        rank = 3 * dim + jnp.sqrt((step + 1) * self.setting.plan.round_size) / 2
        ceiling = largest.min(
            where=(np.arange(most) < rank) & (largest > -jnp.inf), initial=jnp.inf
        )
        w = weights.normalise(jnp.minimum(log_w, ceiling))

        size = min(_SHEAR_POINTS * dim, _MOST_SHEAR_POINTS)
        chosen = weights_to_indices(w, size, 0.5)
        ess = jnp.minimum(weights.effective_size(w), size)
        log_p = -gaps[chosen].astype(dtype)
        bends = shears.fit(self._key(5, step), state.points[:, chosen], log_p, ess)
        refitted = state.mixture.refitted(state.points, distances, w, bends)
        return select(w.max() > 0, refitted, state.mixture)


def weights_to_indices(
    w: Float[Array, " n"], size: int, shift: Array | float
) -> Int[Array, " size"]:
    """Systematic resampling, with `shift` in (0, 1). A point without weight is never chosen."""
    ends = jax.lax.cummax(jnp.where(w > 0, jnp.cumsum(w), 0))
    places = (jnp.arange(size, dtype=w.dtype) + shift) / size * ends[-1]
    return jnp.searchsorted(ends, jnp.minimum(places, ends[-1]), method="scan_unrolled")
