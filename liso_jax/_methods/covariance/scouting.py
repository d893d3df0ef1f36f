"""Scouts: far draws that look for a better basin once a roaming search has come to rest.

Such a search has no restarts, since noise leaves it no best point to come back to. So it stays
where it is, and moves only to a scout that beats a whole batch, and then beats the next one in
most of its repeats, which an outlier does not.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from liso_jax._methods.covariance.batches import Told
from liso_jax._methods.covariance.distribution import Gaussian
from liso_jax._problem.task import Task

_PAIRS = 8  # one pair in so many scouts
_CALM = 30.0  # a search is at rest once its values differ so many times less than they did
_RADII = (4.0, 8.0, 16.0)  # in starting widths: from about where roaming stops widening


class Scouts(NamedTuple):
    peak: Scalar  # the greatest contrast so far
    are_out: Bool[Array, ""]
    turn: Array  # which radius is next
    widths: Float[Array, " d"]
    lead: Float[Array, " d"]  # a scout that has won once
    has_lead: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class Scouting:
    size: int  # of a batch

    def start(self, task: Task) -> Scouts:
        no, peak = jnp.array(False), jnp.zeros((), task.value_dtype)
        return Scouts(peak, no, jnp.int32(0), task.widths, jnp.zeros_like(task.widths), no)

    def draw(
        self, scouts: Scouts, mean: Float[Array, " d"], normals: Float[Array, "d n"]
    ) -> tuple[Float[Array, "d n"], Bool[Array, " n"]]:
        """Points for every slot, and the slots that are to hold them."""
        radius = jnp.asarray(_RADII, normals.dtype)[scouts.turn]
        far = mean[:, None] + radius * scouts.widths[:, None] * normals
        points = jnp.where(scouts.has_lead, scouts.lead[:, None], far)
        return points, scouts.are_out & self._is_own(np.arange(self.size))

    def learn(self, scouts: Scouts, told: Told, contrast: Scalar) -> tuple[Scouts, Array]:
        """Also whether the lead has won again. `contrast` is the usual gap between values."""
        is_scout = told.evaluated & ~told.is_sample & self._is_own(told.slots)
        bar = told.values.min(where=told.is_sample, initial=jnp.inf) - contrast
        wins = is_scout & (told.values < bar) & jnp.isfinite(bar)
        point = told.points[:, jnp.argmin(jnp.where(wins, told.values, jnp.inf))]
        # A batch that is told late may have been drawn before there was a lead.
        is_lead = is_scout & (jnp.abs(told.points.T - scouts.lead) <= scouts.widths).all(1)
        is_confirmed = scouts.has_lead & (2 * (wins & is_lead).sum() > is_lead.sum())
        peak, turn = jnp.maximum(scouts.peak, contrast), (scouts.turn + 1) % len(_RADII)
        has_lead = wins.any() & ~scouts.has_lead
        scouts = Scouts(peak, _CALM * contrast < peak, turn, scouts.widths, point, has_lead)
        return scouts, is_confirmed

    def opening(self, scouts: Scouts, gaussian: Gaussian) -> Gaussian:
        """Where the search starts again."""
        return gaussian.scaled(jnp.log(scouts.widths / gaussian.widths))._replace(mean=scouts.lead)

    def _is_own(self, slots: Array | np.ndarray) -> Array | np.ndarray:
        return (slots >= 0) & (slots // 2 % _PAIRS == _PAIRS - 1)
