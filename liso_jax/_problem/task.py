"""What a method is told about a problem, checked and flattened."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from liso_jax._jax.structs import PyTree, replace, static, struct
from liso_jax._problem import pairs, scales
from liso_jax._problem.checks import is_concrete, namespace, whole_number
from liso_jax._problem.constraints import Limits
from liso_jax._problem.criterion import SQUARES, Criterion
from liso_jax._problem.integrality import Integrality, of_mask
from liso_jax._problem.layout import Layout
from liso_jax._problem.logarithms import LogScale, require_positive

MAX_BUDGET = 2_000_000_000  # counters are int32, with room for a last batch


class Box(NamedTuple):
    """Bounds per coordinate; infinite where there is none."""

    lower: jax.Array
    upper: jax.Array


@struct
class Task:
    """The start, scale and bounds as flat vectors, and the facts that fix shapes.

    Under `log_scale` all of them, and every flat point, are in the coordinates that are searched.
    `unravel` and `ravel` lead to the user's natural units and back.
    """

    x0: jax.Array
    sigma: jax.Array  # (dim,), or a lower-triangular (dim, dim) factor of the covariance
    narrowing: jax.Array  # per coordinate, at most 1: what x0 suggests of a sigma left to default
    box: Box | None
    layout: Layout = static()
    stochastic: bool = static()
    value_dtype: np.dtype = static()
    shares_noise: bool = static(default=False)  # true if a batch's points get the same key
    limits: Limits | None = None
    integrality: Integrality | None = None
    log_scale: LogScale | None = None
    num_residuals: int = static(default=0)  # whose sum of squares is the value; 0 outside a fit
    criterion: Criterion = SQUARES  # of a fit
    may_repeat: bool = static(default=True)  # false if the driver never evaluates a point twice
    held: tuple[Any, ...] = ()  # the leaves of x0 that have a fixed entry

    @property
    def dim(self) -> int:
        return self.layout.dim

    @property
    def dtype(self) -> np.dtype:
        return self.layout.dtype

    @property
    def widths(self) -> jax.Array:
        """The starting standard deviation of each coordinate."""
        return (
            self.sigma if self.sigma.ndim == 1 else namespace(self).linalg.norm(self.sigma, axis=1)
        )

    @property
    def near_widths(self) -> jax.Array:
        """The widths for a look around the start."""
        return self.widths * self.narrowing

    @property
    def traits(self) -> str:
        """What sets the task apart, in words. Stored files hold them, so they must not change."""
        is_whole = self.integrality is not None and self.integrality.is_asked_for
        return (
            " with noise" * self.stochastic
            + " with constraints" * (self.limits is not None)
            + " with integrality" * is_whole
            + ("" if self.log_scale is None else f" with {self.log_scale.words}")
            + " with fixed entries" * bool(self.held)
        )

    @property
    def given_box(self) -> Box | None:
        """The bounds in natural units."""
        return self.box and (Box(*self.log_scale.given[:2]) if self.log_scale else self.box)

    def to_natural(self, points: Any) -> Any:
        """Flat points in the user's units. Coordinates lie along the last axis, here and below."""
        return points if self.log_scale is None else self.log_scale.to_natural(points)

    def to_search(self, natural: Any) -> Any:
        """The inverse of `to_natural`. A point outside the bounds stays outside."""
        return natural if self.log_scale is None else self.log_scale.to_search(natural)

    def unravel(self, points: Any) -> PyTree:
        """What the user sees of flat points: a tree like `x0`, in natural units."""
        return self.layout.unravel(self.to_natural(points), self.held)

    def ravel(self, x: PyTree) -> Any:
        """The flat point that the user sees as `x`."""
        return self.to_search(self.layout.ravel(jax.tree.leaves(x)))

    def rounded(self, points: Any) -> Any:
        """On the nearest whole numbers that `integrality` allows. NumPy points stay in NumPy."""
        if (whole := self.integrality) is None or not whole.is_asked_for:
            return points
        xp: Any = np if isinstance(points, np.ndarray) and is_concrete(self) else jnp
        numbers = xp.clip(self.to_natural(points).round(), whole.least, whole.most)
        return xp.where(whole.is_whole, self.to_search(numbers), points)

    def clip(self, points: jax.Array) -> jax.Array:
        """Brings a point, or the columns of a (dim, n) array, inside the bounds."""
        if self.box is None:
            return points
        shape = (-1,) + (1,) * (points.ndim - 1)
        xp: Any = namespace(self.box) if isinstance(points, np.ndarray) else jnp
        return xp.clip(points, self.box.lower.reshape(shape), self.box.upper.reshape(shape))

    def is_valid(self) -> jax.Array:
        """The checks of `make_task` again, for values that were traced then."""
        pivots = self.sigma if self.sigma.ndim == 1 else jnp.diagonal(self.sigma)
        valid = jnp.isfinite(self.x0) & jnp.isfinite(pivots) & (pivots > 0)
        if self.box is not None:
            valid &= (self.box.lower <= self.x0) & (self.x0 <= self.box.upper)
        if self.log_scale is not None:  # a logarithm may round into its bounds
            lower, upper, x0 = self.log_scale.given
            valid &= (lower <= x0) & (x0 <= upper)
        if self.integrality is not None:
            valid &= ~self.integrality.is_whole | (self.integrality.least <= self.integrality.most)
        return (
            valid.all()
            & self.criterion.is_valid()
            & (self.limits is None or self.limits.are_valid())
        )


