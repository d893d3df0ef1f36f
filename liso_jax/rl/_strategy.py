"""The default method's rule for many noisy coordinates, on a policy's weights.

It differs from `CovarianceLiso` in its batches. One is made of groups that each play an episode of
their own, and it holds the candidates' noise and not their weights. A large matrix is perturbed by
`a b'`, so its noise is as long as a row and a column (Sarkar et al., 2025).
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from liso_jax._jax.structs import PyTree, static, struct
from liso_jax._math import ranks, sampling, weights
from liso_jax._math.linalg import matmul
from liso_jax._math.success_rule import GROUP, Evidence, Pace, SuccessRule
from liso_jax._methods.base import Method
from liso_jax._methods.state import Draw, State, Tally
from liso_jax._problem.task import Task
from liso_jax.rl._factors import Factors

_LEAST_BATCH = 10  # 16 learns less in 256 episodes, and 8 can run away on an unstable plant
_MOST_BATCH = 512
_LEAST_STEPS = 64
_BATCH_SCALE = 3.6  # gives the best batches found: 32 for 350 weights and 4,096 episodes


class Search(NamedTuple):
    """No array depends on the batch size, so a run can go on with another."""

    centre: Float[Array, " d"]
    sigmas: Float[Array, " d"]
    pace: Pace


class Noise(NamedTuple):
    search: Search
    normals: Float[Array, "k pairs"]


class _Part(NamedTuple):
    """Where a leaf lies among the weights, and in a candidate's noise."""

    shape: tuple[int, ...]
    is_factored: bool
    weights: slice
    noise: slice


def default_size(dim: int, budget: int) -> int:
    """More weights make a step noisier, and more episodes leave room for fewer, better steps."""
    wanted = min((dim * budget) ** (1 / 3) / _BATCH_SCALE, budget / _LEAST_STEPS, _MOST_BATCH)
    return max(2 ** round(math.log2(max(wanted, 1))), _LEAST_BATCH)


