"""A batch on its way out and on its way back. Each point carries its role with it."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from liso_jax._problem.task import Task

OUTER_VARIANCE = 6.0  # of an outer pair, over that of a sample


class Role(enum.IntEnum):
    """Why a point was drawn."""

    SAMPLE = 0  # of the Gaussian
    OUTER = 1  # of a wider one, to measure curvature through noise
    CENTRE = 2  # the mean itself
    NEWTON = 3  # the surrogate's minimum
    NEIGHBOUR = 4  # the next whole number
    RESTORATION = 5  # a step onto the constraints' limits
    SWEEP = 6  # a centre, with one coordinate moved
    FOREIGN = 7  # it was evaluated elsewhere
    TRIAL = 8  # of differential evolution
    ANCHOR = 9  # an average of earlier means, which the mean should beat


class Tags(NamedTuple):
    """What `tell` must know of each point."""

    normals: Float[Array, "d n"]  # as drawn
    roles: Int[Array, " n"]
    runs: Int[Array, " n"]  # the number of the run that drew it
    batches: Int[Array, " n"]  # a random number that a batch's points share
    slots: Int[Array | np.ndarray, " n"]  # its place there; slot 2k + 1 may mirror slot 2k
    parents: Int[Array, " n"]  # of a trial
    factors: Float[Array, "2 n"]  # its scale and its crossover rate

    @classmethod
    def of(cls, normals: Float[Array, "d n"], role: Role) -> "Tags":
        zeros = jnp.zeros(normals.shape[1], jnp.int32)
        factors = jnp.zeros((2, len(zeros)), normals.dtype)
        return cls(normals, zeros + role.value, zeros, zeros, zeros, zeros, factors)


class Proposal(NamedTuple):
    """Points to evaluate, before they are folded into the bounds."""

    points: Float[Array, "d n"]
    log_q: Float[Array, " n"]  # +inf for a point that was not drawn from a density
    tags: Tags

    def with_probes(
        self, where: Array | np.ndarray, points: Array, role: Role | np.ndarray
    ) -> "Proposal":
        """With `points` in place of some of its own."""
        tags = self.tags._replace(roles=jnp.where(where, np.int32(role), self.tags.roles))
        log_q = jnp.where(where, jnp.inf, self.log_q)
        return Proposal(jnp.where(where, points, self.points), log_q, tags)

    def of_run(self, number: Int[Array, ""]) -> "Proposal":
        """So that its values reach only that run."""
        return self._replace(tags=self.tags._replace(runs=self.tags.runs + number))


class Evaluated(NamedTuple):
    """Points and their values. Whatever a run remembers of f has this type."""

    points: Float[Array, " d *n"]
    values: Float[Array, " *n"]  # +inf where there is none
    outcomes: (
        Float[Array, " 1+m *n"] | None
    )  # under constraints: the raw value, then the constraints'

    @classmethod
    def blank(cls, task: Task, points: Float[Array, " d *n"]) -> "Evaluated":
        values = jnp.full(points.shape[1:], jnp.inf, task.value_dtype)
        if task.limits is None:
            return cls(points, values, None)
        shape = 1 + task.limits.count, *values.shape
        return cls(points, values, jnp.full(shape, jnp.nan, values.dtype))

    def at(self, index: Array) -> "Evaluated":
        return jax.tree.map(lambda leaf: leaf[..., index], self)


class Population(NamedTuple):
    """A proposal, and what was told of it."""

    points: Float[Array, "d n"]
    values: Float[Array, " n"]  # +inf for a failure, and where nothing was told
    outcomes: Float[Array, "1+m n"] | None
    is_told: Bool[Array, " n"]
    tags: Tags

    def has(self, *roles: Role) -> Bool[Array, " n"]:
        """Which points were told, and have one of these roles."""
        mask = sum(1 << role for role in roles)
        return self.is_told & ((mask >> self.tags.roles) & 1 == 1)

    def only(self, kept: Bool[Array, " n"]) -> "Population":
        kept &= self.is_told
        outcomes = None if self.outcomes is None else jnp.where(kept, self.outcomes, jnp.nan)
        values = jnp.where(kept, self.values, jnp.inf)
        return self._replace(values=values, outcomes=outcomes, is_told=kept)

    def of_run(self, number: Int[Array, ""]) -> "Population":
        """What another run drew can be the best point, but must not steer this one."""
        return self.only((self.tags.runs == number) | self.has(Role.FOREIGN))

    def in_order(self) -> "Population":
        """As drawn, however it was told. Inside a compiled loop the slots are still a constant."""
        if isinstance(self.tags.slots, np.ndarray):
            return self
        order = jnp.lexsort((self.tags.slots, self.tags.batches))
        return jax.tree.map(lambda leaf: leaf[..., order], self)

    def pairs(self, members: Bool[Array, " n"]) -> Bool[Array, " p"]:
        """Whether each two points in turn are `members` that mirror each other."""
        (a, b), (slot, other) = halves(members), halves(self.tags.slots)
        return a & b & (slot % 2 == 0) & (other == slot + 1) & jnp.equal(*halves(self.tags.batches))

    def evaluated(self, task: Task) -> Evaluated:
        """The points as f saw them, with no value where f itself gave none."""
        points = (
            self.points if task.integrality is None else task.integrality.nearest(self.points.T).T
        )
        if self.outcomes is None:
            return Evaluated(points, self.values, None)
        values = jnp.where(jnp.isfinite(self.outcomes[0]), self.values, jnp.inf)
        return Evaluated(points, values, self.outcomes)


class Pending(NamedTuple):
    """Parts of batches, kept until they make a whole one."""

    population: Population
    filled: Int[Array, ""]

    @classmethod
    def start(cls, task: Task, size: int) -> "Pending":
        blank = Evaluated.blank(task, jnp.zeros((task.dim, size), task.dtype))
        tags = Tags.of(blank.points, Role.FOREIGN)
        return cls(Population(*blank, jnp.zeros(size, bool), tags), jnp.zeros((), jnp.int32))

    def add(self, part: Population) -> tuple["Pending", Population, Bool[Array, ""]]:
        """With a part that is smaller than a batch. Also returns the batch, and if it is whole."""
        size, count = len(self.population.values), self.filled + len(part.values)
        is_whole = count >= size

        def join(old: Array, new: Array) -> Array:
            room = jnp.concatenate([old, old], -1)
            return jax.lax.dynamic_update_slice_in_dim(room, new, self.filled, -1)

        joined = jax.tree.map(join, self.population, part)
        left = jax.tree.map(lambda a: jnp.where(is_whole, a[..., size:], a[..., :size]), joined)
        return Pending(left, count % size), jax.tree.map(lambda a: a[..., :size], joined), is_whole


def halves(leaf: Array | np.ndarray) -> tuple[Array, Array]:
    """The first and the second point of each pair."""
    leaf, end = jnp.asarray(leaf), leaf.shape[-1] // 2 * 2
    return leaf[..., 0:end:2], leaf[..., 1:end:2]


def split(population: Population, count: int, size: int) -> Population:
    """The first `count` stretches of `size` points, stacked in front."""

    def stack(leaf: Array) -> Array:
        return jnp.moveaxis(leaf[..., : count * size].reshape(*leaf.shape[:-1], count, size), -2, 0)

    return jax.tree.map(stack, population)
