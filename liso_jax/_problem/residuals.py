"""What a function of residuals returns, as one vector."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import PyTree
from liso_jax._problem.checks import masked_as_nan


@dataclasses.dataclass(frozen=True)
class Shapes:
    """The structure of the residuals, and the shape of each array in it."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def count(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unravel(self, flat: Any) -> PyTree:
        ends = itertools.pairwise(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        parts = zip(ends, self.shapes, strict=True)
        return self.treedef.unflatten(flat[slice(*end)].reshape(shape) for end, shape in parts)


def ravel(residuals: PyTree, xp: Any) -> tuple[Any, Shapes]:
    """A new vector of float32, or of float64 if any array has it. A masked entry is NaN."""
    pairs, treedef = jax.tree.flatten_with_path(residuals)
    arrays = [_real_array(path, leaf, xp) for path, leaf in pairs]
    shapes = Shapes(treedef, tuple(array.shape for array in arrays))
    if shapes.count == 0:
        raise ValueError(
            f"residuals returned no numbers: {residuals!r:.80}. It must return an array, such as "
            "model - data, or a pytree of arrays."
        )
    dtype = np.float64 if any(array.dtype == np.float64 for array in arrays) else np.float32
    return xp.concatenate([array.astype(dtype).ravel() for array in arrays]), shapes


def _real_array(path: Any, leaf: Any, xp: Any) -> Any:
    name = f"residuals(x){jax.tree_util.keystr(path)}"
    is_array = isinstance(leaf, int | float | complex) or hasattr(leaf, "__array__")
    array = xp.asarray(masked_as_nan(leaf)) if is_array else None
    if array is None or not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(
            f"{name} is {leaf!r:.80}, but residuals are real numbers. For (residuals, aux), pass "
            "has_aux=True."
        )
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} is complex. Return its two parts, as in (r.real, r.imag).")
    return array.astype(float) if xp is np and array.dtype.kind in "biu" else array
