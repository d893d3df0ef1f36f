"""The standard error of a function of a fit's answer, from central differences."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import PyTree
from liso_jax._phases.standard_errors.uncertainty import Uncertainty
from liso_jax._problem.checks import namespace
from liso_jax._problem.layout import Layout

_SHORT = 0.01  # in standard errors: first order, even where an error is as large as its parameter
_CLEAR = 1000  # times a parameter's rounding, where that is longer
_CANCELS = 0.02  # of the changes by single parameters: what the differences may leave of their sum


def propagate(
    function: Callable[[PyTree], PyTree], x: PyTree, found: Uncertainty, layout: Layout
) -> tuple[PyTree, PyTree]:
    """The function is called on one point at a time, so it may be NumPy's."""
    xp, whole = namespace(x) if isinstance(found.root, np.ndarray) else jnp, layout.unfixed
    point, places = xp.asarray(whole.ravel(jax.tree.leaves(x))), np.flatnonzero(layout.is_free)
    eps = float(max(jnp.finfo(each).eps for each in layout.dtypes))
    value = function(x)
    leaves, structure = jax.tree.flatten(value)
    root, hidden = xp.where(xp.isfinite(found.root), found.root, 0), xp.nan_to_num(found.hidden)

    def flat(output: PyTree) -> Any:
        return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(output)])

    def at(moved: Any) -> Any:
        return flat(function(jax.tree.map(lambda leaf: leaf[()], whole.unravel(moved))))

    def slope(place: Any, width: Any) -> Any:
        """One-sided where the function fails, as beyond a bound."""
        offset = xp.where(np.arange(len(point)) == place, width, 0)
        ahead, behind, here = point + offset, point - offset, flat(value)
        rise, fall = at(ahead) - here, here - at(behind)
        change = xp.where(
            xp.isfinite(rise + fall), rise + fall, 2 * xp.where(xp.isfinite(rise), rise, fall)
        )
        return change / xp.where(width > 0, (ahead - behind)[place], 1)

    with np.errstate(all="ignore"):
        reach = xp.maximum(abs(root).max(1), abs(hidden).max(1))
        least = xp.minimum(
            _CLEAR * eps * abs(point[places]), xp.maximum(reach / 3, 4 * eps * abs(point[places]))
        )
        widths = xp.where(reach > 0, xp.maximum(_SHORT * reach, least), 0)
        slopes = xp.stack([slope(*each) for each in zip(places, widths, strict=True)], 1)
        parts = (slopes[:, :, None] * root).sum(1)
        largest = abs(parts).max(1)
        errors = largest * xp.linalg.norm(
            parts / xp.where(largest > 0, largest, 1)[:, None], axis=1
        )
        terms = slopes[:, :, None] * hidden
        is_unfixed = (abs(terms.sum(1)) > _CANCELS * abs(terms).sum(1)).any(1)
        errors = xp.where(is_unfixed, np.inf, errors) + abs(found.root - root).max()
    ends = np.cumsum([0, *map(np.size, leaves)])
    shaped = (
        errors[a:b].reshape(np.shape(leaf))[()]
        for a, b, leaf in zip(ends, ends[1:], leaves, strict=False)
    )
    return value, jax.tree.unflatten(structure, shaped)