def check_budget(budget: Any, least: int = 1) -> int:
    budget = whole_number("budget", budget, least)
    if budget > MAX_BUDGET:
        raise ValueError(f"budget must be at most {MAX_BUDGET:,}, got {budget:,}. Split the run.")
    return budget


def make_task(
    x0: PyTree,
    sigma: PyTree,
    bounds: Any,
    stochastic: bool,
    value_dtype: Any = float,
    integrality: PyTree = None,
    log_scale: PyTree = None,
    fixed: PyTree = None,
) -> Task:
    """Checks and flattens the arguments that every entry point shares."""
    layout = Layout.of(x0, fixed, integrality)
    is_whole, is_log = layout.mask("integrality", integrality), layout.mask("log_scale", log_scale)
    leaves = [
        (np if is_concrete(leaf) else jnp).asarray(leaf, dtype)
        for leaf, dtype in zip(jax.tree.leaves(x0), layout.dtypes, strict=True)
    ]
    start = layout.ravel(leaves)
    if is_concrete(start) and not np.isfinite(start).all():
        index = int(np.argmin(np.isfinite(start)))
        raise ValueError(f"x0{layout.name_of(index)} is {start[index]}. Start at a finite point.")
    if is_log is not None:
        require_positive(layout, is_log, "x0", start)
    box = None if bounds is None else _make_box(layout, start, bounds, is_log)
    widths, narrowing = scales.make(layout, start, box, sigma, is_log)
    task = Task(
        x0=start,
        sigma=widths,
        narrowing=narrowing,
        box=box,
        layout=layout,
        stochastic=bool(stochastic),
        value_dtype=np.dtype(jax.dtypes.canonicalize_dtype(value_dtype)),
        held=layout.held(x0),
    )
    task = task if is_whole is None else _in_whole_numbers(task, is_whole, is_log)
    return task if is_log is None else _in_logarithms(task, is_log)


def _in_logarithms(task: Task, is_log: np.ndarray) -> Task:
    scale = LogScale.of(task.layout, is_log, task.x0, task.box, task.integrality)
    lower, upper, x0 = scale.searched
    return replace(task, x0=x0, box=task.box and Box(lower, upper), log_scale=scale)


def _in_whole_numbers(task: Task, is_whole: np.ndarray, is_log: np.ndarray | None) -> Task:
    """Starts on the nearest ones, and wide enough to reach the next."""
    xp: Any = np if is_concrete(task) else jnp
    whole = of_mask(task.layout, is_whole, task.box, is_log)
    x0 = xp.where(is_whole, xp.clip(task.x0.round(), whole.least, whole.most), task.x0)
    if is_concrete((x0, task.x0)) and (is_lost := abs(x0 - task.x0) >= 1).any():
        raise ValueError(
            f"x0{task.layout.name_of(int(is_lost.argmax()))} is too large to be counted in "
            f"{task.dtype}. Subtract an offset, or enable jax_enable_x64."
        )
    widths = task.sigma if task.sigma.ndim == 1 else xp.linalg.norm(task.sigma, axis=1)
    steps = 1 / xp.where(whole.is_log, x0, 1)
    growth = xp.where(is_whole, xp.maximum(0.5 * steps / widths, 1), 1).astype(task.dtype)
    narrowing = xp.where(is_whole, 1, task.narrowing).astype(task.dtype)
    return replace(
        task, x0=x0, sigma=(growth * task.sigma.T).T, narrowing=narrowing, integrality=whole
    )


def _make_box(layout: Layout, start: Any, bounds: Any, is_log: np.ndarray | None) -> Box:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            "bounds must be a pair (lower, upper), each a scalar, a tree like x0, or None; "
            f"got {bounds!r}. For one (low, high) pair per coordinate, pass tuple(zip(*pairs))."
        )
    lower = layout.spread("bounds: lower", bounds[0], -np.inf)
    upper = layout.spread("bounds: upper", bounds[1], np.inf)
    if is_log is not None:
        lower = namespace(lower).where(is_log & (lower == 0), -np.inf, lower)  # x stays above 0
        require_positive(layout, is_log, "bounds: lower", lower)
        require_positive(layout, is_log, "bounds: upper", upper)
    if is_concrete((lower, upper)) and not (ordered := lower <= upper).all():
        index = int(np.argmin(ordered))
        raise ValueError(
            f"bounds for x0{layout.name_of(index)} are ({lower[index]:g}, {upper[index]:g}), but "
            "lower must not exceed upper. The order is bounds=(lower, upper)." + pairs.hint(bounds)
        )
    if is_concrete((lower, upper, start)) and (outside := (start < lower) | (start > upper)).any():
        index = int(np.argmax(outside))
        raise ValueError(
            f"x0{layout.name_of(index)} = {start[index]:g} is outside its bounds "
            f"[{lower[index]:g}, {upper[index]:g}]. Move x0 inside, or widen the bounds."
            + pairs.hint(bounds)
        )
    pairs.refuse_if_ambiguous(bounds, start)
    return Box(lower, upper)
