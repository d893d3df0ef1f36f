"""Each parameter's unit, and the width of its differences, from how the residuals respond to it.

The start's size is only a guess at a unit. It is too long for a line at 6,563 that is 0.8 wide, and
too short for a level that starts at 1e-17. So, as in MINPACK, the Jacobian's columns correct it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from liso_jax._jax.structs import select
from liso_jax._math.linalg import computed_once
from liso_jax._math.weights import ratio
from liso_jax._problem.task import Task

_UNIT = 5.0  # starting widths: by default that is the size of x0's entry
_LOG_UNIT = 2.0  # the most for a logarithm, however wide its bounds
_LEAST_EFFECT, _MOST_EFFECT = 0.03, 5.0  # of a unit on the residuals, over their norm
SATURATED = 0.2  # of the first residuals: a response that may have left the linear range
_DIFFERENCE = 1e-3  # of the step: the offset that measures a slope, where noise allows
_WIDEST = 0.3  # in units: the longest such offset
_UNAVERAGED = 10  # jitter counts for this much more than noise, since no repeat averages it out
_TRIES = 4  # to find a width at which a parameter shows


def free_coordinates(task: Task) -> Bool[Array, " d"]:
    """Those that can move a little: not whole, and not between equal bounds."""
    is_free = jnp.ones(task.dim, bool) if task.box is None else task.box.lower < task.box.upper
    return jnp.asarray(
        is_free if task.integrality is None else is_free & ~task.integrality.is_whole
    )


def precision(task: Task) -> float:
    """Of the coarsest floats that a residual is computed from."""
    return float(max(jnp.finfo(each).eps for each in (*task.layout.dtypes, task.value_dtype)))


def sizes(task: Task, x: Float[Array, " d"]) -> Float[Array, " d"]:
    """The units that the start and the bounds suggest. They grow with x."""
    near = task.near_widths
    linear = _UNIT * near * jnp.maximum(jnp.abs(x) / jnp.maximum(jnp.abs(task.x0), near), 1)
    if task.log_scale is None:
        return linear
    return jnp.where(task.log_scale.is_log, jnp.minimum(_UNIT * near, _LOG_UNIT), linear)


def spacings(task: Task, x: Float[Array, " d"]) -> Float[Array, " d"]:
    """About the distance from each coordinate to the next that the function can tell from it."""
    return precision(task) * (jnp.abs(x) + (0 if task.log_scale is None else task.log_scale.is_log))


def scale_of(residuals: Float[Array, " m"]) -> Scalar:
    """What to divide residuals by, so that their squares neither underflow nor overflow."""
    largest = jnp.abs(residuals).max()
    return jnp.where(largest > 0, largest / largest.clip(1e-4, 1e8), 1)


def rounding(task: Task, x: Array, norm: Scalar, units: Array, effects: Array) -> Scalar:
    """The norm of what rounding may add to residuals of this `norm`."""
    return computed_once(precision(task) * norm + (effects * (spacings(task, x) / units)).max())


class Scales(NamedTuple):
    """A unit is the length over which a coordinate is taken to bend the residuals."""

    units: Float[Array, " d"]
    widths: Float[Array, " d"]  # of the next differences, in units. The sign is their direction
    effects: Float[Array, " d"]  # the norm of each column of the Jacobian, in units
    floors: Float[Array, " d"]  # of the units
    ceilings: Float[Array, " d"]  # NaN where there is none
    tries: Int[Array, " d"]  # left to find a width. 0 once a response has been seen

    @classmethod
    def start(cls, task: Task, x: Float[Array, " d"], noise: float) -> "Scales":
        """`noise` is that of the residuals, over a unit's effect on them."""
        units = sizes(task, x)
        widths = jnp.maximum(noise, spacings(task, x) / units) ** 0.5
        tries = jnp.where(free_coordinates(task), _TRIES, 0).astype(jnp.int32)
        zeros = jnp.zeros_like(x)
        return cls(units, widths.clip(_DIFFERENCE, _WIDEST), zeros, zeros, zeros + jnp.nan, tries)

    def after(
        self,
        task: Task,
        x: Float[Array, " d"],
        effects: Float[Array, " d"],
        is_measured: Bool[Array, " d"],
        norms: tuple[Scalar, Scalar, Scalar],
        scale: Scalar,
    ) -> tuple["Scales", Bool[Array, " d"]]:
        """For a Jacobian with these `effects`, and which of its new columns cannot be trusted.

        `norms` are those of the residuals: at the run's start, now, and of their noise.
        """
        first, norm, noise = norms
        grain = rounding(task, x, norm, self.units, effects)
        blur, response = jnp.maximum(grain, noise), effects * jnp.abs(self.widths)
        is_tried = is_measured & (self.tries > 0)
        is_lost = is_tried & (response <= jnp.maximum(10 * grain, 1.8 * noise))
        is_saturated = is_tried & (response > jnp.maximum(SATURATED * first, 100 * blur))
        is_doubted = (is_lost | is_saturated) & (self.tries > 1)

        per_effect = self.units / jnp.where(effects > 0, effects, jnp.nan)
        least = per_effect * jnp.maximum(_LEAST_EFFECT * norm, 100 * grain)
        # A floor never rises, lest a parameter that fades out be sent ever further.
        floors = jnp.where(
            is_tried, jnp.maximum(least, per_effect * noise), jnp.fmin(least, self.floors)
        )
        # A start that is lost altogether says no more than 0 would. It may be that of a level.
        growth = jnp.fmin(100 * grain / response, 1e3).clip(3)
        growth = jnp.where(noise > grain, 10, growth)
        is_hopeless = jnp.where(noise > grain, self.tries < _TRIES, response <= grain)
        fresh = is_hopeless * jnp.maximum(task.widths, jnp.maximum(scale * norm, noise <= grain))
        floors = jnp.where(is_lost, jnp.maximum(growth * self.units, fresh) * is_doubted, floors)
        most = jnp.where(
            is_lost, jnp.nan, per_effect * _MOST_EFFECT * jnp.maximum(first, 100 * blur)
        )
        floors, ceilings = select(is_measured, (floors, most), (self.floors, self.ceilings))
        units = computed_once(jnp.fmin(jnp.maximum(sizes(task, x), floors), ceilings))
        tries = jnp.where(is_tried, (self.tries - 1) * is_doubted, self.tries)
        return Scales(
            units, self.widths, effects * (units / self.units), floors, ceilings, tries
        ), is_doubted

    def for_jitter(self, task: Task, jitter: Scalar, first: Scalar) -> "Scales":
        """To measure again what that may have spoilt. `first` is the norm at the run's start."""
        effects = self.effects.clip(first, _MOST_EFFECT * first)
        widths = jnp.minimum(2 * ratio(jitter, effects) ** 0.5, _WIDEST)
        return self._replace(widths=widths, tries=_TRIES * free_coordinates(task).astype(jnp.int32))

    def for_step(
        self,
        task: Task,
        x: Float[Array, " d"],
        length: Scalar,
        grain: Scalar,
        noise: Scalar,
        turns: Array,
    ) -> "Scales":
        """With the widths at which noise and curvature spoil a difference equally."""
        known = jnp.where(self.effects > 0, grain / self.effects, 0)
        known = jnp.maximum(known, noise * (1 if task.stochastic else _UNAVERAGED))
        least = jnp.maximum(spacings(task, x) / self.units, precision(task))
        widths = jnp.maximum(_DIFFERENCE * length, jnp.maximum(known, least) ** 0.5)
        widths = jnp.where(self.tries > 0, jnp.maximum(widths, _DIFFERENCE), widths)
        widths = jnp.maximum(jnp.minimum(widths, _WIDEST), 2 * least)
        return self._replace(widths=jnp.where((self.widths < 0) ^ turns, -widths, widths))
