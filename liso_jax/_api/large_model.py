"""Whether a call of `minimize` has a large model, and then how each leaf is perturbed."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from liso_jax._api.objective import trace_objective
from liso_jax._jax import factors
from liso_jax._jax.structs import PyTree
from liso_jax._methods.base import Method
from liso_jax._methods.large_model import LargeModel, Part, Weights
from liso_jax._problem import checks
from liso_jax._problem.layout import Layout
from liso_jax._problem.task import Task
from liso_jax._run import sharding
from liso_jax._run.large_model import ModelEvaluator, ModelPlan, ModelSearch, value_of
from liso_jax._run.optimization import shape_of

_ALWAYS_LARGE = 100_000  # weights, even if none enters a product
_BATCH = 32
_LARGE_LEAF = 4096, 65536  # entries: between these, a hundredth of the weights
_SPARE = 2**24  # bytes that are never worth saving


def prepare(
    fun: Any,
    args: Any,
    x0: PyTree,
    fixed: PyTree,
    sign: int,
    has_aux: bool,
    method: Method,
    key: jax.Array,
    chunk_size: int | None,
    mesh: Mesh | None,
    resume: Any,
) -> tuple[ModelPlan, ModelEvaluator] | None:
    """None if the model is small, or if the method or the run to `resume` works on flat points."""
    layout, earlier = Layout.of(x0, fixed), getattr(resume, "_warm", None)
    is_flat = earlier is not None and not isinstance(earlier.search, Weights)
    count = layout.unfixed.dim  # a history would copy the fixed weights too
    if is_flat or count < factors.LEAST_FACTORED or not method._follows_success_rule:
        return None
    empty: Any = np.zeros(0, layout.dtype)
    task = Task(empty, empty, empty, None, layout, True, layout.dtype, True, held=layout.held(x0))
    function, task, _ = trace_objective(fun, args, task, key, mesh, sign, has_aux=has_aux)
    sigmas, like = _sigmas(layout, method.sigma), jax.tree.leaves(layout.like)
    uses = sharding.trace_inside(mesh, factors.uses_of, value_of(function, task), like, key)
    sizes = [
        leaf.size if free and number not in uses.unused else 0
        for number, (leaf, free) in enumerate(zip(like, layout.sizes, strict=True))
    ]
    rows = uses.paying([size * (each.size == 1) for size, each in zip(sizes, sigmas, strict=True)])
    if not rows and count < _ALWAYS_LARGE:
        return None

    large = np.clip(layout.dim // 100, *_LARGE_LEAF)
    parts = tuple(
        Part(own, not own and bool(size >= large), size)
        for own, size in zip(rows or [0] * len(sizes), sizes, strict=True)
    )
    size = method.batch_size or _BATCH
    room = _candidates_at_once(layout, parts, uses.largest, size)
    sigmas = [each.reshape(()) if each.size == 1 else each for each in sigmas]
    leaves = tuple(sigmas), _start(layout, x0), jax.random.split(key)[1]
    model = LargeModel(*leaves, parts, size, checks.is_concrete((x0, sigmas)))
    names = zip(layout.paths, parts, strict=True)
    plain = tuple(f"x0{path}" for path, part in names if part.is_streamed)
    plan = ModelPlan(
        ModelSearch(model, task), sign, shape_of(task), function.calls_host, plain=plain
    )
    return plan, ModelEvaluator(function, chunk_size or room, mesh, model)


def _sigmas(layout: Layout, sigma: PyTree) -> list[Any]:
    """For each leaf: NaN where none is given, and 0 for a fixed entry among others."""
    sigmas = [each.astype(layout.dtype) for each in layout.aligned("sigma", sigma, np.nan)]
    for number, flags in enumerate(layout.fixed):
        if isinstance(flags, bytes):
            is_fixed = np.frombuffer(flags, bool).reshape(layout.shapes[number])
            sigmas[number] = checks.namespace(sigma).where(is_fixed, 0, sigmas[number])
    return sigmas


def _start(layout: Layout, x0: PyTree) -> tuple[Any, ...]:
    leaves = []
    for path, leaf, dtype, size in zip(
        layout.paths, jax.tree.leaves(x0), layout.dtypes, layout.sizes, strict=True
    ):
        if size and checks.is_concrete(leaf) and not np.isfinite(sharding.local(leaf)).all():
            raise ValueError(f"x0{path} is not finite. Start at a finite point.")
        leaves.append(jnp.asarray(leaf, dtype) if size or not np.size(leaf) else None)
    return tuple(leaves)


def _candidates_at_once(
    layout: Layout, parts: tuple[Part, ...], largest: int, size: int
) -> int | None:
    """As many as fit, with about one copy of the weights in plain noise. None for all."""
    widths = [dtype.itemsize for dtype in layout.dtypes]
    weights = int(np.dot(layout.sizes, widths))
    kept = int(np.dot(layout.sizes, np.maximum(widths, 4)))  # half precision has its remainders
    plain = int(np.dot([part.size * (not part.rows) for part in parts], np.maximum(widths, 4)))
    what = (
        f"A model of {layout.dim:,} weights ({weights / 1e9:,.1f} GB), with arrays of up to "
        f"{largest / 1e9:,.1f} GB in an evaluation,"
    )
    mend = "Hold some leaves with fixed=, or evaluate on less data at a time."
    checks.require_bytes(what, kept + largest + plain, mend)
    spare = max(checks.device_bytes() / checks.WORKING_COPIES - kept, _SPARE)
    count = min(spare / max(largest + plain, 1), max(weights, _SPARE) / max(plain, 1))
    return None if count >= size else 2 ** int(math.log2(max(count, 1)))