@struct
class PolicyStrategy(Method):
    """Slots 2j and 2j + 1 mirror each other, and pair j is in group j mod `groups`.

    Each group's first pair is the centre, twice.
    """

    sigma: PyTree = None
    batch_size: int | None = static(default=None)
    factored: tuple[bool, ...] = static(default=())  # for each leaf, or for none
    shares: tuple[float, ...] = static(default=())  # of the default sigma, for each leaf

    def groups(self, task: Task) -> int:
        return max(self._size(task) // GROUP, 1)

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
        for part, dtype in zip(self._parts(task), task.layout.dtypes, strict=True):
            leaf, sigma, own = (
                search.centre[part.weights],
                search.sigmas[part.weights],
                z[part.noise],
            )
            rows = part.shape[0] if part.is_factored else None
            factors.append((sign * sigma[0] * own[:rows], own[rows:]) if rows else None)
            leaf = leaf if rows else leaf + sign * sigma * own
            leaves.append(leaf.reshape(part.shape).astype(dtype))
        return task.layout.treedef.unflatten(leaves), factors if self.factored else []

    def _size(self, task: Task) -> int:
        return self.batch_size or default_size(task.dim, task.budget)

    def _point_size(self, task: Task) -> int:
        return list(self._parts(task))[-1].noise.stop

    def _start(self, task: Task) -> Search:
        return Search(task.x0, task.widths, Pace.start(task.x0))

    def _draw(self, key: jax.Array, state: State) -> Draw:
        task, search, size = state._task, state._search, self._size(state._task)
        normals = sampling.normal(key, (self._point_size(task), -(-size // 2)), task.dtype)
        # Two points stand for the batch: they have its mean and its deviation.
        points = search.centre[:, None] + search.sigmas[:, None] * np.array([1, -1], task.dtype)
        return Draw.of(points, jnp.zeros(size, task.dtype), Noise(search, normals))

    def _update(self, state: State, draw: Draw, values: jax.Array, tally: Tally) -> Search:
        task, search, size = state._task, state._search, self._size(state._task)
        if size >= task.dim:  # then even a small batch shows the whole slope
            size = max(size, GROUP)
        rule = SuccessRule.of(size, self.groups(task) if task.shares_noise else size)
        left = (task.budget - tally.num_evals + task.before) / task.budget
        pace, step, log_growth = rule.step(
            search.pace,
            self._evidence(task, draw, weights.usable(values, weights.least(values))),
            left.astype(task.dtype),
            search.sigmas / task.near_widths,
        )
        least = jnp.finfo(task.dtype).eps * task.near_widths
        sigmas = jnp.maximum(search.sigmas * jnp.exp(log_growth), least)
        return Search(search.centre + search.sigmas * step, sigmas, pace)

    def _answer(self, state: State) -> jax.Array:
        return state._search.centre

    def _evidence(self, task: Task, draw: Draw, values: Float[Array, " n"]) -> Evidence:
        w, success = self._weigh(task, values, draw.evaluated)
        odd, even = w[:, 0] - w[:, 1], w.sum(1)
        slopes, curvatures, is_dense = [], [], []
        for part in self._parts(task):
            z, size = draw.extra.normals[part.noise], math.prod(part.shape)
            if part.is_factored:
                slopes.append(matmul(z[: part.shape[0]] * odd, z[part.shape[0] :].T).ravel())
            else:
                slopes.append(matmul(z, odd))
            # A factored matrix has one sigma, which follows the success rate alone.
            curvatures.append(jnp.zeros(size, z.dtype) if part.is_factored else matmul(z * z, even))
            is_dense.append(jnp.full(size, not part.is_factored))
        curvature, where = jnp.concatenate(curvatures), jnp.concatenate(is_dense)
        curvature = jnp.where(where, curvature - curvature.mean(where=where), 0)
        return Evidence(jnp.concatenate(slopes), curvature, success)

    def _weigh(
        self, task: Task, values: Float[Array, " n"], evaluated: Array
    ) -> tuple[Float[Array, "pairs 2"], Scalar]:
        """Each group is ranked by itself. Also returns the success rate."""
        groups, size = self.groups(task), len(values)

        def by_group(slots: Array) -> Array:
            rows = jnp.pad(slots, (0, -size % (2 * groups))).reshape(-1, groups, 2)
            return rows.swapaxes(0, 1).reshape(groups, -1)

        def weigh(values: Array, evaluated: Array) -> tuple[Array, Scalar]:
            is_sample = evaluated & (np.arange(len(values)) >= 2)
            w = ranks.centred(ranks.laplace_weights(values, is_sample), is_sample)
            return w, ranks.success_rate(values, is_sample, evaluated & ~is_sample)

        w, successes = jax.vmap(weigh)(by_group(values), by_group(evaluated))
        w = w.reshape(groups, -1, 2).swapaxes(0, 1).reshape(-1, 2)[: -(-size // 2)] / groups
        return w.astype(task.dtype), jnp.nanmean(successes).astype(task.dtype)

    def _parts(self, task: Task) -> Iterator[_Part]:
        weight, noise = 0, 0
        for shape, is_factored in itertools.zip_longest(task.layout.shapes, self.factored):
            ends = weight + math.prod(shape), noise + (sum if is_factored else math.prod)(shape)
            yield _Part(shape, bool(is_factored), slice(weight, ends[0]), slice(noise, ends[1]))
            weight, noise = ends


def factored_leaves(method: Method) -> tuple[bool, ...]:
    """Which leaves the method perturbs by factors. No other method does so."""
    return method.factored if isinstance(method, PolicyStrategy) else ()


def no_factors(method: Method, task: Task) -> list[Factors | None]:
    """Factors like those of the method's candidates, that add nothing."""
    return [
        (jnp.zeros(shape[0], task.dtype), jnp.zeros(shape[1], task.dtype)) if is_factored else None
        for shape, is_factored in zip(task.layout.shapes, factored_leaves(method), strict=False)
    ]
