"""Coordinates that can take only some values: whole numbers, and one choice among several."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import replace, static, struct
from liso_jax._problem.checks import is_concrete
from liso_jax._problem.layout import Layout


@struct
class Integrality:
    """Where `is_whole`, `offset + scale * x` is a whole number from `least` to `most`.

    Where `is_log` it is the logarithm of one. In each of the `choices`, exactly one number is 1 and
    the others are 0.
    """

    is_whole: jax.Array
    is_log: jax.Array
    offset: jax.Array
    scale: jax.Array
    least: jax.Array
    most: jax.Array
    choices: tuple[tuple[int, int], ...] = static(default=())  # the start and end of each
    is_asked_for: bool = static(default=False)  # by `integrality`, rather than by a search space

    def numbers(self, points: jax.Array) -> jax.Array:
        """The nearest whole numbers. Coordinates lie along the last axis, here and below."""
        linear = self.offset + self.scale * points
        numbers = (
            jnp.where(self.is_log, jnp.exp(linear), linear).round().clip(self.least, self.most)
        )
        for start, end in self.choices:
            chosen = jax.nn.one_hot(
                points[..., start:end].argmax(-1), end - start, dtype=linear.dtype
            )
            numbers = numbers.at[..., start:end].set(chosen)
        return numbers

    def place(self, numbers: jax.Array) -> jax.Array:
        return (jnp.where(self.is_log, jnp.log(numbers), numbers) - self.offset) / self.scale

    def nearest(self, points: jax.Array) -> jax.Array:
        return jnp.where(self.is_whole, self.place(self.numbers(points)), points)

    def steps(self, point: jax.Array) -> jax.Array:
        """The distance between the numbers near `point`; 0 where it need not be whole."""
        steps = jnp.where(self.is_log, 1 / self.numbers(point), 1) / self.scale
        return jnp.where(self.is_whole, steps, 0)


def of_mask(layout: Layout, mask: np.ndarray, box: Any, is_log: np.ndarray | None) -> Integrality:
    """The whole numbers inside `box`, as far as each leaf's dtype holds them all."""
    xp: Any = np if is_concrete(box) else jnp
    least, most = layout.whole_range
    is_log = np.zeros_like(mask) if is_log is None else mask & is_log
    least = np.where(is_log, 1, least)
    if box is not None:
        least, most = xp.maximum(xp.ceil(box[0]), least), xp.minimum(xp.floor(box[1]), most)
        if xp is np and (is_empty := mask & (least > most)).any():
            index = int(is_empty.argmax())
            raise ValueError(
                f"x0{layout.name_of(index)} must be whole, but its bounds [{box[0][index]:g}, "
                f"{box[1][index]:g}] hold no whole number that its dtype can count to."
            )
    zeros = np.zeros(layout.dim, layout.dtype)
    fields: Any = mask, is_log, zeros, zeros + 1, least, most
    return replace(Integrality(*fields), is_asked_for=True)
