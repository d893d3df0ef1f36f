"""The Laplace average of samples that are all at hand."""

import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import PyTree, struct
from liso_jax._math import temperature, weights
from liso_jax._math.linalg import matmul
from liso_jax._math.temperature import Alpha
from liso_jax._problem.checks import is_concrete


@struct
class Average:
    """A Laplace average, and how far to trust it.

    Attributes:
        x: The weighted average of the samples, or of `phi` of them.
        standard_error: The sampling error of each coordinate of `x`. It leaves out the bias.
        alpha: The inverse temperature used.
        ess: The effective sample size, `1 / sum(weights ** 2)`.
        max_weight: The largest weight. Near 1, the average is just one sample.
        weights: The weight of each sample. They sum to 1.
        num_failed: How many values were not finite. Those weigh nothing.
        success: Whether any sample had weight. If none did, `x` is NaN.
    """

    x: PyTree
    standard_error: PyTree
    alpha: jax.Array
    ess: jax.Array
    max_weight: jax.Array
    weights: jax.Array
    num_failed: jax.Array
    success: jax.Array


def weigh(
    values: jax.Array, log_q: jax.Array, alpha: Alpha, count: Any, dim: int
) -> tuple[jax.Array, jax.Array]:
    """The normalised weights, and the alpha that gave them, after `count` evaluations."""
    gaps = weights.gaps_of(values, log_q)
    if alpha is None:
        chosen = temperature.automatic_alpha(gaps, log_q, dim)
    else:
        chosen = temperature.alpha_at(alpha, count, gaps.dtype)
    return weights.normalise(weights.log_weights(gaps, log_q, chosen)), chosen


def laplace_average(
    samples: PyTree,
    values: Any,
    log_q: Any = None,
    alpha: Alpha = None,
    phi: Callable[[PyTree], PyTree] | None = None,
) -> Average:
    """Averages a finished search with weights `exp(-alpha * values) / q`, to minimize.

    It works under `jit` and `vmap`. If `values` is a NumPy array or a list, the work is done in
    float64 and NumPy arrays come back, whatever JAX's own precision is.

    Args:
        samples: An array, a list of rows or a pytree of arrays, with one sample per leading index.
        values: The objective at each sample. Negate it to maximize.
        log_q: The log-density that drew each sample, up to one constant. None means uniform.
        alpha: None to choose it from the values, a number, or a schedule of the sample count.
        phi: A JAX function of one sample. The result then estimates `phi` at the minimizer.

    Raises:
        ValueError: If the lengths differ, or NumPy `values` hold nothing finite.

    Examples:
        >>> import numpy as np, liso_jax as liso
        >>> samples = np.random.default_rng(0).uniform(-1, 1, (2000, 3))
        >>> values = ((samples - 0.3) ** 2).sum(1)
        >>> liso.laplace_average(samples, values).x.round(1)
        array([0.3, 0.3, 0.3])
    """
    alpha = temperature.check_alpha(alpha)
    if isinstance(values, jax.Array) or not is_concrete((samples, values, log_q, alpha)):
        return _average(*_as_arrays(jnp, samples, values, log_q), alpha, phi)
    with jax.enable_x64(True):
        result = jax.device_get(_average(*_as_arrays(np, samples, values, log_q), alpha, phi))
    if not result.success:
        raise ValueError(
            "values holds nothing finite (with a finite log_q), so nothing to average."
        )
    return result


def _as_arrays(xp: Any, samples: PyTree, values: Any, log_q: Any) -> tuple[PyTree, Any, Any]:
    def as_float(array: Any) -> Any:
        array = xp.asarray(array)
        return array if array.dtype in (np.float32, np.float64) else array.astype(float)

    def is_rows(node: Any) -> bool:
        return isinstance(node, list)

    values = as_float(values)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(f"values must hold one number per sample, got shape {values.shape}.")
    log_q = xp.zeros_like(values) if log_q is None else as_float(log_q)
    if log_q.shape != values.shape:
        raise ValueError(f"log_q has shape {log_q.shape}, but values has {values.shape}.")
    samples = jax.tree.map(as_float, samples, is_leaf=is_rows)
    for path, leaf in jax.tree.leaves_with_path(samples):
        if leaf.shape[:1] != values.shape:
            raise ValueError(
                f"samples{jax.tree_util.keystr(path)} has shape {leaf.shape}, but there are "
                f"{len(values)} values. Put one sample at each index of the leading axis."
            )
    if not any(leaf.size for leaf in jax.tree.leaves(samples)):
        raise ValueError("samples holds no numbers.")
    return samples, values, log_q


@functools.partial(jax.jit, static_argnames="phi")
def _average(
    samples: PyTree, values: jax.Array, log_q: jax.Array, alpha: Alpha, phi: Any
) -> Average:
    dim = sum(leaf[0].size for leaf in jax.tree.leaves(samples))
    w, chosen = weigh(values, log_q, alpha, len(values), dim)
    success = w.max() > 0

    def moments(leaf: jax.Array) -> tuple[jax.Array, jax.Array]:
        chex.assert_axis_dimension(leaf, 0, len(w))
        rows = leaf.reshape(len(w), -1).astype(jnp.result_type(leaf, 1.0))
        share = w.astype(rows.dtype)
        # Offsets from the heaviest sample keep their precision far from the origin.
        anchor = jnp.where(success, rows[w.argmax()], jnp.nan)
        offsets = jnp.where(w[:, None] > 0, rows - anchor, 0)
        mean = matmul(share, offsets)
        error = jnp.sqrt(matmul(share * share, (offsets - mean) ** 2))
        return (anchor + mean).reshape(leaf.shape[1:]), error.reshape(leaf.shape[1:])

    leaves, treedef = jax.tree.flatten(samples if phi is None else jax.vmap(phi)(samples))
    means, errors = zip(*map(moments, leaves), strict=True)
    return Average(
        x=jax.tree.unflatten(treedef, means),
        standard_error=jax.tree.unflatten(treedef, errors),
        alpha=chosen,
        ess=weights.effective_size(w),
        max_weight=w.max(),
        weights=w,
        num_failed=(~jnp.isfinite(values)).sum(),
        success=success,
    )
