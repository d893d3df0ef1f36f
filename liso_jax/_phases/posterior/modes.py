"""Finding the modes: restarts of the optimizer side by side, then a test of which ends differ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from liso_jax._jax.structs import select, struct
from liso_jax._math import sampling
from liso_jax._math.frames import Frame
from liso_jax._math.linalg import matmul
from liso_jax._methods.covariance_liso import CovarianceLiso
from liso_jax._methods.state import Batch, State
from liso_jax._phases.posterior.stage import Stage
from liso_jax._problem.task import MAX_BUDGET

_NEAREST, _FARTHEST = 2.0, 10.0  # of the restarts from x0, in sigmas
_OWN_SIGMA = 0.25  # of a restart's distance, so that it stays in the basin where it starts
_LEAST_GAP = 0.02  # a coordinate. The last batch with such values has the best shape that shows
_VALLEY = 1.0  # in log-density
_HOPE = 10.0  # times its last batch's spread: what a run that has not converged may yet gain


class Ends(NamedTuple):
    """Where each run has got to."""

    point: Float[Array, "r d"]
    value: Float[Array, " r"]
    spread: Float[Array, " r"]  # how far the last batch's median lay above it
    cloud: Float[Array, "r n d"]  # offsets with about the mode's covariance


class Searching(NamedTuple):
    runs: State
    ends: Ends
    has_converged: Bool[Array, " r"]
    has_varied: Bool[Array, " r"]


class Modes(NamedTuple):
    """A place for each run."""

    frames: Frame
    best: Float[Array, "r d"]
    value: Float[Array, " r"]
    finds: Int[Array, " r"]  # the runs that ended there; 0 for a repeat, or a mode without mass

    def in_order(self) -> "Modes":
        """The best first, and the spare places last."""
        order = jnp.lexsort((self.value, self.finds == 0))
        return jax.tree.map(lambda leaf: leaf[order], self)


def negligible(dim: int) -> float:
    """A mode lower by this has no mass, unless it is e^2 times as wide in every coordinate."""
    return 20.0 + 2 * dim


@struct
class Restarts(Stage):
    """One run starts at x0, and the others in opposite pairs, ever farther from it."""

    @property
    def steps(self) -> int:
        return self.setting.plan.search_steps

    def _method(self, sigma: Array | None = None) -> CovarianceLiso:
        return CovarianceLiso(sigma=sigma, batch_size=self.setting.plan.run_size, ftol=0.0)

    def _start(self, before: None) -> Searching:
        task, plan, opening = self.setting.task, self.setting.plan, self.setting.opening
        count, dtype = plan.restarts, task.dtype
        y0, widths = opening.from_box(task.x0), self.setting.widths

        pair = np.arange(count - 1) // 2
        reach = np.geomspace(_FARTHEST, _NEAREST, count // 2, dtype=dtype)[pair, None]
        reach = reach * self.setting.reach
        z = sampling.normal(self._key(0), (count, task.dim), dtype)[pair]
        z *= jax.lax.rsqrt((z * z).mean(1, keepdims=True))
        z *= reach * (-1) ** np.arange(count - 1, dtype=dtype)[:, None]
        scales = jnp.broadcast_to(_OWN_SIGMA * reach, z.shape)
        scales = jnp.minimum(scales, jnp.maximum((opening.upper - opening.lower) / 8 / widths, 0.5))
        scales = jnp.vstack([task.narrowing, scales])
        if task.sigma.ndim == 1:
            offsets, sigmas = widths * z, widths * scales
        else:
            factor = (widths / task.widths)[:, None] * task.sigma
            offsets, sigmas = matmul(z, factor.T), scales[:, :, None] * factor
        starts = jnp.vstack([y0, opening.mirrored(y0 + offsets)])

        runs = jax.vmap(lambda y, sigma: self._method(sigma).init(y, budget=MAX_BUDGET))
        unknown = jnp.full(count, jnp.inf, task.value_dtype)
        cloud = jnp.zeros((count, plan.run_size - 1, task.dim), dtype)
        ends = Ends(starts, unknown, unknown, cloud)
        return Searching(runs(starts, sigmas), ends, *jnp.zeros((2, count), bool))

    def _propose(self, state: Searching, step: Array) -> tuple[Array, Batch]:
        keys = jax.random.split(self._key(1, step), self.setting.plan.restarts)
        batch, _ = jax.vmap(self._method().ask)(keys, state.runs)
        return self._as_step(batch.x), batch

    def _update(self, state: Searching, step: Array, notes: Batch, values: Array) -> Searching:
        dim, values, old = self.setting.task.dim, self._by_run(values), state.ends
        runs, info = jax.vmap(self._method().tell)(state.runs, notes, values)
        # The first point of a batch is the surrogate's guess, and no sample.
        samples = jnp.sort(values[:, 1:], 1)
        finite = (samples < jnp.inf).sum(1)
        median = samples[jnp.arange(len(samples)), finite // 2]
        spread = jnp.where(finite > 0, median - info.best_fun, 0)
        has_varied = state.has_varied | (spread > 0)
        # A flat density shows its size only by its walls.
        spread = jnp.where(~has_varied & (samples[:, -1] == jnp.inf), dim, spread)
        cloud = notes.x[:, 1:] - notes.x[:, 1:].mean(1, keepdims=True)
        cloud *= jnp.sqrt(dim / 2 / spread).clip(1e-3, 10).astype(cloud.dtype)[:, None, None]
        shows_shape = (spread > _LEAST_GAP * dim) | (step == 0)
        cloud = jnp.where(shows_shape[:, None, None], cloud, old.cloud)
        new = Ends(
            info.best_x, info.best_fun.astype(values.dtype), spread.astype(values.dtype), cloud
        )
        # A run that has converged starts again, which must not replace a mode that counts.
        is_kept = state.has_converged & (old.value < new.value.min() + negligible(dim))
        has_converged = is_kept | (info.converged & (spread < _LEAST_GAP * dim))
        return Searching(runs, jax.vmap(select)(is_kept, old, new), has_converged, has_varied)

    def _finish(self, state: Searching) -> Modes:
        dim = self.setting.task.dim
        ends = jax.tree.map(lambda leaf: leaf[jnp.argsort(state.ends.value)], state.ends)
        size = ends.cloud.shape[1]
        covariances = matmul(ends.cloud.mT, ends.cloud) / size
        # Too few points show no correlations. Else the ridge only guards against rounding.
        identity = jnp.eye(dim, dtype=covariances.dtype)
        covariances *= identity if size <= 2 * dim else 1 + 1e-5 * identity
        frames = jax.vmap(Frame.of)(ends.point, covariances)
        widths = jnp.diag(self.setting.task.near_widths**2)
        plain = jax.vmap(Frame.of, (0, None))(ends.point, widths)
        frames = jax.vmap(lambda own, other: select(own.is_sound, own, other))(frames, plain)
        counts = ends.value - _HOPE * ends.spread < ends.value[0] + negligible(dim)
        return Modes(frames, ends.point, ends.value, counts.at[0].set(True).astype(jnp.int32))


@struct
class Valleys(Stage):
    """Two ends are different modes if the density dips on the line between them (Ursem, 1999)."""

    @property
    def steps(self) -> int:
        return int(self.setting.plan.restarts > 1)

    def _start(self, before: Modes) -> Modes:
        return before.in_order()

    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The better and the worse end for each point of the step."""
        plan = self.setting.plan
        better, worse = np.triu_indices(plan.restarts, 1)
        return np.resize(better, plan.width), np.resize(worse, plan.width)

    def _propose(self, state: Modes, step: Array) -> tuple[Array, None]:
        plan, (better, worse) = self.setting.plan, self._pairs()
        lap = np.arange(plan.width) // (plan.restarts * (plan.restarts - 1) // 2)
        way = ((lap + 1) * (5**0.5 - 1) / 2 % 1).astype(state.best.dtype)
        return state.best[better].T + way * (state.best[worse] - state.best[better]).T, None

    def _update(self, state: Modes, step: Array, notes: None, values: Array) -> Modes:
        count, (better, worse) = len(state.value), self._pairs()
        dips = values > state.value[worse] + _VALLEY
        are_apart = jnp.tri(count, k=-1, dtype=bool).at[better, worse].max(dips)
        leaders = jnp.argmax(~are_apart & (state.finds > 0)[:, None], 0)
        is_own = leaders == jnp.arange(count)
        finds = jnp.zeros_like(state.finds).at[leaders].add(state.finds)
        return state._replace(finds=jnp.where(is_own, finds, 0))
