"""The default method on a large model: the weights stay leaves, and a batch holds only noise.

A matrix is perturbed by `a b'`, so its noise is as long as a row and a column (Sarkar et al.,
2025). Flat points are empty, since each would be a copy of the weights.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from liso_jax._jax.factors import Factors
from liso_jax._jax.structs import static, struct
from liso_jax._math import sampling
from liso_jax._math.holdout_rule import CENTRES, Holdout
from liso_jax._math.linalg import matmul
from liso_jax._methods.base import Method
from liso_jax._methods.state import Clock, Draw, Evaluations, State, Tally
from liso_jax._problem.task import Task

_FIRST_NOISE = 0.01  # of a leaf's root mean square


class Part(NamedTuple):
    """How a leaf is perturbed."""

    rows: int  # of its factors, or 0 for plain noise
    is_streamed: bool  # its plain noise is drawn again for each use, being too large to keep
    size: int  # 0 if it stays as it is

    @property
    def noise(self) -> int:
        """What a batch keeps for each pair."""
        return (
            self.rows + self.size // self.rows if self.rows else self.size * (not self.is_streamed)
        )


class Weights(NamedTuple):
    """Checkpoints hold it under these names. No array depends on the batch size."""

    leaves: list[Any]  # in their own dtypes. None for one that is fixed as a whole
    remainders: list[Any]  # what rounding to half precision has left over, or None
    sigmas: Float[Array, " leaves"]  # the first, where none was given
    holdout: Holdout
    key: jax.Array  # for the function, in the next batch


class Noise(NamedTuple):
    weights: Weights
    normals: Float[Array, "pairs k"]
    seeds: jax.Array  # for each pair's streamed leaves
    next_key: jax.Array


@struct
class LargeModel(Method):
    """Slot 0 is the centre on the next batch's key, and slot 1 on this one's. Then come pairs."""

    sigma: tuple[Any, ...]  # for each leaf: NaN for the default, and 0 where it is fixed
    start: tuple[Any, ...]  # like `Weights.leaves`
    key: jax.Array
    parts: tuple[Part, ...] = static()
    batch_size: int = static()
    is_checked: bool = static()  # false if the start or a sigma was traced

    def __post_init__(self) -> None:
        """Its settings were checked as the user's method."""

    @property
    def _name(self) -> str:
        return "CovarianceLiso on a large model"

    def candidate(self, noise: Noise, slot: jax.Array) -> tuple[list[Any], list[Factors | None]]:
        """The leaves, and the factors of what is still to be added to each."""
        pair, side = jnp.divmod(jnp.maximum(slot - CENTRES, 0), 2)
        sign = jnp.where(slot < CENTRES, 0, 1 - 2 * side)
        leaves, factors = list(noise.weights.leaves), list[Factors | None]([None] * len(self.parts))
        for number, part, sigma, z in self._perturbed(noise.weights, noise.normals[pair]):
            if part.rows:
                factors[number] = sign * sigma * z[: part.rows], z[part.rows :]
                continue
            leaf = leaves[number]
            z = (
                sampling.normal(noise.seeds[pair], leaf.shape, z.dtype, number)
                if part.is_streamed
                else z
            )
            leaves[number] = (leaf + sign * sigma * z.reshape(leaf.shape)).astype(leaf.dtype)
        return leaves, factors

    def _point_size(self, task: Task) -> int:
        return sum(part.noise for part in self.parts)

    def _has_valid_settings(self) -> Any:
        if self.is_checked:
            return True
        finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(self.start)]
        return jnp.stack(
            finite + [~((each < 0) | jnp.isinf(each)).any() for each in self.sigma]
        ).all()

    def _start(self, task: Task, budget: Any) -> Weights:
        leaves = jax.tree.map(jnp.asarray, list(self.start))
        remainders = [_dither(leaf, self.key, number) for number, leaf in enumerate(leaves)]
        sigmas = _FIRST_NOISE * _sizes(leaves, task.dtype)
        return Weights(
            leaves, remainders, sigmas, Holdout.start(task.dtype, task.value_dtype), self.key
        )

    def _draw(self, key: jax.Array, state: State) -> Draw:
        task, pairs = state._task, -(-(self.batch_size - CENTRES) // 2)
        own, next_key, streamed = jax.random.split(key, 3)
        normals = sampling.normal(own, (pairs, self._point_size(task)), task.dtype)
        noise = Noise(state._search, normals, jax.random.split(streamed, pairs), next_key)
        return Draw(jnp.zeros((0, self.batch_size), task.dtype), None, noise)

    def _update(
        self, state: State, draw: Draw, found: Evaluations, tally: Tally, clock: Clock
    ) -> Weights:
        old, noise = state._search, draw.extra
        holdout, steps = old.holdout.after(found.values, found.is_evaluated, clock.share_left)
        leaves, remainders = list(old.leaves), list(old.remainders)
        for number, part, sigma, z in self._perturbed(old, noise.normals):
            shape = leaves[number].shape
            if part.rows:
                step = matmul(z[:, : part.rows].T * (sigma * steps), z[:, part.rows :])
            elif part.is_streamed:
                step = sigma * _streamed_sum(noise.seeds, steps, shape, number)
            else:
                step = sigma * matmul(steps, z).reshape(shape)
            moved = _moved(leaves[number], remainders[number], step.reshape(shape))
            leaves[number], remainders[number] = moved
        return Weights(leaves, remainders, old.sigmas, holdout, noise.next_key)

    def _answer(self, state: State) -> jax.Array:
        return state._task.x0

    def _perturbed(self, weights: Weights, normals: jax.Array) -> Any:
        """Of each leaf that moves: its number, its part, its sigma and its columns of `normals`."""
        ends = itertools.pairwise(itertools.accumulate((p.noise for p in self.parts), initial=0))
        for number, (part, given, end) in enumerate(zip(self.parts, self.sigma, ends, strict=True)):
            if part.size:
                first = jnp.where(jnp.isnan(given), weights.sigmas[number], given)
                yield number, part, weights.holdout.width * first, normals[..., slice(*end)]


def _sizes(leaves: list[Any], dtype: np.dtype) -> Float[Array, " leaves"]:
    """Each leaf's root mean square. One of zeros takes that of the others together, or else 1."""
    counts = np.array([0 if leaf is None else leaf.size for leaf in leaves], dtype)
    sums = [
        jnp.zeros((), dtype) if a is None else jnp.square(a.astype(dtype)).sum() for a in leaves
    ]
    squares = jnp.stack(sums) / np.maximum(counts, 1)
    common = (counts * squares).sum() / jnp.where(squares > 0, counts, 0).sum()
    return jnp.sqrt(jnp.where(squares > 0, squares, jnp.where(common > 0, common, 1)))


def _streamed_sum(seeds: jax.Array, steps: jax.Array, shape: tuple[int, ...], stream: int) -> Array:
    def add(total: Array, pair: tuple[jax.Array, Scalar]) -> tuple[Array, None]:
        return total + pair[1] * sampling.normal(pair[0], shape, total.dtype, stream), None

    return jax.lax.scan(add, jnp.zeros(shape, steps.dtype), (seeds, steps))[0]


def _dither(leaf: Array | None, key: jax.Array, stream: int) -> Array | None:
    """A first remainder, at random, so that on average the leaf follows even a small step."""
    if leaf is None or leaf.dtype.itemsize >= 4:
        return None
    spacing = abs(leaf - jnp.nextafter(leaf, jnp.zeros_like(leaf)))
    shares = 0.98 * (sampling.uniform(key, leaf.shape, np.float32, stream) - 0.5)
    return (shares * spacing).astype(jnp.bfloat16)


def _moved(leaf: Array, remainder: Array | None, step: Array) -> tuple[Array, Array | None]:
    """Steps that half precision cannot resolve add up in the remainder, as in Kahan's sum."""
    if remainder is None:
        return (leaf + step).astype(leaf.dtype), None
    exact, kind = leaf.astype(step.dtype) + (remainder + step), jnp.finfo(leaf.dtype)
    # XLA may drop a conversion there and back, which would leave no remainder.
    rounded = jax.lax.reduce_precision(exact, kind.nexp, kind.nmant)
    return rounded.astype(leaf.dtype), (exact - rounded).astype(remainder.dtype)
