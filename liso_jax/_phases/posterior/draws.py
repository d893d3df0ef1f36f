"""Adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012).

Each round draws from a mixture. Every point is weighed against the mean of all the rounds'
mixtures, and the next mixture is fitted to those weights.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from liso_jax._jax.structs import select, struct
from liso_jax._math import lattice_rule, sampling, shears, weights
from liso_jax._math.frames import Frame
from liso_jax._math.linalg import matmul
from liso_jax._math.mixture import EXTRA_UNIFORMS, Mixture
from liso_jax._phases.posterior.modes import Findings, Searching
from liso_jax._phases.posterior.stage import Progress, Stage

_PARTS_PER_MODE = 3
_LIGHTEST = 15.0  # in log mass below the heaviest, by Laplace's approximation, which may be far off
_SHEAR_POINTS, _MOST_SHEAR_POINTS = 128, 4096  # a coordinate, and in all
_SHARING, _MOST_SHARING = 512, 8  # rounds to a lattice: times dim^2, and at most


class Drawn(NamedTuple):
    """Points are whitened by `frame`, so that float32 can hold their covariances."""

    frame: Frame
    mixture: Mixture
    earlier: Mixture  # one for each round
    points: Float[Array, "d n"]
    values: Float[Array, " n"]  # +inf until drawn, and NaN for a failure
    log_q_sum: Float[Array, " n"]  # over the rounds so far
    log_q_own: Float[Array, " n"]  # of the round that drew the point
    findings: Findings
    top: Scalar  # the value of the highest mode

    @property
    def gaps(self) -> Float[Array, " n"]:
        """The values less `top`, and +inf for a draw without weight."""
        gaps = self.values - jnp.where(self.top < jnp.inf, self.top, 0)
        return jnp.where(gaps < jnp.inf, gaps, jnp.inf).astype(self.points.dtype)


@struct
class Draws(Stage):
    @property
    def size(self) -> int:
        return self.setting.plan.round_size

    @property
    def steps(self) -> int:
        return self.setting.plan.most_rounds

    def is_done(self, state: Progress) -> Array:
        plan = self.setting.plan
        return state.state.findings.steps + state.step * plan.steps_per_round >= plan.steps

    def _start(self, before: Searching) -> Drawn:
        task, plan, log_masses = self.setting.task, self.setting.plan, before.modes.log_masses
        is_mode = log_masses >= log_masses.max() - _LIGHTEST
        frame = jax.tree.map(lambda leaf: leaf[log_masses.argmax()], before.modes.frames)
        frame = frame.upright()  # for tails in which one coordinate alone goes far

        # The parts are dealt out to the modes in turn.
        count, ranks = plan.places, jnp.where(np.tri(plan.places, dtype=bool), is_mode, 0).sum(1)
        lap, turn = jnp.divmod(np.arange(count, dtype=np.uint32), ranks[-1].astype(np.uint32))
        modes = (ranks <= turn[:, None]).sum(1)
        parts = jax.tree.map(lambda leaf: leaf[modes], before.modes.frames)
        parts = jax.vmap(Frame.seen_from, (0, None))(parts, frame)
        # A mode's further parts start about a deviation away, so that they can come to differ.
        nudges = (
            sampling.normal(self.setting.key, (count, task.dim, 1), task.dtype, 1) / task.dim**0.5
        )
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
            jax.tree.map(lambda leaf: jnp.zeros((self.steps, *leaf.shape), leaf.dtype), mixture),
            jnp.zeros((task.dim, plan.most_draws), task.dtype),
            jnp.full(plan.most_draws, jnp.inf, task.value_dtype),
            jnp.zeros(plan.most_draws, task.dtype),
            jnp.zeros(plan.most_draws, task.dtype),
            before.findings,
            before.modes.value.min(),
        )

    def _propose(self, state: Drawn, step: Array) -> tuple[Array, Array]:
        task, plan = self.setting.task, self.setting.plan
        # The errors of rounds that share a lattice cancel. But the later ones then depend on what
        # their mixtures were fitted to, which in many coordinates would bias the evidence.
        parts = min(max(_SHARING // task.dim**2, 1), _MOST_SHARING)
        group, part = jax.lax.div(step, np.int32(parts)), jax.lax.rem(step, np.int32(parts))
        dim, key = task.dim + EXTRA_UNIFORMS, self._key(-1 - 2 * group)
        uniforms = lattice_rule.points(key, dim, plan.round_size, part, parts, task.dtype)
        points = state.mixture.sample(uniforms)
        return state.frame.place(points), points

    def _update(self, state: Drawn, step: Array, notes: Array, values: Array) -> Drawn:
        mixture = state.mixture

        def with_round(whole: Array, new: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(whole, new, step * len(values), -1)

        def with_row(whole: Array, new: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(whole, new, step, 0)

        rounds = jax.tree.map(with_row, state.earlier, mixture)
        earlier = jax.lax.map(lambda old: old.measure(notes)[0], rounds)
        is_earlier = jnp.arange(self.steps)[:, None] < step
        log_q_sum = jax.nn.logsumexp(jnp.where(is_earlier, earlier, -jnp.inf), 0)
        points = with_round(state.points, notes)
        log_q, distances = mixture.measure(points)
        state = state._replace(
            earlier=rounds,
            points=points,
            values=with_round(state.values, values),
            log_q_sum=jnp.logaddexp(with_round(state.log_q_sum, log_q_sum), log_q),
            log_q_own=with_round(state.log_q_own, earlier[step]),
        )
        return state._replace(mixture=self._refitted(state, step, distances))

    def _refitted(self, state: Drawn, step: Array, distances: Array) -> Mixture:
        dim = self.setting.task.dim
        gaps = state.gaps
        log_w = jnp.where(gaps < jnp.inf, -gaps - state.log_q_sum, -jnp.inf)
        # The largest are levelled, or a few points would make the fit (Koblents and Miguez, 2015).
        most = min(int(3 * dim + math.sqrt(len(gaps)) / 2), len(gaps))
        largest = jax.lax.top_k(log_w, most)[0]
        rank = 3 * dim + jnp.sqrt((step + 1) * self.setting.plan.round_size) / 2
        ceiling = largest[((np.arange(most) < rank) & (largest > -jnp.inf)).argmin() - 1]
        w = jnp.where(log_w > -jnp.inf, jnp.exp(jnp.minimum(log_w - ceiling, 0)), 0)
        w = weights.ratio(w, w.sum())

        size = min(_SHEAR_POINTS * dim, _MOST_SHEAR_POINTS)
        ends = jnp.cumsum(w)
        chosen = jnp.searchsorted(ends, (np.arange(size, dtype=w.dtype) + 0.5) / size * ends[-1])
        ess = jnp.minimum(weights.effective_size(w), size)
        log_p = -gaps[chosen]
        bends = shears.fit(self._key(-2 - 2 * step), state.points[:, chosen], log_p, ess)
        refitted = state.mixture.refitted(state.points, distances, w, bends)
        return select(largest[0] > -jnp.inf, refitted, state.mixture)
