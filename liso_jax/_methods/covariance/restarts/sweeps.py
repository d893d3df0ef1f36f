"""Line searches along all coordinates in turn, for functions that are sums over coordinates.

This is Brent-STEP (Baudiš and Pošík, 2015). A line takes a parabola's minimum while one promises a
gain, and otherwise splits the interval in which the least curvature would hide a lower value.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from liso_jax._math import sampling
from liso_jax._methods.covariance.population import Population, Proposal, Role
from liso_jax._methods.covariance.restarts.progress import rounding
from liso_jax._methods.covariance.tuning import Tuning
from liso_jax._problem.task import Task

_REACH = 4.0  # starting sigmas to either side


class Lines(NamedTuple):
    """The values found along each coordinate through `centre`, in order. Infinity fills a row."""

    centre: Float[Array, " d"]  # each line's lowest point
    value: Scalar  # the least that the sweep has seen
    interact: Bool[Array, ""]  # whether a centre was worse than that: then the gains do not add up
    counts: Int[Array, " d"]
    places: Float[Array, "d k"]
    heights: Float[Array, "d k"]  # above the centre
    walls: Float[Array, "2 d"]  # the nearest failures below and above the centre

    @classmethod
    def through(cls, task: Task, centre: Float[Array, " d"]) -> "Lines":
        is_first = np.arange(np.clip(2**14 // task.dim, 8, 128)) == 0  # a step stays linear in d
        places = jnp.where(is_first, centre[:, None], jnp.inf)
        worst = jnp.full((), jnp.inf, task.value_dtype)
        heights = jnp.broadcast_to(jnp.where(is_first, 0, worst), places.shape)
        counts, walls = jnp.ones(task.dim, jnp.int32), jnp.stack([centre - np.inf, centre + np.inf])
        return cls(centre, worst, jnp.array(False), counts, places, heights, walls)

    @property
    def is_over(self) -> Bool[Array, ""]:
        return self.interact | (self.counts.max() >= self.places.shape[1])

    def propose(
        self, task: Task, tuning: Tuning, widths: Array, size: int, age: Array, key: jax.Array
    ) -> Array:
        """The centre, and copies with one coordinate moved. A line's further points are random."""
        turns = np.arange(size, dtype=np.int32) - 1
        laps, rows = divmod(age * (size - 1) + turns, task.dim)
        share = sampling.uniform(key, (size,), task.dtype, stream=1)
        places, heights, counts = self.places[rows], self.heights[rows], self.counts[rows]
        first, is_last = places[:, 0], np.arange(places.shape[1]) == counts[:, None] - 1
        last, last_height = (row.sum(1, where=is_last) for row in (places, heights))
        centre, (low, high) = self.centre[rows], self.walls[:, rows]
        below = above = reach = _REACH * widths[rows]
        if task.box is not None:
            room = jnp.stack([last - task.box.lower[rows], task.box.upper[rows] - last])
            below, above = room.clip(reach / 100, reach)

        # A line goes to each side, then on while an end is lowest, and then between its points.
        place = _between(places, heights, counts, share, rounding(self.value), tuning)
        # An end that ties with the centre, as whole numbers do, goes on only where that failed.
        ties_above = (last_height == 0) & (last < high) & (high < jnp.inf)
        ties_below = (heights[:, 0] == 0) & (first > low) & (low > -jnp.inf)
        place = jnp.where((centre == last) | ties_above, 2 * last - first, place)
        place = jnp.where((centre == first) | ties_below, 2 * first - last, place)
        goes_down = (counts == 1) & (centre - low >= high - centre)
        place = jnp.where(counts > 2, place, jnp.where(goes_down, last - below, last + above))
        # A failure may be a wall or an accident, so every other turn stops halfway to it.
        is_blocked = (place <= low) | (place >= high)
        heeds = is_blocked & ((age if size > task.dim else laps) % 2 == 0)
        place = jnp.where(heeds, (centre + place.clip(low, high)) / 2, place)
        place = jnp.where(turns < task.dim, place, last - below + share * (below + above))
        is_moved = (np.arange(task.dim)[:, None] == rows) & (turns >= 0)
        return jnp.where(is_moved, place, self.centre[:, None])

    def after(self, population: Population) -> "Lines":
        """A batch is read against its own centre, so that the gains of all its points add up."""
        is_centre, (dim, length) = population.has(Role.CENTRE), self.places.shape
        origin, value = (a[..., jnp.argmax(is_centre)] for a in population[:2])
        is_moved = population.points != origin[:, None]
        is_moved &= population.has(Role.SWEEP) & (is_moved.sum(0) == 1)
        # The centre may have moved on since a batch that is told late was drawn.
        is_current = is_centre.any() & (origin == self.centre)
        is_current &= value < jnp.inf  # nothing has a height above a centre that failed
        is_moved &= is_current[:, None]
        failures = jnp.where(is_moved & (population.values == jnp.inf), population.points, jnp.nan)
        is_moved &= population.values < jnp.inf
        order = is_moved.cumsum(1) * is_moved

        def insert(lines: Lines, turn: Array) -> tuple[Lines, None]:
            place = jnp.where(order == turn, population.points, jnp.inf).min(1, keepdims=True)
            height = jnp.where(order == turn, population.values - value, jnp.inf).min(
                1, keepdims=True
            )
            stays = lines.places <= place
            is_new = jnp.roll(stays, 1, 1) | (np.arange(length) == 0)
            places, heights = (
                jnp.where(stays, row, jnp.where(is_new, new, jnp.roll(row, 1, 1)))
                for row, new in ((lines.places, place), (lines.heights, height))
            )
            counts = lines.counts + (place[:, 0] < jnp.inf)
            return lines._replace(counts=counts, places=places, heights=heights), None

        lines, _ = jax.lax.scan(insert, self, 1 + jnp.arange(-(-(len(is_centre) - 1) // dim)))
        changes = jnp.where(order > 0, population.values - value, jnp.inf)
        gain, lowest = (
            jnp.fmax(-changes.min(1), 0),
            population.points[np.arange(dim), changes.argmin(1)],
        )
        seen = population.values.min(where=population.has(Role.CENTRE, Role.SWEEP), initial=jnp.inf)
        centre = jnp.where(gain > 0, lowest, self.centre)
        failures = jnp.hstack([failures, self.walls.T])
        low = failures.max(1, where=failures < centre[:, None], initial=-jnp.inf)
        high = failures.min(1, where=failures > centre[:, None], initial=jnp.inf)
        return lines._replace(
            centre=centre,
            walls=jnp.stack([low, high]),
            value=jnp.minimum(self.value, seen),
            interact=is_current.all() & (value > self.value + rounding(self.value)),
            heights=lines.heights + gain[:, None],
        )


def _between(
    places: Float[Array, "n k"],
    heights: Float[Array, "n k"],
    counts: Int[Array, " n"],
    share: Float[Array, " n"],
    least_gain: Scalar,
    tuning: Tuning,
) -> Float[Array, " n"]:
    """Each line's most promising parabola's minimum, or else a place in its most promising gap."""
    is_known, counts, gaps = heights < jnp.inf, counts[:, None], jnp.diff(places)
    unit = heights.sum(1, keepdims=True, where=is_known) / counts + jnp.finfo(heights.dtype).tiny
    h = jnp.where(is_known, heights / unit, counts).astype(places.dtype)

    # STEP: a parabola through both ends of a gap needs this root of curvature to reach the depth.
    roots = jnp.sqrt(h + tuning.depth)
    difficulty = jnp.where(gaps < jnp.inf, (roots[:, :-1] + roots[:, 1:]) / gaps, jnp.inf)
    split = places[:, :-1] + gaps * (0.4 + 0.2 * share[:, None])

    # Brent: the parabola through each three points whose middle one is lowest.
    slopes, a, b = jnp.diff(h) / gaps, gaps[:, :-1], gaps[:, 1:]
    slope = (slopes[:, :-1] * b + slopes[:, 1:] * a) / (a + b)
    move = -slope / 2 * (a + b) / jnp.diff(slopes)
    gain = -slope * move / 2 - h[:, 1:-1]
    side, shorter = jnp.sign(b - a), jnp.minimum(a, b)
    is_lopsided = a + b > tuning.lopsided * shorter
    move = jnp.where(is_lopsided, side * jnp.maximum(side * move, shorter), move)
    vertex = places[:, 1:-1] + move
    promises = (slopes[:, :-1] <= 0) & (slopes[:, 1:] >= 0) & (gain * unit > least_gain)
    promises &= (vertex != places[:, 1:-1]) & (places[:, :-2] < vertex) & (vertex < places[:, 2:])

    choice = jnp.hstack([-difficulty, jnp.where(promises, gain, -jnp.inf)]).argmax(1)
    return jnp.hstack([split, vertex])[np.arange(len(places)), choice]


def with_rectangle(proposal: Proposal, wanted: Bool[Array, ""]) -> Proposal:
    """The last two points become the two before them, with some coordinates exchanged."""
    points, z = proposal.points, proposal.tags.normals[:, -1]
    is_exchanged = (z > z.mean())[:, None]
    pair = points[:, -4:-2]
    crossed = jnp.where(is_exchanged, pair, pair[:, ::-1])
    is_corner = wanted & (np.arange(points.shape[1]) >= points.shape[1] - 2)
    return proposal.with_probes(
        is_corner, jnp.concatenate([points[:, :-2], crossed], 1), Role.SAMPLE
    )


def looks_separable(population: Population, tuning: Tuning) -> Bool[Array, ""]:
    """Whether f(a) + f(b) = f(c) + f(d) on that rectangle (differential grouping)."""
    (p, q, r, s), (a, b, c, d) = population.points[:, -4:].T, population.values[-4:]
    effect = jnp.minimum(jnp.abs(a - c), jnp.abs(a - d))
    interaction = jnp.abs((a - c) + (b - d)) + jnp.finfo(a.dtype).eps * jnp.abs(a)
    return (interaction < tuning.interaction * effect) & (p + q == r + s).all()
