"""The default method's search in many noisy coordinates, on a policy's weights.

`_math.success_rule` has the rule. Here are its batches: one is made of groups that each play an
episode of their own, and it holds the candidates' noise and not their weights. A large matrix is
perturbed by `a b'`, so its noise is as long as a row and a column (Sarkar et al., 2025).
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from liso_jax._jax.factors import Factors
from liso_jax._jax.structs import PyTree, static, struct
from liso_jax._math import sampling
from liso_jax._math.doubt import Doubt, loss_to_anchor
from liso_jax._math.success_rule import GROUP, Evidence, Pace, SuccessRule, weigh
from liso_jax._methods.base import Method
from liso_jax._methods.state import Clock, Draw, Evaluations, State, Tally
from liso_jax._problem.task import Task

_LEAST_BATCH = 10  # 16 learns less in 256 episodes, and 8 can run away on an unstable plant
_MOST_BATCH = 512
_LEAST_STEPS = 64
_BATCH_SCALE = 3.6  # gives the best batches found: 32 for 350 weights and 4,096 episodes
_FIRST_WIDTH = 3.0  # in a task's near widths. Wider draws saturate a network that needs none


class Search(NamedTuple):
    """No array depends on the batch size, so a run can go on with another."""

    centre: Float[Array, " d"]
    sigmas: Float[Array, " d"]
    pace: Pace
    doubt: Doubt | None = None


class Noise(NamedTuple):
    search: Search
    normals: Float[Array, "k pairs"]


class _Part(NamedTuple):
    """Where a leaf lies among the weights, and in a candidate's noise."""

    rows: int  # 0 unless it is perturbed by factors
    weights: slice
    noise: slice


def default_size(dim: int, budget: int) -> int:
    """More weights make a step noisier, and more episodes leave room for fewer, better steps."""
    wanted = min((dim * budget) ** (1 / 3) / _BATCH_SCALE, budget / _LEAST_STEPS, _MOST_BATCH)
    return max(2 ** round(math.log2(max(wanted, 1))), _LEAST_BATCH)


