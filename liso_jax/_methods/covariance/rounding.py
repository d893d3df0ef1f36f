"""Whole numbers: the search stays continuous, its points are rounded, and a margin is kept.

Once a coordinate is narrower than its step, every sample rounds to one number and the coordinate
would freeze there. So some slots try the neighbouring numbers.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from liso_jax._methods.covariance.batches import Slots
from liso_jax._methods.covariance.distribution import Gaussian
from liso_jax._problem.lattice import Lattice

_FROZEN = 0.1  # of a step: a sample then leaves its cell about once in a million
_NARROW = 0.3  # of a step: one sample in ten then leaves its cell
_QUIET = 1 / 6  # likewise one in 370
_WIDE_SHARE = 8  # one slot in so many


def is_continuous(lattice: Lattice | None) -> Bool[Array, ""]:
    """Whether any coordinate is. If none is, equal values are most likely one point drawn twice."""
    return jnp.array(True) if lattice is None else ~jnp.all(lattice.is_whole)


def is_frozen(lattice: Lattice, gaussian: Gaussian) -> Bool[Array, " d"]:
    return gaussian.widths < _FROZEN * lattice.steps(gaussian.mean)


def is_narrow(lattice: Lattice, gaussian: Gaussian) -> Bool[Array, " d"]:
    """The numbers that do not widen with the rest under noise.

    A jump to the next number can far outweigh the noise. The continuous coordinates would be
    narrowed without end to be rid of it.
    """
    return (gaussian.widths < _NARROW * lattice.steps(gaussian.mean)) & is_continuous(lattice)


def neighbours(
    lattice: Lattice,
    slots: Slots,
    gaussian: Gaussian,
    origin: Float[Array, " d"],
    shares: Float[Array, "2 n"],
) -> tuple[Float[Array, "d n"], Bool[Array, " n"]]:
    """Copies of `origin` with one frozen number changed, and the slots that should hold them."""
    frozen = is_frozen(lattice, gaussian) & (lattice.least < lattice.most)
    is_moved = frozen & (frozen.cumsum() == (shares[0, :, None] * frozen.sum()).astype(int) + 1)
    numbers = lattice.numbers(origin)
    way = jnp.where(shares[1, :, None] < 0.5, -1, 1)
    way = jnp.where(numbers <= lattice.least, 1, jnp.where(numbers >= lattice.most, -1, way))
    # Twice the step up makes a choice the largest of its kind.
    for start, end in lattice.choices:
        way = way.at[:, start:end].multiply(2)
    tried = jnp.where(is_moved, lattice.place(numbers + way), lattice.nearest(origin)).T
    place = jnp.arange(slots.size) - slots.probes
    is_spare = (place >= 0) & (place < max(slots.size // _WIDE_SHARE, 1)) & frozen.any()
    return tried, is_spare


def settled(lattice: Lattice, gaussian: Gaussian, is_noisy: bool) -> Gaussian:
    """With the mean in range. Under noise, one try of a neighbour would tell nothing."""
    mean = gaussian.mean.clip(lattice.place(lattice.least), lattice.place(lattice.most))
    gaussian = gaussian._replace(mean=jnp.where(lattice.is_whole, mean, gaussian.mean))
    if not is_noisy:
        return gaussian
    least = jnp.where(is_continuous(lattice), _QUIET, _NARROW) * lattice.steps(gaussian.mean)
    return gaussian.scaled(jnp.log(jnp.fmax(least / gaussian.widths, 1)))
