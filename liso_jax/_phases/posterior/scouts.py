"""A look for modes that the restarts missed: far points that the known modes do not explain.

A step affords a few restarts, but hundreds of single points. One that lies in another basin is much
higher than the known modes predict, even where it is far from that basin's mode.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from liso_jax._jax.structs import select, struct
from liso_jax._math import sampling
from liso_jax._math.linalg import column_squares, matmul
from liso_jax._phases.posterior.modes import Modes
from liso_jax._phases.posterior.stage import Stage

_DEVIATIONS = 2.0, 20.0  # the spread of half of the points, in the best mode's own shape
_SIGMAS = 0.3, 10.0  # and that of the others


@struct
class Scouts(Stage):
    """The most surprising points take spare places among the modes, with the best mode's shape."""

    @property
    def steps(self) -> int:
        return 1

    def _start(self, before: Modes) -> Modes:
        return before.in_order()

    def _propose(self, state: Modes, step: Array) -> tuple[Array, Array]:
        task, size = self.setting.task, self.setting.plan.width
        z = sampling.normal(self._key(6), (task.dim, size), task.dtype)
        near = matmul(state.frames.factor[0], z) * np.geomspace(*_DEVIATIONS, size, dtype=z.dtype)
        widths = self.setting.widths * self.setting.reach
        far = widths[:, None] * z * np.geomspace(*_SIGMAS, size, dtype=z.dtype)
        points = state.frames.centre[0, :, None] + jnp.where(np.arange(size) % 2, far, near)
        points = self.setting.opening.mirrored(points.T).T
        return points, points

    def _update(self, state: Modes, step: Array, notes: Array, values: Array) -> Modes:
        dim, plan = self.setting.task.dim, self.setting.plan
        distances = jax.lax.map(lambda frame: column_squares(frame.whiten(notes)), state.frames)
        expected = (state.value - state.value[0])[:, None] + distances / 2
        expected = jnp.where(state.finds[:, None] > 0, expected, jnp.inf).min(0)
        ratios = jnp.nan_to_num((values - state.value[0] + dim) / (expected + dim), nan=jnp.inf)

        # Each place takes the best of its own share of the points, so that they differ.
        places, known = jnp.arange(plan.restarts), (state.finds > 0).sum()
        is_spare = (places >= known) & (places <= plan.scouts)
        shares = jnp.arange(len(values)) // 2 % jnp.maximum(is_spare.sum(), 1)
        chosen = jnp.where(shares == (places - known)[:, None], ratios, jnp.inf).argmin(1)
        frames = jax.tree.map(lambda leaf: leaf[0 * places], state.frames)
        points = notes.T[chosen]
        found = Modes(frames._replace(centre=points), points, values[chosen], state.finds * 0 + 1)
        return jax.vmap(select)(is_spare & (values[chosen] < jnp.inf), found, state)