@struct
class PolicyStrategy(Method):
    """Slots 2j and 2j + 1 mirror each other, and pair j is in group j mod `groups`.

    Each group's first pair is the centre and its anchor. It is the centre twice if episodes are not
    shared, or if the candidates share their matrices.
    """

    sigma: PyTree = None
    batch_size: int = static(default=GROUP)
    factored: tuple[int, ...] = static(default=())  # each leaf's `rows`, or empty

    def groups(self, task: Task) -> int:
        """Two where there is room: a step along one episode's slope can lose on all others."""
        size = self._size(task)
        return max(size // GROUP, 1 + (size >= GROUP and task.shares_noise))

    def slots(self, task: Task) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pair, the sign and the group of each slot. The centre's sign is 0."""
        pair, side = np.divmod(np.arange(self._size(task)), 2)
        sign = np.where(pair < self.groups(task), 0, 1 - 2 * side).astype(task.dtype)
        return pair, sign, pair % self.groups(task)

    def candidate(
        self, task: Task, search: Search, z: Float[Array, " k"], sign: Scalar
    ) -> tuple[PyTree, list[Factors | None]]:
        """The weights, and the factors of what is still to be added to each leaf."""
        leaves, factors = [], []
        for number, part in enumerate(self._parts(task)):
            leaf, sigma, own = (
                search.centre[part.weights],
                search.sigmas[part.weights],
                z[part.noise],
            )
            rows = part.rows
            factors.append((sign * sigma[0] * own[:rows], own[rows:]) if rows else None)
            leaf = leaf if rows else leaf + sign * sigma * own
            leaves.append(task.layout.leaf(number, leaf, task.held))
        return task.layout.treedef.unflatten(leaves), factors if self.factored else []

    def _point_size(self, task: Task) -> int:
        return list(self._parts(task))[-1].noise.stop

    def _start(self, task: Task, budget: Any) -> Search:
        has_anchor = task.shares_noise and not any(self.factored)
        sigmas = task.widths  # unshared noise drowns what a narrow batch shows
        if task.shares_noise:
            sigmas = jnp.minimum(sigmas, _FIRST_WIDTH * task.near_widths)
        doubt = Doubt.start(task.x0) if has_anchor else None
        return Search(task.x0, sigmas, Pace.start(task.x0), doubt)

    def _draw(self, key: jax.Array, state: State) -> Draw:
        task, search, size = state._task, state._search, self._size(state._task)
        normals = sampling.normal(key, (self._point_size(task), -(-size // 2)), task.dtype)
        # Two points stand for the batch: they have its mean and its deviation.
        points = search.centre[:, None] + search.sigmas[:, None] * np.array([1, -1], task.dtype)
        return Draw(points, jnp.zeros(size, task.dtype), Noise(search, normals))

    def _update(
        self, state: State, draw: Draw, found: Evaluations, tally: Tally, clock: Clock
    ) -> Search:
        task, search, size = state._task, state._search, self._size(state._task)
        if size >= task.dim:  # then even a small batch shows the whole slope
            size = max(size, GROUP)
        rule = SuccessRule.of(size, self.groups(task) if task.shares_noise else size)
        left, widths = clock.share_left.astype(task.dtype), search.sigmas / task.near_widths
        evidence, centre, doubt = self._evidence(task, draw, found), search.centre, search.doubt
        values, is_sample, is_centre, is_anchor = self._by_group(task, search, found)
        if doubt is not None:
            loss = loss_to_anchor(values, is_sample, is_centre, is_anchor)
            doubt, retreat = doubt.judged(loss, task.x0 - centre)
            centre += retreat
        pace, step, log_growth = rule.step(search.pace, evidence, left, widths, doubt)
        least = jnp.finfo(task.dtype).eps * task.near_widths
        sigmas = jnp.maximum(search.sigmas * jnp.exp(log_growth), least)
        # If nothing near the start beats it, a reward may still lie further out.
        has_gained = (is_sample & (values < values[:, :1])).any()
        may_widen = jnp.isnan(search.pace.success) & (task.narrowing < 1)
        sigmas = jnp.where(may_widen & ~has_gained, task.widths, sigmas)
        step *= search.sigmas
        return Search(centre + step, sigmas, pace, doubt and doubt.moved(step))

    def _answer(self, state: State) -> jax.Array:
        return state._search.centre

    def _evidence(self, task: Task, draw: Draw, found: Evaluations) -> Evidence:
        groups, size = self.groups(task), len(found.values)
        _, w, success = weigh(*self._by_group(task, draw.extra.search, found)[:3])
        w = w.reshape(groups, -1, 2).swapaxes(0, 1).reshape(-1, 2)[: -(-size // 2)]
        blocks = [
            tuple(jnp.split(draw.extra.normals[part.noise], [part.rows] if part.rows else []))
            for part in self._parts(task)
        ]
        return Evidence.of(blocks, w.astype(task.dtype), success)

    def _by_group(self, task: Task, search: Search, found: Evaluations) -> tuple[Array, ...]:
        """The values, and which are a sample's, a centre's and an anchor's, in a row a group."""
        groups = self.groups(task)

        def by_group(slots: Array) -> Array:
            rows = jnp.pad(slots, (0, -len(slots) % (2 * groups))).reshape(-1, groups, 2)
            return rows.swapaxes(0, 1).reshape(groups, -1)

        values, is_told = by_group(found.values), by_group(found.is_evaluated)
        slot, centres = np.arange(is_told.shape[1]), 2 if search.doubt is None else 1
        roles = slot >= 2, slot < centres, (slot >= centres) & (slot < 2)
        return values, *(is_told & role for role in roles)

    def _parts(self, task: Task) -> Iterator[_Part]:
        layout, noise = task.layout, 0
        for size, place, rows in itertools.zip_longest(layout.sizes, layout.slices, self.factored):
            end = noise + (rows + size // rows if rows else size)
            yield _Part(rows or 0, place, slice(noise, end))
            noise = end


@dataclasses.dataclass(frozen=True)
class Candidates:
    """How a method's batch becomes policies. This is static, and serves any method."""

    factored: tuple[int, ...] = ()  # the rows of each leaf that is perturbed by factors, else 0

    def items(self, method: Any, task: Task, draw: Draw) -> tuple[PyTree, np.ndarray]:
        """What `candidate` needs of each slot, along the last axis, and each slot's group."""
        return draw.points, np.zeros(len(draw.log_q), int)

    def candidate(self, method: Any, task: Task, draw: Draw, item: Any) -> tuple[PyTree, Any]:
        return task.unravel(item), self.no_factors(task)

    def no_factors(self, task: Task) -> list[Factors | None]:
        """Factors like those of the method's candidates, that add nothing."""
        return [
            (jnp.zeros(rows, task.dtype), jnp.zeros(size // rows, task.dtype)) if rows else None
            for size, rows in zip(task.layout.sizes, self.factored, strict=False)
        ]


class Perturbations(Candidates):
    """For a `PolicyStrategy`, whose batch holds noise."""

    def items(self, method: Any, task: Task, draw: Draw) -> tuple[PyTree, np.ndarray]:
        pair, sign, group = method.slots(task)
        is_anchor = (sign == 0) & (np.arange(len(sign)) % 2 == 1)
        return tuple(map(jnp.asarray, (pair, sign, is_anchor))), group

    def candidate(self, method: Any, task: Task, draw: Draw, item: Any) -> tuple[PyTree, Any]:
        search = draw.extra.search
        if search.doubt is not None:
            anchor = search.centre + search.doubt.to_anchor(task.x0 - search.centre)
            search = search._replace(centre=jnp.where(item[2], anchor, search.centre))
        # Taken as a row, so that no step of an episode has to transpose it.
        return method.candidate(task, search, draw.extra.normals.T[item[0]], item[1])
